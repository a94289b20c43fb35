"""Draws of equal weight, resampled from as many batches of weighted ones as their error needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.methods.resampling import shuffled_indices
from xmcjax.methods.spdk.mode import Mode, ModeProblem
from xmcjax.methods.spdk.sampling import sample


class Resampled(NamedTuple):
    """Flat paths `(D, T, dx)`, and two sums over the weights of all the batches."""

    states: Array
    log_total: Array
    log_total_square: Array
    origins: Array  # the number of each path among all that were drawn

    @property
    def ess(self) -> Array:
        return jnp.exp(2 * self.log_total - self.log_total_square)


def resample_batches(
    key: Array,
    problem: ModeProblem,
    mode: Mode,
    num_draws: int,
    batch_size: int,
    num_batches: Array,
    only_step: Array | None,
) -> Resampled:
    """Whole paths, or their `only_step`. Only one batch is in memory at a time.

    Each draw is replaced by one from the new batch, with that batch's share of the weight so far.
    """

    def wanted(paths: Array) -> Array:
        return paths if only_step is None else paths[:, only_step, None]

    def add_batch(i: Array, kept: Resampled) -> Resampled:
        draw_key, choice_key, swap_key = jax.random.split(jax.random.fold_in(key, i), 3)
        states, log_weights, _ = sample(draw_key, problem, mode, batch_size, (1,))
        chosen = shuffled_indices(choice_key, log_weights, num_draws)
        log_total = jnp.logaddexp(kept.log_total, own := logsumexp(log_weights))
        swaps = jnp.log(jax.random.uniform(swap_key, (num_draws, 1, 1))) < own - log_total
        log_total_square = jnp.logaddexp(kept.log_total_square, logsumexp(2 * log_weights))
        states = jnp.where(swaps, wanted(states)[chosen], kept.states)
        origins = jnp.where(swaps[:, 0, 0], i * batch_size + chosen, kept.origins)
        return Resampled(states, log_total, log_total_square, origins.astype(jnp.int32))

    path = wanted(mode.point.path[None])[0]
    nothing = jnp.full((), -jnp.inf, path.dtype)
    states = jnp.full((num_draws, *path.shape), jnp.nan, path.dtype)
    empty = Resampled(states, nothing, nothing, jnp.zeros(num_draws, jnp.int32))
    return jax.lax.fori_loop(0, num_batches, add_batch, empty)


def resampling_error(ess: float, num_weighted: int, may_repeat: bool) -> float:
    """The error of the resampled draws' mean, beyond that of as many exact draws.

    Weighted draws have a squared error of 1 / ESS. Those of equal weight would be exact, and
    systematic resampling then repeats none, unless a batch has fewer than are asked for.
    """
    return (1 / ess if may_repeat else min(1 / ess, 2 * max(1 / ess - 1 / num_weighted, 0))) ** 0.5
