"""The forward pass of the bootstrap, guided and auxiliary particle filters."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core import devices
from xmcjax.core.checks import model_shapes
from xmcjax.core.model import StateSpaceModel
from xmcjax.core.noise import normal
from xmcjax.core.pytrees import gather
from xmcjax.particle.laplace import DEFENSIVE_SHARE
from xmcjax.particle.moves import build_moves
from xmcjax.particle.options import Options
from xmcjax.particle.resampling import SCHEMES


class History(NamedTuple):
    """A filter's run, with time first. Under `jit`, what the caller ignores is never stored."""

    particles: Array
    log_weights: Array  # normalised
    ancestors: Array  # which particle at t is the parent of each at t + 1
    parents: Array  # particles[ancestors]
    parent_log_weights: Array  # with which the parents stand for the filter's law at t
    log_increments: Array  # log p(y[t] | y[:t]); −inf if all weights are zero, NaN if undefined
    mean: Array
    cov: Array
    ess: Array


def forward(key: Array, model: StateSpaceModel, y: Array, options: Options) -> History:
    """Run one filter (Gordon, Salmond and Smith, 1993; Pitt and Shephard, 1999)."""
    size, state = options.num_particles, model_shapes(model, len(y)).state
    moves = build_moves(key, model, state, y[0], options.kind)
    equal, unmoved = jnp.full(size, -math.log(size), y.dtype), jnp.arange(size, dtype=jnp.int32)

    def randomness(key: Array, noise_key: Array) -> tuple[Array, Array]:
        return jax.random.split(key, size), normal(noise_key, (size, state.size))

    def step(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple, History]:
        (x, log_weights), (t, keys, row, next_row) = carry, inputs
        log_weights += jax.vmap(moves.observe, (0, None, None))(x, row, t)
        increment = logsumexp(log_weights)
        log_weights = jnp.where(jnp.isfinite(increment), log_weights - increment, equal)
        mean, cov, ess = summarise(x, log_weights)

        favoured, favoured_ess = log_weights, ess
        if moves.lookahead is not None:
            ahead = jax.vmap(moves.lookahead, (0, None, None))(x, next_row, t)
            favoured = _favour(log_weights, ahead)
            favoured_ess = jnp.exp(-logsumexp(2 * favoured))

        def resample() -> tuple[Array, Array, Array]:
            chosen = SCHEMES[options.resampling](keys[0], favoured, size)
            correction = 0.0 if moves.lookahead is None else gather(log_weights - favoured, chosen)
            return chosen, gather(x, chosen), equal + correction

        due = (favoured_ess < options.ess_threshold * size) | (options.ess_threshold == 1)
        ancestors, parents, carried = jax.lax.cond(
            due & (t < len(y) - 1), resample, lambda: (unmoved, x, log_weights)
        )
        moved, log_ratio = jax.vmap(moves.move, (0, 0, 0, None, None))(
            *randomness(keys[1], keys[2]), parents, next_row, t
        )
        record = History(x, log_weights, ancestors, parents, carried, increment, mean, cov, ess)
        return (moved, carried + log_ratio), record

    keys = jax.random.split(key, (len(y) + 1, 3))
    x, log_ratio = jax.vmap(moves.start, (0, 0, None))(*randomness(*keys[0, :2]), y[0])
    # The last step also moves the particles, towards a missing value; nothing uses the result.
    following = jnp.concatenate([y[1:], jnp.full_like(y[:1], jnp.nan)])
    inputs = jnp.arange(len(y), dtype=jnp.int32), keys[1:], y, following
    return jax.lax.scan(step, (x, equal + log_ratio), inputs)[1]


def summarise(particles: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    """The mean `(dx,)`, covariance and effective sample size under normalised weights."""
    weights = jnp.exp(log_weights)
    total = weights.sum()  # 1, but only as precisely as the logs were known
    x = particles.reshape(len(particles), -1).astype(weights.dtype)
    if x.shape[1] == 1 and devices.on_cpu():  # sums over flat arrays are many times faster
        x = jnp.where(weights > 0, x[:, 0], 0)
        mean = jnp.sum(weights * x, keepdims=True) / total
        cov = (weights @ (x - mean[0]) ** 2)[None, None]
    else:
        x = jnp.where(weights[:, None] > 0, x, 0)
        mean = weights @ x / total
        cov = (weights[:, None] * (x - mean[None])).T @ (x - mean[None])
    return mean, cov / total, total**2 / jnp.sum(weights**2)


def _favour(log_weights: Array, ahead: Array) -> Array:
    """The first-stage weights of Pitt and Shephard (1999), mixed with the filter's own.

    The mixture keeps every particle in play, however poor the look-ahead is.
    """
    tilted = jax.nn.log_softmax(log_weights + jnp.nan_to_num(ahead, nan=-jnp.inf))
    tilted = jnp.where(jnp.isnan(tilted), log_weights, tilted)
    own = math.log(DEFENSIVE_SHARE) + log_weights
    return jnp.logaddexp(own, math.log1p(-DEFENSIVE_SHARE) + tilted)
