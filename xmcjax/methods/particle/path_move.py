"""Conditional SMC (Andrieu, Doucet and Holenstein, 2010).

The first particle is held on the present path. Where the transition has a density, it draws a new
parent at every step (Lindsten, Jordan and Schön, 2014), and a few particles then suffice. Under a
twist, a particle's weight holds its look-ahead, which its children give back.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.core.density import observations_log_density
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.failures import has_failed
from xmcjax.methods.particle.feynman_kac import FeynmanKac, Step, Weighed, equal_weights, run
from xmcjax.methods.particle.moves import build_moves, transition_density
from xmcjax.methods.path_move import FreshDraw, PathInfo, moved_by
from xmcjax.methods.resampling import multinomial
from xmcjax.runtime.noise import normal


class ConditionalSMC(FreshDraw):
    num_particles: int = struct.field(pytree_node=False)
    samples_ancestors: bool = struct.field(pytree_node=False)
    learn_twist: Callable | None = struct.field(pytree_node=False, default=None)

    def step(self, key: Array, model: Any, y: Array, path: Array) -> tuple[Array, PathInfo]:
        size, state = self.num_particles, state_spec(model, len(y))
        moves, keys = (
            build_moves(key, model, state, y, "bootstrap"),
            jax.random.split(key, (len(y) + 1, 4)),
        )
        density = transition_density(model, path[0], y) if self.samples_ancestors else None

        twist = self.learn_twist and self.learn_twist(keys[0, 3], model, y, size)
        moves = moves if twist is None else twist.moves(model, state, moves)

        def ahead(x: Array, t: Array) -> Any:
            if moves.lookahead is None:
                return jnp.zeros(size, y.dtype)
            return jnp.nan_to_num(jax.vmap(moves.lookahead, (0, None, None))(x, y[t], t))

        def with_held(moved: tuple, parent: Array | None, held: Array, t: Any) -> tuple:
            own = 0.0 if twist is None else twist.log_ratio(model, parent, held, t)
            return moved[0].at[0].set(held), moved[1].at[0].set(own)

        def randomness(keys: Array) -> tuple[Array, Array]:
            return jax.random.split(keys[0], size), normal(keys[1], (size, state.size))

        def weigh(particles: tuple, at: tuple) -> Weighed:
            x, t = particles[0], at[0]
            potential = jax.vmap(moves.observe, (0, None, None))(x, y[t], t)
            failed = jnp.isnan(potential) | has_failed(x).reshape(size, -1).any(axis=1)
            looks = ahead(x, t)
            return Weighed(particles, jnp.where(failed, -jnp.inf, potential + looks), looks)

        def move(step: Step, at: tuple) -> tuple[tuple, Array]:
            t, keys, held = at
            over_particles = jax.vmap(moves.move, (0, 0, 0, None, None))
            moved, parent = over_particles(*randomness(keys), step.parents[0], y[t], t), 0
            if density is not None:
                fits = jax.vmap(density, (0, None, None))(step.particles[0], held, t)
                parent = draw_parent(keys[2], step.log_weights - step.note, fits)
            x, log_ratio = with_held(moved, step.particles[0][parent], held, t + 1)
            parents = step.ancestors.at[0].set(parent)
            return (x, parents), log_ratio - step.note[parents]

        first = jax.vmap(moves.start, (0, 0, None))(*randomness(keys[0]), y[0])
        first, log_ratio = with_held(first, None, path[0], 0)
        inputs = jnp.arange(len(y), dtype=jnp.int32), keys[1:, 1:], jnp.roll(path, -1, axis=0)
        (states, parents), log_weights = run(
            keys[1:, 0], FeynmanKac(weigh, move, scheme=multinomial),
            (first, jnp.zeros(size, jnp.int32)), equal_weights(size, y.dtype) + log_ratio,
            inputs, lambda step: (step.particles, step.log_weights),
        )[1]  # fmt: skip

        def retreat(slot: Array, row: tuple) -> tuple[Array, tuple]:
            return row[1][slot], (row[0][slot], slot > 0)

        last = multinomial(keys[0, 2], log_weights[-1], 1)[0]
        moved, is_new = jax.lax.scan(retreat, last, (states, parents), reverse=True)[1]
        return moved, moved_by(is_new.mean())

    def log_density(self, model: Any, y: Array, path: Array) -> Array:
        return observations_log_density(model, path, y)


def draw_parent(key: Array, log_weights: Array, fits: Array) -> Any:
    """Of the held particle, by how well each leads to it. Under a singular law it keeps its own."""
    logits = log_weights + fits
    return jnp.where(logits[0] > -jnp.inf, multinomial(key, logits, 1)[0], 0)
