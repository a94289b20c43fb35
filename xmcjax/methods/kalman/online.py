"""The Kalman filter, one row at a time."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.model import StateSpaceModel, TimeVarying
from xmcjax.core.shapes import model_shapes
from xmcjax.core.values.labels import Labels
from xmcjax.methods.kalman.filtering import Running, advance_running, moments_given
from xmcjax.methods.kalman.forms import centred_system, check_result, linear_system
from xmcjax.methods.kalman.start import rank_tolerance, split_start
from xmcjax.methods.kalman.system import System, SystemStep
from xmcjax.methods.linalg import diagonal, dot, factorise, sandwich
from xmcjax.methods.online import OnlineFilter, Stepper, Steps
from xmcjax.runtime.arrays import full_precision

_LEVEL_ROWS = 16  # the first of y, which give the level that is taken out in float32


class KalmanFilter(OnlineFilter):
    """The state holds `filtering.Running`, and the `shift` of `centring`."""

    has_intercepts: bool = struct.field(pytree_node=False)

    is_normal: ClassVar[bool] = True

    def start(self, model: Any, y: Array) -> dict:
        return _start(model, y[:_LEVEL_ROWS])

    def stepper(self, key: Array, model: Any, y: Array, first: Array) -> Stepper:
        y = y.reshape(len(y), -1)
        system = linear_system(model, y) if self.has_intercepts else _system(model)
        size = system.num_visible

        def step(key: Array, state: dict, t: Array) -> tuple[dict, Steps]:
            now, before = _shifted(system.at(t), state["shift"]), _running(state)
            after, deviance, redundant, impossible = advance_running(now, before, y[t - first])
            (log_size, lost), earlier = _log_size(after.top), _log_size(before.top)[0]
            term = -0.5 * deviance - (log_size - earlier)
            if now.S is None:  # an observation with noise is redundant only by rounding
                term = jnp.where(jnp.any(redundant & factorise(now.R).kept), jnp.nan, term)
            mean, cov = moments_given(after, bool(system.diffuse))
            finite = jnp.isfinite(after.cov).all() & jnp.isfinite(after.means).all()
            report = {
                "mean": (mean + state["shift"])[:size],
                "cov": cov[:size, :size],
                "log_term": jnp.where(impossible, -jnp.inf, jnp.where(finite, term, jnp.nan)),
                "diffuse": jnp.any(lost & np.isin(np.arange(len(lost)), system.diffuse)),
            }
            return state | after._asdict(), report

        return step

    def check(self, model: Any, steps: Steps, labels: Labels, first_new: int) -> None:
        failed = steps["log_term"][~np.isfinite(steps["log_term"])]
        check_result(model, failed[0] if failed.size else np.inf if steps["diffuse"][-1] else 0.0)  # type: ignore[arg-type]

    def draws_states(self, model: Any) -> bool:
        return isinstance(model, StateSpaceModel) and not self.has_intercepts

    def draw(self, key: Array, model: Any, state: dict, count: int) -> Array:
        mean, cov = moments_given(_running(state), diffuse=False)
        spec, noise = model_shapes(model, 1).state, jax.random.normal(key, (count, len(mean)))
        drawn = (state["shift"] + mean)[None] + noise @ factorise(cov).lower.T
        return drawn[:, : spec.size].reshape(count, *spec.shape)

    def normal_forecast(self, model: Any, state: dict, t: Array, horizon: int) -> tuple:
        system = _system(model)

        def through(matrix: Array, offset: Array, noise: Array, law: Running) -> Running:
            means = dot(matrix, law.means).at[:, -1:].add(offset)
            return law._replace(cov=sandwich(matrix, law.cov) + noise, means=means)

        def ahead(law: Running, t: Array) -> tuple[Running, tuple[Array, Array]]:
            step = _shifted(system.at(t), state["shift"])
            seen = through(step.loading, step.g + dot(step.H, step.f), step.noise_covs[1], law)
            mean, cov = moments_given(seen, bool(system.diffuse))
            return through(step.F, step.f, step.Q, law), (mean, diagonal(cov))

        return jax.lax.scan(ahead, _running(state), t + 1 + jnp.arange(horizon))[1]

    def reads_all_rows(self, model: Any) -> bool:
        return self.has_intercepts

    def state_size(self, state: dict) -> int:
        return len(state["cov"])


@jax.jit
@full_precision
def _start(model: Any, y: Array) -> dict:
    system, _, shift = centred_system(model, y)
    start = split_start(system)
    return Running(start.cov, start.means, start.prior)._asdict() | {"shift": shift}


def _system(model: Any) -> System:
    """For as many steps as the model's fields cover."""
    form = model.linear_form()
    lengths = [len(field.values) for field in vars(form).values() if isinstance(field, TimeVarying)]
    return form.system(
        jnp.zeros((min(lengths, default=1), model_shapes(model, 1).observation.size))
    )


def _running(state: dict) -> Running:
    return Running(*(state[name] for name in Running._fields))


def _shifted(step: SystemStep, shift: Array) -> SystemStep:
    """The step for the state minus `shift`."""
    loads = step.H if step.J is None else step.H + step.J
    drift = step.F - jnp.eye(len(shift), dtype=shift.dtype)
    return step._replace(
        f=step.f + dot(drift, shift[:, None]), g=step.g + dot(loads, shift[:, None])
    )


def _log_size(top: Array) -> tuple[Array, Array]:
    """δ's share of −log p(y), over the directions that y has determined; and the others."""
    upper = top[:, : len(top)]
    pivots = jnp.abs(diagonal(upper))
    lost = pivots <= rank_tolerance(top) * jnp.abs(upper).max(0)
    return jnp.log(jnp.where(lost, 1.0, pivots)).sum(), lost
