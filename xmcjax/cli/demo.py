"""`xmcjax demo`: a model that is given by simulators alone, and a check against an exact answer."""

from argparse import Namespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from matplotlib.figure import Figure

import xmcjax as xj
from xmcjax.cli.outputs import picture_format
from xmcjax.core.laws import Law
from xmcjax.core.model import Model
from xmcjax.runtime.atomic import check_writable, replacing

_STEPS, _REACH = 40, 25  # of the flow, and the largest reading that its plot shows
_PATHS = 2**15  # a quarter of the default's: ample for a picture, and sooner done


class Convection(xj.StateSpaceModel):
    """The README's example: the flow of Lorenz (1963) with kicks, and a gauge with stable noise."""

    def initial(self) -> Law:
        return dist.Normal(jnp.array([1.5, -1.5, 25.0]), 2.0)

    def transition(self, x: Array, t: Array) -> Law:
        moved = xj.dynamics.runge_kutta(_flow, x, 0.05, num_steps=2)
        return xj.Implicit(lambda key: moved + 0.5 * jax.random.laplace(key, (3,)))

    def observation(self, x: Array, t: Array) -> Law:
        return xj.Implicit(lambda key: x[0] + xj.Stable(1.5, 0.0).sample(seed=key))


def _flow(state: Array) -> Array:
    u, v, w = state
    return jnp.array([10 * (v - u), u * (28 - w) - v, u * v - 8 * w / 3])


def run(options: Namespace) -> None:
    """Smooth both series, print how well it went, and write the figure."""
    path = check_writable(options.plot)
    kind = picture_format(path)
    figure = Figure(figsize=(9, 7), layout="constrained")
    top, middle, bottom = figure.subplots(3)
    flow_key, nile_key = jax.random.split(jax.random.key(options.seed))
    _convection(flow_key, top, middle)
    _nile(nile_key, bottom)
    with replacing(path) as file:
        figure.savefig(file, format=kind, dpi=110)
    print(f"Wrote {path}")


def _convection(key: Array, seen: Any, unseen: Any) -> None:
    simulation_key, key = jax.random.split(key)
    truth, y = (np.asarray(part[0]) for part in xj.simulate(simulation_key, Convection(), _STEPS))
    title = "A chaotic flow, from its simulators alone"
    paths = _smooth(key, title, Convection(), y, 1000, num_paths=_PATHS)
    low, high = paths.quantile([0.1, 0.9])
    print(f"  the 80% bands hold {np.mean((low < truth) & (truth < high)):.0%} of the truth\n")
    for ax, element in (seen, 0), (unseen, 2):
        paths.replace(observations=None).plot(element, num_paths=0, ax=ax)
        ax.plot(truth[:, element], "--", color="C3", lw=1, label="truth")
    seen.plot(np.where(abs(y) < _REACH, y, np.nan), ".", color="0.25", label="gauge")
    for t in np.flatnonzero(abs(y) >= _REACH):
        seen.plot(t, np.sign(y[t]) * _REACH, "^" if y[t] > 0 else "v", color="0.25")
        seen.annotate(f"  {y[t]:.0f}", (t, np.sign(y[t]) * _REACH), va="center", size="small")
    seen.legend(ncols=4, fontsize="small", frameon=False, loc="upper right")
    unseen.get_legend().remove()
    seen.set(title="A chaotic flow, and one gauge with wild errors", ylabel="u", xlabel="")
    unseen.set(title="An element of it that no gauge sees", ylabel="w")
    seen.set_ylim(-1.2 * _REACH, 1.5 * _REACH)


def _nile(key: Array, ax: Any) -> None:
    flow, model = xj.datasets.nile(), xj.models.LocalLevel(sigma_x=38.329, sigma_y=122.877)
    paths = _smooth(key, "Nile flow, local level model", model, flow, 10_000)
    exact = xj.kalman_smoother(model, flow)
    mean, sd = np.asarray(exact.mean[:, 0]), np.sqrt(exact.cov[:, 0, 0])
    error = np.sqrt(np.mean(((paths.mean() - mean) / sd) ** 2))
    print(f"  the mean is {error:.3f} sd from the Kalman smoother's (exact draws give 0.010)\n")
    paths.plot(num_paths=0, ax=ax)
    quantiles = mean[:, None] + np.outer(sd, [-1.2816, 0, 1.2816])
    ax.plot(flow.index, quantiles, "--", color="C3", lw=1)[0].set_label("exact (Kalman)")
    ax.legend(ncols=4, fontsize="small", frameon=False)
    ax.set(title="The level of the Nile, where the answer is known", ylabel="flow (10⁸ m³)")


def _smooth(
    key: Array, title: str, model: Model, y: Any, num_draws: int, **options: Any
) -> xj.Paths:
    print(f"{title}: {len(y)} steps", flush=True)
    fit_key, draw_key = jax.random.split(key)
    sampler = xj.fit_sampler(fit_key, model, y=y, method=xj.XMC(progress=True, **options))
    print(sampler.report)
    return sampler.sample(draw_key, y, num_draws=num_draws)
