"""A hierarchical linear panel, beside NumPyro's NUTS on its exact likelihood.

Each side runs cold, in a process of its own, so its time includes compilation.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.infer import NUTS, init_to_median

import xmcjax as xj
from benchmarks import common
from xmcjax.parameters.mcmc.convergence import bulk_ess
from xmcjax.runtime.batching import map_tasks

SHARED = {
    "a": dist.Gamma(2.0, 0.2),
    "b": dist.Gamma(2.0, 0.2),
    "sigma": dist.HalfNormal(2.0),
    "noise": dist.HalfNormal(2.0),
}
NAMES = "rho", *SHARED
MAX_ERROR = 0.1
NUTS_CHAINS = 2  # one for each core


class NoisyAR(xj.LinearModel):
    rho: float
    sigma: float
    noise: float

    constraints = {
        "rho": constraints.open_interval(-1, 1),
        "sigma": constraints.positive,
        "noise": constraints.positive,
    }

    def linear_form(self):
        return xj.LinearGaussian(
            transition_matrix=self.rho,
            transition_cov=self.sigma**2,
            observation_matrix=1.0,
            observation_cov=self.noise**2,
            stationary=True,
        )


def series(num_units, num_steps):
    """`(steps, units)`, with rho ~ Beta(6, 3), sigma = 1 and noise = 0.5."""
    rng = np.random.default_rng(1)
    rho = rng.beta(6, 3, num_units)
    x, rows = rng.normal(size=num_units) / np.sqrt(1 - rho**2), []
    for _ in range(num_steps):
        rows.append(x + 0.5 * rng.normal(size=num_units))
        x = rho * x + rng.normal(size=num_units)
    return np.array(rows)


def run_ours(y, options):
    """The draws `(chains, samples, parameters)`, the seconds, and those of them spent on paths."""
    prior = {"rho": xj.PerUnit(lambda p: dist.Beta(p["a"], p["b"]))} | SHARED
    model, start = NoisyAR(xj.PerUnit(0.5), 0.7, 0.7), time.perf_counter()
    posterior = xj.sample_posterior(
        jax.random.key(0), model, xj.Panel(list(y.T)), prior=prior, **options
    )
    seconds = time.perf_counter() - start
    draws = np.column_stack([posterior.params[name] for name in NAMES])
    return posterior.by_chain(draws), seconds, posterior.seconds["paths"]


def by_hand(y, rho, sigma, noise):
    """The Kalman filter written out for this model, with all units in one vector."""

    def step(state, row):
        mean, var, total = state
        gap, spread = row - mean, var + noise**2
        total -= (jnp.log(spread) + gap**2 / spread) / 2
        gain = var / spread
        return (rho * (mean + gain * gap), rho**2 * gain * noise**2 + sigma**2, total), None

    return jax.lax.scan(step, (0 * rho, sigma**2 / (1 - rho**2), 0 * rho), y)[0][2].sum()


def by_library(y, rho, sigma, noise):
    def of_unit(rho, y):
        return xj.Kalman().log_likelihood(None, NoisyAR(rho, sigma, noise), y)

    return jax.vmap(of_unit)(rho, y.T).sum()


def run_nuts(y, log_likelihood, num_warmup, num_samples):
    """The draws, the seconds of compiling and warming up, and those of sampling."""

    def program(y):
        a, b, sigma, noise = (numpyro.sample(name, law) for name, law in SHARED.items())
        rho = numpyro.sample("rho", dist.Beta(a, b).expand([y.shape[1]]))
        numpyro.factor("y", log_likelihood(y, rho, sigma, noise))

    # Small dense blocks for the correlated pairs shorten its trajectories.
    kernel = NUTS(
        program, init_strategy=init_to_median, dense_mass=[("a", "b"), ("sigma", "noise")]
    )
    y, start = jnp.asarray(y), time.perf_counter()

    @jax.jit
    def advance(state):
        def step(state, _):
            state = kernel.sample(state, (y,), {})
            rho, rest = jax.nn.sigmoid(state.z["rho"]), [state.z[name] for name in SHARED]
            return state, jnp.append(rho, jnp.exp(jnp.stack(rest)))

        return jax.lax.scan(step, state, length=num_warmup)

    def go_on(state):
        draws = []
        for _ in range(num_samples // num_warmup):
            state, more = advance(state)
            draws.append(more)
        return np.vstack(draws)

    first = kernel.init(jax.random.key(1), num_warmup, model_args=(y,), model_kwargs={})
    # Weak types would make the second call compile again.
    first = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), first)
    keys = jax.random.split(jax.random.key(2), NUTS_CHAINS)
    states = list(map_tasks(lambda key: advance(first._replace(rng_key=key))[0], keys))
    warm = time.perf_counter()
    draws = np.array(list(map_tasks(go_on, states)), float)
    return draws, warm - start, time.perf_counter() - warm


def least_ess(draws):
    return min(map(bulk_ess, np.moveaxis(draws, 2, 0)))


def hierarchical(quick):
    """Print the table, and return the targets that were missed."""
    common.is_installed("numpyro")
    y = series(*((6, 10) if quick else (200, 100)))
    options = {"num_samples": 10, "num_warmup": 0, "num_paths": 0, "num_chains": 2} if quick else {}
    ours, seconds, paths = common.in_new_process(run_ours, y, options)
    peers = {"a filter written for this model": (by_hand, *((10, 10) if quick else (250, 5000)))}
    if not quick:
        peers["`xj.Kalman`"] = by_library, 250, 250
    runs = {name: common.in_new_process(run_nuts, y, *peer) for name, peer in peers.items()}
    reference = next(iter(runs.values()))[0]
    mean, sd = reference.mean(axis=(0, 1)), reference.std(axis=(0, 1))
    error = np.abs(ours.mean(axis=(0, 1)) - mean) / sd
    spread, ess = np.abs(np.log(ours.std(axis=(0, 1)) / sd)), least_ess(ours)
    rows = [
        {
            "sampler": "`xj.sample_posterior`",
            "draws": f"{ours[..., 0].size:,}",
            "least ESS": f"{ess:,.0f}",
            "seconds": f"{seconds:.0f}",
            "seconds for our ESS, without paths": f"{seconds - paths:.0f}",
            "largest error of a mean": f"{error.max():.3f}",
            "largest error of a log sd": f"{spread.max():.3f}",
        }
    ]
    matched = []
    for name, (draws, warm, sampling) in runs.items():
        matched.append(warm + sampling * ess / (own := least_ess(draws)))
        cells = (
            f"{draws[..., 0].size:,}",
            f"{own:,.0f}",
            f"{warm + sampling:.0f}",
            f"{matched[-1]:.0f}",
        )
        rows.append(dict(zip(rows[0], (f"NUTS on {name}", *cells), strict=False)))
    common.print_table(rows, name="units-panel")
    misses = []
    if error.max() > MAX_ERROR:
        misses.append(f"The panel's posterior is {error.max():.2f} sd from that of NUTS.")
    if seconds - paths >= min(matched):
        misses.append(f"The panel takes {seconds - paths:.0f} s, and NUTS {min(matched):.0f} s.")
    return misses
