"""Many states as the columns of one array `(elements, N)`, and a model's draws for them.

With few elements, a CPU vectorises only along the last axis.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.model import StateSpaceModel, draw_initial
from xmcjax.core.values.failures import cast
from xmcjax.runtime import devices as backend
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.devices import ONE_DEVICE, Devices

_CPU_BATCH = 4096


def as_columns(paths: Array) -> Array:
    """From `(N, T, *shape)` to floats `(T, elements, N)`."""
    flat = paths.reshape(*paths.shape[:2], math.prod(paths.shape[2:]))
    return cast(jnp.moveaxis(flat, 0, -1), float_dtype())


def draw_columns(
    model: StateSpaceModel,
    state: jax.ShapeDtypeStruct,
    draw: Callable,
    key: Array,
    x: Array,
    t: Array,
    *given: Array,
    devices: Devices = ONE_DEVICE,
) -> Array:
    """Apply `draw(key, model, state, t, *given)` to each column of `x` `(elements, N)`.

    What is `given` has columns too, or one that serves all.
    """

    def one(key: Array, column: Array, *own: Array) -> Array:
        value = draw(key, model, column.reshape(state.shape).astype(state.dtype), t, *own)
        return cast(value.reshape(-1), x.dtype)

    # On a CPU, batches stay in the cache, and a rejection sampler waits for fewer stragglers.
    rows = (jnp.broadcast_to(a.reshape(len(a), -1), (len(a), x.shape[1])).T for a in given)
    inputs = devices.split((jax.random.split(key, x.shape[1]), x.T, *rows))
    if devices.mesh is not None or not backend.on_cpu():
        return jax.vmap(one)(*inputs).T
    return jax.lax.map(lambda pair: one(*pair), inputs, batch_size=min(len(x.T), _CPU_BATCH)).T


def draw_first(key: Array, model: StateSpaceModel, *_: Array) -> Array:
    """`draw_initial` with the signature of the other draws."""
    return draw_initial(key, model)
