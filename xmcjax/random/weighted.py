"""Choosing indices by their weights, exactly for up to 10⁹ of them, in either precision.

A float32 sum cannot tell 10⁸ cumulative weights apart, and 64-bit types may be switched off. So the
weights are added up in fixed point, where sums are exact and a weight of zero adds nothing. Each
sum has a whole number of units, and for large problems a fraction of a unit too.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.runtime import devices
from xmcjax.runtime.derivatives import refuse_derivative
from xmcjax.runtime.noise import random_words, uniform
from xmcjax.runtime.pytrees import gather

_BITS = 30  # the weights add up to at most 2³⁰ units, which leaves room for rounding in an int32
# Up to this size, rounding every weight to whole units misplaces less than one draw in all.
_MAX_SIZE_FOR_WHOLE_UNITS = 2**15
_MARGIN = 2.0**-17  # more than the relative error of normalising the weights in float32
_BLOCK = 8
CHOICE_HAS_NO_GRADIENT = (
    "This result rests on a random choice by weights, so its derivative would be biased. "
    "Differentiate the likelihood or the moments of xj.particle_filter, without keep_particles; or "
    "the results of xj.Kalman() or xj.SPDK()."
)


def draw_indices(key: Array, log_weights: Array, num: int) -> Array:
    """`num` independent draws, each by a binary search of the cumulative weights."""
    weights = _normalise(log_weights)
    if max(len(weights), num) <= _MAX_SIZE_FOR_WHOLE_UNITS:
        sums = _rounded_sums(weights)
        points = jnp.minimum((uniform(key, (num,)) * sums[-1]).astype(sums.dtype), sums[-1] - 1)
        search = "scan" if devices.on_cpu() else "scan_unrolled"  # as JAX advises for each
        return jnp.searchsorted(sums, points, side="right", method=search).astype(jnp.int32)
    whole, fraction = _exact_sums(weights, 2**_BITS)
    bits, point_fraction = random_words(key, (num,))
    point = (bits >> (32 - _BITS)).astype(jnp.int32)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) >> 1
        units = gather(whole, middle)
        above = jnp.where(units == point, gather(fraction, middle) > point_fraction, units > point)
        return jnp.where(above, low, middle + 1), jnp.where(above, middle, high)

    last = len(weights) - 1
    bounds = jnp.zeros(num, jnp.int32), jnp.full(num, last, jnp.int32)
    return jax.lax.fori_loop(0, last.bit_length(), halve, bounds, unroll=not devices.on_cpu())[1]


def count_points_below(
    log_weights: Array, num: Array | int, offset: Callable[[Array], Array]
) -> Array:
    """How many of `num` points lie below each cumulative weight. This needs no search.

    The total weight is cut into `num` equal strata, and stratum k has one point, a share
    `offset(k)` of the way through it. If `num` is traced, it must not exceed the number of weights.
    """
    weights = _normalise(log_weights)
    if max(len(weights), num if isinstance(num, int) else 0) <= _MAX_SIZE_FOR_WHOLE_UNITS:
        sums = _rounded_sums(weights)
        position = sums / sums[-1] * num
        stratum = position.astype(jnp.int32)
        return jnp.where(sums == sums[-1], num, stratum + (offset(stratum) < position - stratum))
    # A stratum has a power of two of units, so that dividing by its width is exact.
    shift = jnp.maximum(jax.lax.clz(jnp.int32(num)) - (32 - _BITS), 0)
    whole, fraction = _exact_sums(weights, num << shift)
    stratum = whole >> shift
    inside = whole - (stratum << shift) + (fraction >> 8).astype(jnp.int32) * 2.0**-24
    return jnp.minimum(stratum + (offset(stratum) * (1 << shift) < inside), num)


def indices_from_counts(cumulative_counts: Array, num: int) -> Array:
    """`num` sorted indices, given how many of them are at most 0, at most 1, and so on."""
    marks = jnp.zeros(num, jnp.int32).at[cumulative_counts]
    return _cumsum(marks.add(1, mode="drop", wrap_negative_indices=False))


def _normalise(log_weights: Array) -> Array:
    refuse_derivative(CHOICE_HAS_NO_GRADIENT, log_weights)
    weights = jax.nn.softmax(log_weights)
    return jnp.where(jnp.isnan(weights), 1 / len(weights), weights)  # keeps indices in range


def _rounded_sums(weights: Array) -> Array:
    """Running sums of the weights, each rounded to whole units. These are the quicker ones."""
    bits, dtype = (52, jnp.int64) if weights.dtype == jnp.float64 else (_BITS, jnp.int32)
    return _cumsum((weights * 2.0**bits + 0.5).astype(dtype))


def _exact_sums(weights: Array, total: Array | int) -> tuple[Array, Array]:
    """Running sums that end at exactly `total` units: whole units, and fractions out of 2³²."""
    whole, parts = _to_fixed_point(weights * (total * (1 - _MARGIN)))
    fraction = _cumsum(parts)
    whole = _cumsum(whole + (fraction < parts))  # a fraction that overflows carries one unit
    is_last = (whole == whole[-1]) & (fraction == fraction[-1])
    # The sums end a little short, and are stretched to make that up. Shrinking them instead could
    # make a sum fall below the one before it.
    shortfall = total - whole[-1] - fraction[-1].astype(weights.dtype) * 2.0**-32
    more, parts = _to_fixed_point(shortfall / jnp.maximum(whole[-1], 1) * whole)
    fraction += parts
    whole += more + (fraction < parts)
    return jnp.where(is_last, total, whole), jnp.where(is_last, 0, fraction)


def _to_fixed_point(units: Array) -> tuple[Array, Array]:
    whole = jnp.floor(units)
    return whole.astype(jnp.int32), ((units - whole) * 2.0**32).astype(jnp.uint32)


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
