"""Keeping N of the N × J offspring without bias; section 2.1 of Nguyen et al."""

from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.methods.resampling import multinomial
from xmcjax.random.weighted import count_points_below, indices_from_counts
from xmcjax.runtime.noise import uniform

Selection = Literal["kl", "chi2", "multinomial"]
SELECTIONS = get_args(Selection)


class Kept(NamedTuple):
    """Indices of the offspring that go on, and the log of the factor on each one's weight.

    The factor is one over the expected number of copies, or zero in a slot that stays empty.
    """

    indices: Array
    log_factor: Array


def select(key: Array, log_weights: Array, size: int, selection: Selection) -> Kept:
    """Fill `size` slots so that every offspring keeps its weight in expectation.

    "kl" and "chi2" keep each at most once, with probability min(s/λ, 1), where s is the weight or
    its square root. The factors carry no gradient, so that the gradient of the likelihood is the
    particle estimate of Fisher's identity.
    """
    log_weights = jax.lax.stop_gradient(log_weights)
    if selection == "multinomial":
        index = multinomial(key, log_weights, size)
        return Kept(index, logsumexp(log_weights) - log_weights[index] - jnp.log(size))
    log_probs = log_keeping_probs(log_weights / (2 if selection == "chi2" else 1), size)
    # One systematic draw fills the slots exactly (Fearnhead and Clifford, 2003). The certain
    # offspring are counted apart, in integers, so that rounding cannot lose one.
    certain = log_probs == 0
    uncertain = jnp.where(certain, -jnp.inf, log_probs)
    slots = jnp.where(uncertain.max() > -jnp.inf, size - certain.sum(dtype=jnp.int32), 0)
    offset = uniform(key, ())
    filled = jnp.cumsum(certain) + count_points_below(uncertain, slots, lambda _: offset)
    index = indices_from_counts(filled, size)
    index = jnp.minimum(index, len(log_weights) - 1)
    live = (jnp.arange(size) < filled[-1]) & (log_probs[index] > -jnp.inf)
    return Kept(index, jnp.where(live, -log_probs[index], -jnp.inf))


def log_keeping_probs(log_scores: Array, size: int) -> Array:
    """log min(s/λ, 1), with λ such that these sum to `size`; all are kept if that many fit."""
    live = log_scores > -jnp.inf

    # Each round sets aside the scores above λ, which lowers λ, until no more join them.
    def lower(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        threshold, count, _ = state
        rest = logsumexp(jnp.where(log_scores >= threshold, -jnp.inf, log_scores))
        threshold = jnp.minimum(threshold, rest - jnp.log(size - count))
        return threshold, jnp.sum(log_scores >= threshold), count

    def unsettled(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > state[2]) & (state[1] < size)

    crowded = live.sum() > size
    start = jnp.where(crowded, jnp.inf, -jnp.inf).astype(log_scores.dtype)
    count = jnp.sum(log_scores >= start)
    threshold = jax.lax.while_loop(unsettled, lower, (start, count, count - 1))[0]
    return jnp.where(live, jnp.minimum(log_scores - threshold, 0.0), -jnp.inf)
