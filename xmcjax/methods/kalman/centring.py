"""Keeping float32 accurate for a series whose level dwarfs its changes.

The recursions run on x − c, for a constant state c that explains the level of y. That is exact for
any c, and it keeps the small updates of a large mean from being rounded away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.methods.kalman.system import System
from xmcjax.methods.linalg import dot, factorise
from xmcjax.runtime.arrays import float_dtype

_FAR = 8  # mean absolute deviations of a column of y between its mean and 0
_NEGLIGIBLE = 1e-3  # an element's share of the level


class Centred(NamedTuple):
    """The model and the series for the state minus `shift`."""

    system: System
    y: Array
    shift: Array


def split_digits(y: Any) -> tuple[Any, Any]:
    """y in the precision in use, and what that rounds off it; None if nothing can be."""
    if y.dtype == float_dtype():
        return y, None
    rounded = y.astype(float_dtype())
    return rounded, (y - rounded).astype(rounded.dtype)


def is_far_from_zero(y: Any) -> Any:
    """Whether that is so of any column of a series."""
    xp: Any = np if isinstance(y, np.ndarray) else jnp
    seen = ~xp.isnan(y)
    count = xp.maximum(seen.sum(axis=0, keepdims=True), 1)
    mean = xp.where(seen, y, 0).sum(axis=0, keepdims=True) / count
    spread = xp.where(seen, abs(y - mean), 0).sum(axis=0, keepdims=True) / count
    return xp.any(abs(mean) > _FAR * spread)


def centre(system: System, y: Array, remainder: Array | None = None) -> Centred:
    """For a series `(T, dy)`, and the `remainder` of `split_digits`."""
    size = len(system.initial_mean)
    if y.dtype == np.float64:
        return Centred(system, y, jnp.zeros(size))
    loads = _steps(system.observation_matrix, len(y))
    if system.lagged_state_matrix is not None:
        loads = loads + _steps(system.lagged_state_matrix, len(y))
    drifts = _steps(system.transition_matrix) - jnp.eye(size)[None]
    offsets = jnp.atleast_2d(system.transition_offset)
    signal = y - jnp.atleast_2d(system.observation_offset)[: len(y)]
    shift = _level_state(*jax.lax.stop_gradient((loads, drifts[0], offsets[0], signal)))
    shift = jnp.where(is_far_from_zero(signal) & jnp.isfinite(shift).all(), shift, 0.0)

    signal -= dot(loads, shift[:, None])[..., 0]
    undefined = jnp.isnan(signal) & ~jnp.isnan(y)  # by a fault of the model, which is no gap
    signal = jnp.where(undefined, 0.0, signal)
    moves = dot(drifts, shift[:, None])[..., 0]
    if length := min((len(a) for a in (offsets, moves) if len(a) > 1), default=0):
        offsets = offsets[:length] + moves[:length]
    else:
        offsets = offsets[0] + moves[0]
    flat = np.isin(np.arange(size), system.diffuse) & (shift != 0)  # there any mean will do
    system = system.replace(
        initial_mean=jnp.where(flat, 0.0, system.initial_mean - shift),
        transition_offset=offsets,
        observation_offset=jnp.where(undefined.any(axis=0), jnp.nan, 0.0),
    )
    return Centred(system, signal if remainder is None else signal + remainder, shift)


def _steps(matrix: Array, length: int | None = None) -> Array:
    """With a first axis of time, which has one entry if the matrix is constant."""
    return matrix[:length] if matrix.ndim > 2 else matrix[None]


def _level_state(loads: Array, drift: Array, offset: Array, signal: Array) -> Array:
    """By least squares, a state that the transition leaves in place and that gives the signal."""
    seen = ~jnp.isnan(signal)
    weights, totals = seen / len(signal), jnp.where(seen, signal, 0.0) / len(signal)
    if len(loads) == 1:
        weights, totals = weights.sum(axis=0), totals.sum(axis=0)
    rows = jnp.vstack([loads.reshape(-1, len(drift)), drift])
    weights = jnp.append(weights, jnp.ones_like(offset))[:, None]
    gram = dot(rows.T, weights * rows)
    whitener = factorise(gram).whitener
    state = dot(whitener.T, whitener, dot(rows.T, jnp.append(totals, -offset)[:, None]))[:, 0]
    # A sum of one large term and small ones would be rounded anew at each step.
    shares = jnp.abs(state) * jnp.sqrt(jnp.diagonal(gram))
    return jnp.where(shares > _NEGLIGIBLE * shares.max(), state, 0.0)
