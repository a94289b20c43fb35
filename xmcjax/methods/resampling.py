"""Resampling schemes, as compared by Douc, Cappé and Moulines (2005).

Each maps `(key, log_weights, num)` to `num` indices, among which particle i is expected
`num` w[i] times. The log weights need not be normalised, and a weight of zero is never chosen.
"""

import functools
from collections.abc import Callable

import jax
from jax import Array

from xmcjax.random.weighted import count_points_below, draw_indices, indices_from_counts
from xmcjax.runtime.noise import uniform

Scheme = Callable[[Array, Array, int], Array]


def systematic(key: Array, log_weights: Array, num: int) -> Array:
    """Invert the weights at evenly spaced points with one random shift; sorted, O(N)."""
    shift = uniform(key, ())
    return indices_from_counts(count_points_below(log_weights, num, lambda _: shift), num)


def stratified(key: Array, log_weights: Array, num: int) -> Array:
    """Invert the weights at one uniform point in each of `num` strata; sorted, O(N)."""
    shifts = uniform(key, (num,))
    return indices_from_counts(count_points_below(log_weights, num, lambda k: shifts[k]), num)


def multinomial(key: Array, log_weights: Array, num: int) -> Array:
    """Independent draws; unsorted, O(N log N)."""
    return draw_indices(key, log_weights, num)


SCHEMES: dict[str, Scheme] = {f.__name__: f for f in (systematic, stratified, multinomial)}


@functools.partial(jax.jit, static_argnums=2)
def shuffled_indices(key: Array, log_weights: Array, count: int) -> Array:
    """Systematic resampling in a random order, so that any part of the result is a fair sample."""
    key, order_key = jax.random.split(key)
    return jax.random.permutation(order_key, systematic(key, log_weights, count))
