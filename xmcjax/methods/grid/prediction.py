"""The law of each observation given those before it, on the grid."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.model import StateSpaceModel
from xmcjax.core.shapes import state_spec
from xmcjax.methods.grid.recursions import Masses, log_predicted, spacing
from xmcjax.methods.protocol import OneStep
from xmcjax.methods.quantile_residuals import along_series, moved_once
from xmcjax.methods.resampling import systematic
from xmcjax.runtime.arrays import full_precision

_STRAYS = 4096  # simulated states, of which those that leave a grid stand for the mass beyond it


@jax.jit
@full_precision
def one_step(key: Array, model: StateSpaceModel, y: Array, masses: Masses) -> OneStep:
    points = masses.points.reshape(-1, *state_spec(model, len(y)).shape)
    low, high = masses.points[0], masses.points[-1]

    def predict(key: Array, t: Array) -> tuple[Array, Array]:
        key, choice_key = jax.random.split(key)
        parents = points[systematic(choice_key, masses.log_filtered[t - 1], _STRAYS)]
        x = moved_once(key, model, parents, y, t)
        outside = jnp.maximum(low - x.ravel(), x.ravel() - high) > spacing(masses.points) / 2
        strays = jnp.where(outside, -math.log(_STRAYS), -jnp.inf)
        inside = log_predicted(model, y, masses, t)
        return jnp.concatenate([points, x]), jnp.concatenate([inside, strays])

    values, beyond = along_series(key, model, y, predict)
    return OneStep(values, masses.log_increments, jnp.full(len(y), jnp.inf), beyond)
