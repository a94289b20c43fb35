"""Proposals from SPDK's approximating model, with a Metropolis correction.

Whole paths are tried first (Shephard and Pitt, 1997). On a long series those are seldom accepted,
so a Crank–Nicolson step follows, which goes only part of the way to a fresh draw (Cotter, Roberts,
Stuart and White, 2013).
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.core.density import observations_log_density
from xmcjax.methods.path_move import FreshDraw, PathInfo, choose, moved_by
from xmcjax.methods.spdk.nearby import find_nearby
from xmcjax.methods.spdk.sampling import sample

_MIN_ANGLE = 0.03  # of a quarter turn, which is a fresh draw


class GaussianMove(FreshDraw):
    num_tries: int = struct.field(pytree_node=False)

    def init(self, key: Array, model: Any, y: Array) -> Array:
        return self.method.likelihood_and_path(key, model, y, self.num_tries, None)[1]

    def step(self, key: Array, model: Any, y: Array, path: Array) -> tuple[Array, PathInfo]:
        near = find_nearby(model, y, None, self.method.max_iterations)
        draw_key, choice_key, angle_key, accept_key = jax.random.split(key, 4)
        drawn = sample(draw_key, near.problem, near.mode, self.num_tries + 1, (1,))[0]
        candidates = jnp.concatenate([path.reshape(1, len(y), -1), drawn[1:]])
        log_weights = jax.vmap(near.log_weight)(candidates)
        chosen, acceptance, single = choose(choice_key, log_weights)
        present, mean = candidates[chosen], near.mode.point.path
        angle = jnp.pi / 2 * _MIN_ANGLE ** jax.random.uniform(angle_key)
        turned = mean + jnp.cos(angle) * (present - mean) + jnp.sin(angle) * (drawn[0] - mean)
        turns = choose(accept_key, jnp.stack([log_weights[chosen], near.log_weight(turned)]))[0]
        moved, sound = jnp.where(turns, turned, present).reshape(path.shape), near.mode.converged
        return jnp.where(sound, moved, path), moved_by(sound * acceptance, sound * single)

    def log_density(self, model: Any, y: Array, path: Array) -> Array:
        return observations_log_density(model, path, y)
