"""How far weighted Monte Carlo results can be trusted, from plain arrays."""

import math

import jax
import jax.numpy as jnp
from jax import Array

_SMALLEST_TAIL = 5


def pareto_index(log_weights: Array) -> Array:
    """The shape k of a generalised Pareto law fitted to the largest weights.

    The fit is that of Zhang and Stephens (2009), with the tail length and the weak prior of
    Vehtari, Simpson, Gelman, Yao and Gabry (2024). Weights that have no tail give −inf, and those
    of which only a handful are above zero give +inf.
    """
    size = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if size < _SMALLEST_TAIL:
        raise ValueError(
            f"A tail index needs at least {5 * _SMALLEST_TAIL - 4} weights; got {len(log_weights)}."
        )
    return _fit_tail(jax.lax.top_k(log_weights, size + 1)[0][::-1])


@jax.jit
def _fit_tail(largest: Array) -> Array:
    weights = jnp.exp(largest - largest[-1])
    excess, size = weights[1:] - weights[0], len(largest) - 1
    limits = jnp.finfo(excess.dtype)
    # Ties, as among copies of one particle, can put the first quartile at zero.
    quartile = excess[int(size / 4 + 0.5) - 1]
    quartile = jnp.where(quartile > 0, quartile, jnp.min(jnp.where(excess > 0, excess, 1.0)))
    count = 30 + int(math.sqrt(size))
    steps = 1 - jnp.sqrt(count / (jnp.arange(count) + 0.5))
    rates = 1 / excess[-1] + steps / (3 * jnp.maximum(quartile, math.sqrt(limits.tiny)))
    shapes = jnp.log1p(-rates[:, None] * excess[None]).mean(axis=1)
    profile = size * (jnp.log(-rates / shapes) - shapes - 1)
    rate = jnp.sum(jax.nn.softmax(jnp.nan_to_num(profile, nan=-jnp.inf)) * rates)
    shape = (size * jnp.log1p(-rate * excess).mean() + 5) / (size + 10)
    shape = jnp.where(weights[-_SMALLEST_TAIL] == 0, jnp.inf, shape)
    return jnp.where(excess[-1] < math.sqrt(limits.eps), -jnp.inf, shape)


def sum_standard_error(terms: Array, group_size: int) -> Array:
    """The standard error of a sum of centred terms, whose consecutive groups are independent."""
    padding = [(0, -len(terms) % group_size)] + [(0, 0)] * (terms.ndim - 1)
    sums = jnp.pad(terms, padding).reshape(-1, group_size, *terms.shape[1:]).sum(axis=1)
    return jnp.sqrt(jnp.sum(sums**2, axis=0) * len(sums) / (len(sums) - 1))


def log_mean_standard_error(log_weights: Array, group_size: int = 1) -> Array | None:
    """The standard error of the log of the mean weight; None if there is but one group."""
    if group_size >= len(log_weights):
        return None
    return sum_standard_error(jax.nn.softmax(log_weights) - 1 / len(log_weights), group_size)
