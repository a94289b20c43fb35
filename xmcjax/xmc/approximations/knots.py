"""A network of a scalar state, evaluated at knots.

Given y, a step's network is a function of one number, x[t + 1]. It is evaluated at a few hundred
knots, and each draw interpolates the mixture's weights, means and precisions between two of
them. The interpolated mixture is the sampler's law, for draws and densities alike, so importance
weights stay exact.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.learning.mixture import LOG_ROOT_2PI, Parts, choose, unwarp, warp
from xmcjax.runtime.noise import Columns, fold_in, normal, uniform
from xmcjax.runtime.pytrees import gather

_KNOTS = 512
_SPREAD = 4.0  # half of the knots lie within this many standard deviations


class Components(NamedTuple):
    """One array `(rows,)` for each component; precisions are inverse standard deviations."""

    weights: list[Array]
    means: list[Array]
    precisions: list[Array]


def interpolate(outputs_at: Callable[[Array], Parts], innovation: Array) -> Components:
    """The mixture at each standardised x[t + 1], from the split network outputs at given ones."""
    position = (innovation / (_SPREAD + jnp.abs(innovation)) + 1) * (_KNOTS / 2) - 0.5
    position = jnp.clip(position, 0, _KNOTS - 1)
    left = jnp.clip(position.astype(jnp.int32), 0, _KNOTS - 2)
    size, share = len(innovation), position - left
    # A few draws, as in an MCMC step, need only their own neighbours.
    few = 2 * size < _KNOTS
    knots = jnp.concatenate([left, left + 1]) if few else jnp.arange(_KNOTS)
    squashed = (knots + 0.5).astype(innovation.dtype) / (_KNOTS / 2) - 1
    if few:  # so that this vmap and that over chains make one wide axis of rows
        outputs_at = jax.vmap(functools.partial(_at_one, outputs_at), out_axes=-1)
    logits, means, log_scales, *_ = outputs_at(_SPREAD * squashed / (1 - jnp.abs(squashed)))
    parts = jax.nn.softmax(logits, axis=0), means[0], jnp.exp(-log_scales[0])
    # The barrier keeps XLA from recomputing the table inside each draw's look-up.
    values = jax.lax.optimization_barrier(jnp.concatenate(parts))
    if few:
        low, high = jnp.split(values, 2, axis=1)
    else:
        low, high = (gather(values, left + i, axis=-1) for i in (0, 1))
    return Components(*map(list, jnp.split(low + share[None] * (high - low), 3)))


def _at_one(outputs_at: Callable[[Array], Parts], place: Array) -> Parts:
    return Parts(*(part[..., 0] for part in outputs_at(place[None])))


def draw(
    key: Array, components: Components, tail: Array, columns: Columns | None
) -> tuple[Array, Array]:
    """One draw a row, and its log density."""
    normal_key, choice_key = (fold_in(key, i) for i in (0, 1))  # a split, without its loop
    shape = components.means[0].shape
    chosen = choose(components.weights, uniform(choice_key, shape, columns))
    mean, precision = (jax.lax.select_n(chosen, *part) for part in components[1:])
    warped = mean + normal(normal_key, shape, columns) / precision
    z = jax.lax.cond(tail > 0, unwarp, lambda value, _: value, warped, tail)
    return z, _log_mixture(components, warped) + warp(z, tail)[1]


def log_prob(components: Components, z: Array, tail: Array) -> Array:
    warped, log_slope = warp(z, tail)
    return _log_mixture(components, warped) + log_slope


def _log_mixture(components: Components, warped: Array) -> Array:
    squares = [((warped - m) * p) ** 2 for m, p in zip(*components[1:], strict=True)]
    least = functools.reduce(jnp.minimum, squares)
    terms = zip(components.weights, components.precisions, squares, strict=True)
    total = sum((w + 1e-30) * p * jnp.exp(0.5 * (least - s)) for w, p, s in terms)
    return jnp.log(total) - 0.5 * least - LOG_ROOT_2PI
