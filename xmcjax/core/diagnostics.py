"""How far weighted Monte Carlo results can be trusted, from plain arrays."""

import math

import jax
import jax.numpy as jnp
from jax import Array

_SMALLEST_TAIL = 5


def pareto_index(log_weights: Array) -> Array:
    """The shape k of a generalised Pareto law fitted to the largest weights.

    BlackJAX fits it as Zhang and Stephens (2009) do, with the weak prior of Vehtari, Simpson,
    Gelman, Yao and Gabry (2024), who also give the tail's length. Weights that have no tail give
    −inf, and those of which only a handful are above zero give +inf.
    """
    size = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if size < _SMALLEST_TAIL:
        raise ValueError(
            f"A tail index needs at least {5 * _SMALLEST_TAIL - 4} weights; got {len(log_weights)}."
        )
    return _fit_tail(jax.lax.top_k(log_weights, size + 1)[0][::-1])


@jax.jit
def _fit_tail(largest: Array) -> Array:
    from blackjax.diagnostics import pareto_khat  # here, since few programs need BlackJAX

    weights = jnp.exp(largest - largest[-1])
    excess, size = weights[1:] - weights[0], len(largest) - 1
    limits = jnp.finfo(excess.dtype)
    # The fit divides by the first quartile, which is zero if many weights tie with the threshold,
    # as copies of one particle do. Such weights count as the least one above it.
    least = jnp.min(jnp.where(excess > 0, excess, 1.0))
    raised = jnp.maximum(excess, jnp.maximum(least, math.sqrt(limits.tiny)))
    shape = pareto_khat(jnp.append(raised, 0.0), "upper", (size + 0.5) / (size + 1))
    # A tail that spans more than the floating point range is too heavy to be fitted.
    quartile = largest[int(size / 4 + 0.5)] - largest[-1]
    too_wide = jnp.isfinite(quartile) & (quartile < math.log(limits.tiny) / 2)
    shape = jnp.where(too_wide | (weights[-_SMALLEST_TAIL] == 0), jnp.inf, shape)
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
