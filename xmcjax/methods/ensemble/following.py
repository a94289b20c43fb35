"""An ensemble that follows y, to show other methods where the states lie."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.model import StateSpaceModel, draw_observation, draw_transition
from xmcjax.core.shapes import state_spec
from xmcjax.methods.accuracy import PathSample
from xmcjax.methods.ensemble.forward import EnsembleRun
from xmcjax.methods.ensemble.health import failed_at
from xmcjax.methods.ensemble.method import Ensemble, draw_paths
from xmcjax.runtime.cost import count_operations

_ENSEMBLE_OPERATIONS = 2e10  # beyond which it has fewer members


def follow(key: Array, model: StateSpaceModel, y: Array) -> EnsembleRun:
    """An ensemble's run, which keeps some members of each step."""
    spec = state_spec(model, len(y))

    def step(model: StateSpaceModel, key: Array, x: Array) -> tuple:
        t = jnp.int32(0)
        return draw_transition(key, model, x, t, None), draw_observation(key, model, x, t)

    batch = jax.eval_shape(
        lambda: (jax.random.split(key, 64), jnp.zeros((64, *spec.shape), spec.dtype))
    )
    program = jax.make_jaxpr(jax.vmap(step, (None, 0, 0)))(model, *batch)
    each = count_operations(program) / 64 + 1000 * y[0].size ** 0.5
    size = 2 ** int(np.clip(np.log2(_ENSEMBLE_OPERATIONS / (each * len(y))), 10, 12))
    return Ensemble(num_members=size, linear=False).run(key, model, y, num_kept=min(size // 4, 512))


def sample_of(key: Array, run: EnsembleRun, num_paths: int) -> PathSample | None:
    """Its smoothed paths, whose error is unknown and taken as 1; None if its members exploded."""
    if failed_at(run) is not None:
        return None
    return PathSample(draw_paths(key, run, num_paths), 1.0, "an ensemble")
