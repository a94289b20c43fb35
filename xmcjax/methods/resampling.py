"""Resampling schemes, as compared by Douc, Cappé and Moulines (2005).

Each maps `(key, log_weights, num)` to `num` indices, among which particle i is expected
`num` w[i] times. The log weights need not be normalised, and a weight of zero is never chosen.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.runtime import devices
from xmcjax.runtime.noise import uniform

Scheme = Callable[[Array, Array, int], Array]
_BLOCK = 8


def systematic(key: Array, log_weights: Array, num: int) -> Array:
    """Invert the weights at evenly spaced points with one random shift; sorted, O(N)."""
    shift = uniform(key, ())
    return _invert_strata(log_weights, num, lambda _: shift)


def stratified(key: Array, log_weights: Array, num: int) -> Array:
    """Invert the weights at one uniform point in each of `num` strata; sorted, O(N)."""
    shifts = uniform(key, (num,))
    return _invert_strata(log_weights, num, lambda stratum: shifts[stratum])


def multinomial(key: Array, log_weights: Array, num: int) -> Array:
    """Independent draws; unsorted, O(N log N)."""
    cumulative = _cumulative_weights(log_weights)
    points = (uniform(key, (num,)) * cumulative[-1]).astype(cumulative.dtype)
    points = jnp.minimum(points, cumulative[-1] - 1)
    search = "scan" if devices.on_cpu() else "scan_unrolled"  # as JAX advises for each
    return jnp.searchsorted(cumulative, points, side="right", method=search).astype(jnp.int32)


SCHEMES: dict[str, Scheme] = {f.__name__: f for f in (systematic, stratified, multinomial)}


def _invert_strata(log_weights: Array, num: int, shift: Callable[[Array], Array]) -> Array:
    """Count the points below each cumulative weight, which needs no search."""
    cumulative = _cumulative_weights(log_weights)
    position = cumulative / cumulative[-1] * num
    stratum = position.astype(jnp.int32)
    ends = stratum + (shift(stratum) < position - stratum)
    ends = jnp.where(cumulative == cumulative[-1], num, ends)
    marks = jnp.zeros(num, jnp.int32).at[ends].add(1, mode="drop", wrap_negative_indices=False)
    return _cumsum(marks)


def _cumulative_weights(log_weights: Array) -> Array:
    """In fixed point: integer sums are exact, so they never fall, and zeros stay zeros."""
    weights = jax.nn.softmax(jax.lax.stop_gradient(log_weights))
    weights = jnp.where(jnp.isnan(weights), 1 / len(weights), weights)  # keeps indices in range
    bits, dtype = (52, jnp.int64) if weights.dtype == jnp.float64 else (30, jnp.int32)
    return _cumsum((weights * 2.0**bits + 0.5).astype(dtype))


def _cumsum(values: Array) -> Array:
    return _blocked_cumsum(values) if devices.on_cpu() else jnp.cumsum(values, dtype=values.dtype)


def _blocked_cumsum(values: Array) -> Array:
    """A loop over the blocks' totals, then vector sums within them: four times faster on a CPU."""
    blocks = jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
    totals = functools.reduce(jnp.add, (blocks[:, i] for i in range(_BLOCK)))
    _, before = jax.lax.scan(lambda total, a: (total + a, total), jnp.zeros_like(totals[0]), totals)
    later = jnp.arange(_BLOCK)[None]
    terms = (jnp.where(later >= i, blocks[:, i, None], 0) for i in range(_BLOCK))
    return functools.reduce(jnp.add, terms, before[:, None]).reshape(-1)[: len(values)]


@functools.partial(jax.jit, static_argnums=2)
def shuffled_indices(key: Array, log_weights: Array, count: int) -> Array:
    """Systematic resampling in a random order, so that any part of the result is a fair sample."""
    key, order_key = jax.random.split(key)
    return jax.random.permutation(order_key, systematic(key, log_weights, count))
