"""The forecasts from many origins, made inside one pass of a filter."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.inputs import with_inputs
from xmcjax.core.laws import has_density, observed_log_density
from xmcjax.core.matching import field_values
from xmcjax.core.model import observation_law
from xmcjax.methods.observations import continue_path
from xmcjax.methods.online import OnlineFilter, Steps
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.records import Record

_MIN_EFFECTIVE = 10  # draws on which an estimate of the predictive density rests


class Forecasts(Record):
    """What a filter reports besides at each step from `first` on; see `OnlineFilter.advance`.

    Attributes:
        unknown: the inputs whose later rows a forecast must not see.
        count: of the draws; 0 for normal laws.
    """

    first: Array
    unknown: tuple[str, ...] = struct.field(pytree_node=False)
    horizon: int = struct.field(pytree_node=False)
    count: int = struct.field(pytree_node=False)
    num_columns: int = struct.field(pytree_node=False)

    @property
    def numbers(self) -> int:
        return self.horizon * self.num_columns * (self.count + 2)

    def __call__(
        self, source: OnlineFilter, key: Array, model: Any, state: Any, t: Array, rows: Array
    ) -> Steps:
        """`rows` are y[t], and the later ones, at which only the density is evaluated."""

        def forecast() -> Steps:
            seen = as_known_at(model, self.unknown, t)
            if self.count:
                return self._draw(source, key, seen, state, t, rows)
            mean, variance = source.normal_forecast(seen, state, t, self.horizon)
            return {"forecast_mean": mean, "forecast_variance": variance}

        forecast = jax.jit(forecast)  # so that it is traced once
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(forecast))
        return jax.lax.cond(t >= self.first, forecast, lambda: nothing)

    def _draw(
        self, source: OnlineFilter, key: Array, model: Any, state: Any, t: Array, rows: Array
    ) -> Steps:
        key, path_key = jax.random.split(key)
        states, drawn = jax.vmap(
            lambda key, x: continue_path(key, model, x, rows[0], t + 1, self.horizon), out_axes=1
        )(jax.random.split(path_key, self.count), source.draw(key, model, state, self.count))
        report = {"forecast_draws": drawn.reshape(self.horizon, self.count, -1).swapaxes(1, 2)}
        if not has_density(observation_law(model, states[0, 0], t)):
            return report

        def at_value(x: Array, row: Array, t: Array, column: Array) -> tuple[Array, Array]:
            alone = jnp.where(jnp.arange(row.size).reshape(row.shape) == column, row, jnp.nan)
            logs = jax.vmap(lambda x: observed_log_density(observation_law(model, x, t), alone))(x)
            logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)  # where it has no marginal, all are
            total = logsumexp(logs)
            is_sound = 2 * total - logsumexp(2 * logs) >= math.log(_MIN_EFFECTIVE)
            return total - math.log(self.count), ~is_sound

        def at_step(given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            return jax.lax.map(lambda i: at_value(*given, i), jnp.arange(self.num_columns))

        times = t + 1 + jnp.arange(self.horizon, dtype=t.dtype)
        log_density, is_rough = jax.lax.map(at_step, (states, rows[1:], times))
        return report | {"forecast_log_density": log_density, "forecast_is_rough": is_rough}


def as_known_at(model: Any, names: tuple[str, ...], t: Any) -> Any:
    """With these inputs held, after step t, at the last row that is known then."""
    held = {}
    for name in names:
        values = field_values(getattr(model, name))
        xp = values.__array_namespace__() if is_concrete(values, t) else jnp
        # A row of an input between steps is known only when its move has ended.
        last = xp.maximum(t - (name in getattr(model, "between_steps", ())), 0)
        held[name] = xp.asarray(values)[xp.minimum(xp.arange(len(values)), last)]
    return with_inputs(model, held)
