"""Hamiltonian moves of one path.

Tuning on the chain's own past would break its invariance. So each step takes its preconditioner
from a fresh ensemble, which never sees the path, and its step size at random.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.density import joint_log_density
from xmcjax.core.shapes import state_spec
from xmcjax.learning.coding import Coding, Element
from xmcjax.methods.ensemble.method import Ensemble
from xmcjax.methods.hmc.moves import MAX_LEAPFROG_STEPS, Tuning, run_stage
from xmcjax.methods.path_move import FreshDraw, PathInfo, moved_by

_MEMBERS, _MEMBERS_PER_ELEMENT = 256, 24
# Against the size that suits a standard normal law: the preconditioner is seldom that good.
_LOG_STEPS = -2.0, 0.5


class HamiltonianMove(FreshDraw):
    def step(self, key: Array, model: Any, y: Array, path: Array) -> tuple[Array, PathInfo]:
        spec, (run_key, step_key, move_key) = state_spec(model, len(y)), jax.random.split(key, 3)
        size = max(_MEMBERS, _MEMBERS_PER_ELEMENT * spec.size)
        backward = Ensemble(num_members=size).run(run_key, model, y).backward
        assert backward is not None
        log_step = jax.random.uniform(step_key, (), y.dtype, *_LOG_STEPS) - jnp.log(path.size) / 4
        leaps = jnp.asarray(self.method.max_leaps or MAX_LEAPFROG_STEPS)
        tuning = Tuning(backward, jnp.minimum(log_step, 0), 0 * log_step, leaps)
        coding, start = (
            Coding((Element(),) * spec.size, spec.shape, "float"),
            path.reshape(len(y), -1, 1),
        )
        stage = run_stage(move_key, model, y, coding, start, tuning)
        # An ensemble that failed, or lost a dimension, gives coordinates that miss the path.
        sound = backward.free.all() & jnp.isfinite(stage.paths[-1]).all()
        moved = jnp.where(sound, stage.paths[-1].reshape(path.shape), path)
        return moved, moved_by(jnp.where(sound, stage.acceptance[0], 0.0))

    def log_density(self, model: Any, y: Array, path: Array) -> Array:
        return joint_log_density(model, path[None], y)[0]
