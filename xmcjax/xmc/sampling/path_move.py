"""The Metropolis–Hastings update of a path, with XMC proposals in blocks.

Single fixed states, at a random offset, cut the path into blocks that are independent given them
(Shephard and Pitt, 1997). Each block gets several proposals, drawn backwards from the state on its
right, and moves by the multiple-try rule of Liu, Liang and Wong (2000).
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.core.density import joint_log_density
from xmcjax.core.laws import log_density, observed_log_density
from xmcjax.core.model import StateSpaceModel, initial_law, observation_law, transition_law
from xmcjax.core.paths import flattened
from xmcjax.methods.path_move import PathInfo, choose
from xmcjax.runtime.records import Record


class BlockMove(Record):
    sampler: Any
    block_size: int = struct.field(pytree_node=False)
    num_tries: int = struct.field(pytree_node=False)

    def init(self, key: Array, model: StateSpaceModel, y: Array) -> Array:
        paths = self.sampler.sample(key, y, num_draws=1, model=self.sampler.varying(model))
        return flattened(paths).states[0]

    def step(
        self, key: Array, model: StateSpaceModel, y: Array, path: Array
    ) -> tuple[Array, PathInfo]:
        return _sweep(key, self, model, y, path)

    def log_density(self, model: StateSpaceModel, y: Array, path: Array) -> Array:
        return joint_log_density(model, path[None], y)[0]


def _sweep(
    key: Array, kernel: BlockMove, model: StateSpaceModel, y: Array, path: Array
) -> tuple[Array, PathInfo]:
    size, tries = kernel.block_size, kernel.num_tries
    steps = kernel.sampler.conditionals_at(y, model=kernel.sampler.varying(model))
    offset_key, draw_key, choice_key = jax.random.split(key, 3)
    # Row b holds the times of a block, and then that of the fixed state on its right.
    whole = size == len(y)
    count = 1 if whole else -(-(len(y) + size) // (size + 1))
    offset = 0 if whole else jax.random.randint(offset_key, (), 0, size + 1)
    times = jnp.arange(count * (size + 1)).reshape(count, size + 1) - offset
    real, clipped = (times >= 0) & (times < len(y)), jnp.clip(times, 0, len(y) - 1)

    def propose(key: Array, t: Array, real: Array) -> tuple[Array, Array]:
        """Candidates `(1 + tries, size + 1, ...)`, the present first, and their log weights."""
        present = path[t]
        right = jnp.repeat(present[-1:], tries, axis=0)

        def back(
            following: Array, inputs: tuple[Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            x, log_q = steps.draw(*inputs, following)
            return x.astype(path.dtype), (x.astype(path.dtype), log_q)

        drawn, log_q = jax.lax.scan(
            back, right, (jax.random.split(key, size), t[:-1]), reverse=True
        )[1]
        own = jax.vmap(steps.log_prob)(t[:-1], present[:-1, None], present[1:, None])
        log_q = jnp.where(real[:-1, None], jnp.hstack([own, log_q]), 0.0).sum(axis=0)
        blocks = jnp.concatenate(
            [present[None], jnp.concatenate([drawn, right[None]]).swapaxes(0, 1)]
        )
        before = path[jnp.maximum(t[0] - 1, 0)]
        log_p = jax.vmap(lambda x: _log_terms(model, y, t, before, x))(blocks)
        log_weights = jnp.where(real[None], log_p, 0.0).sum(axis=1) - log_q
        return blocks, jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)

    blocks, log_weights = jax.vmap(propose)(jax.random.split(draw_key, count), clipped, real)
    chosen, acceptance, single = jax.vmap(choose)(jax.random.split(choice_key, count), log_weights)
    moved = blocks[jnp.arange(count), chosen].reshape(-1, *path.shape[1:])
    shares = real[:, :-1].sum(axis=1) / real[:, :-1].sum()
    info = PathInfo(shares @ acceptance, shares @ single, kernel.sampler.trained_on(model))
    return jax.lax.dynamic_slice_in_dim(moved, offset, len(y)), info


def _log_terms(model: StateSpaceModel, y: Array, times: Array, before: Array, x: Array) -> Array:
    """log p(x[t], y[t] | x[t − 1]) along a stretch of path that follows the state `before`."""

    def term(t: Array, previous: Array, x: Array) -> Array:
        earlier = jnp.maximum(t - 1, 0)
        move = log_density(transition_law(model, previous, earlier, y[earlier]), x)
        arrive = jnp.where(t == 0, log_density(initial_law(model), x), move)
        return arrive + observed_log_density(observation_law(model, x, t), y[t])

    return jax.vmap(term)(times, jnp.concatenate([before[None], x[:-1]]), x)
