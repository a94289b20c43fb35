"""An unbounded likelihood that particles cannot follow.

No particle starts exactly at the state that fits y, so the search stops at a noise as small as
their spacing, well short of the rounding that `require_bounded` looks for.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.model import StateSpaceModel, draw_initial, draw_observation, draw_transition
from xmcjax.parameters.iterated.likelihood import Simulated
from xmcjax.parameters.unbounded import rounding, unbounded_error

_LAGS = 3  # which with a constant cover cubics, exponentials and a sine wave
_DRAWS, _STEPS = 64, 2
_SMALL = 0.1  # a noise against the changes that the model has to explain


def require_noise(key: Array, problem: Simulated, point: np.ndarray) -> None:
    """Raise if a column has no noise, and the model follows it with a noise that can vanish."""
    y = np.asarray(problem.data.y).reshape(*problem.data.y.shape[:2], -1)
    exact = np.array([_is_recurrence(y[..., i]) for i in range(y.shape[2])])
    if not exact.any():
        return
    parameters, model = problem.parameters, problem.data.model_of(problem.model, 0)
    further = point - 30 * (parameters.bounded & (point < parameters.start - 1))
    (first, noise), (_, least) = (
        _spreads(key, parameters.model(model, jnp.asarray(u))) for u in (point, further)
    )
    changes = np.ma.masked_invalid(np.abs(np.diff(y, axis=1))).mean(axis=(0, 1)).filled(0.0)
    close = noise < _SMALL * np.where(changes > 0, changes, first)
    if (vanishes := exact & close & (least < 1e-3 * noise)).any():
        raise unbounded_error(parameters, point, int(vanishes.argmax()), len(exact))


def _is_recurrence(y: np.ndarray) -> bool:
    """Whether the series `(K, T)` are a linear function of their last values, to rounding."""
    if y.shape[1] <= _LAGS:
        return False
    rows = np.lib.stride_tricks.sliding_window_view(y, _LAGS + 1, axis=1).reshape(-1, _LAGS + 1)
    if len(rows := rows[np.isfinite(rows).all(axis=1)].astype(float)) <= 2 * _LAGS:
        return False
    least = np.linalg.svdvals(rows - rows.mean(axis=0))[-1] / len(rows) ** 0.5
    return bool(least < rounding(y.reshape(-1, 1))[0])


@jax.jit
def _spreads(key: Array, model: StateSpaceModel) -> tuple[Array, Array]:
    """Each column's sd at the first step, and a few steps after a known state."""

    def draw(own: Array) -> tuple[Array, Array]:
        keys, x = jax.random.split(own, _STEPS + 3), draw_initial(key, model)
        for t in range(_STEPS):
            x = draw_transition(keys[t], model, x, jnp.asarray(t), None)
        first = draw_observation(keys[-1], model, draw_initial(keys[-2], model), jnp.asarray(0))
        return first.ravel(), draw_observation(keys[-3], model, x, jnp.asarray(_STEPS)).ravel()

    first, later = jax.vmap(draw)(jax.random.split(key, _DRAWS))
    return first.std(axis=0), (later - later[:1]).std(axis=0)
