"""Markov steps that leave p(x | y) invariant, and the multiple-try rule that two of them share."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.paths import flattened
from xmcjax.runtime.records import Record


class PathInfo(NamedTuple):
    """How one sweep went. The rates are means over the states that it tried to move."""

    acceptance: Array
    single_try_acceptance: Array  # what one try a block would have had
    covered: Array  # whether the sampler, if there is one, was trained on these parameters


def moved_by(share: Any, single: Any = None) -> PathInfo:
    share = jnp.asarray(share, float)
    return PathInfo(share, share if single is None else single, jnp.asarray(True))


class PathMove(Protocol):
    """A pytree that moves one path, which is an array `(T, *state_shape)`."""

    def init(self, key: Array, model: Any, y: Array) -> Array:
        """A first path."""

    def step(self, key: Array, model: Any, y: Array, path: Array) -> tuple[Array, PathInfo]:
        """The next path."""

    def log_density(self, model: Any, y: Array, path: Array) -> Array:
        """As much of log p(x, y) as the step needs to be finite."""


class FreshDraw(Record):
    """A fresh draw, from a method whose draws are exact. The other steps start from one too."""

    method: Any = struct.field(pytree_node=False)

    def init(self, key: Array, model: Any, y: Array) -> Array:
        return flattened(self.method.draw(key, model, y, 1)).states[0]

    def step(self, key: Array, model: Any, y: Array, path: Array) -> tuple[Array, PathInfo]:
        return self.init(key, model, y), moved_by(1.0)

    def log_density(self, model: Any, y: Array, path: Array) -> Array:
        return jnp.zeros(())


def choose(key: Array, log_weights: Array) -> tuple[Array, Array, Array]:
    """The candidate to keep, 0 for the present one; the acceptance; and that of a single try."""
    pick_key, accept_key = jax.random.split(key)
    pick = 1 + jax.random.categorical(pick_key, log_weights[1:])
    forth, back = logsumexp(log_weights[1:]), logsumexp(log_weights.at[pick].set(-jnp.inf))
    acceptance, single = (
        jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))
        for log_ratio in (forth - back, log_weights[1:] - log_weights[0])
    )
    return (
        jnp.where(jax.random.uniform(accept_key) < acceptance, pick, 0),
        acceptance,
        single.mean(),
    )
