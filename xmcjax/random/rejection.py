"""What the samplers share: their arguments, their uniform numbers, and a loop that always ends."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from xmcjax.runtime import devices
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.noise import Lanes

# Every proposal here is accepted with a chance above 0.7, so that no key needs so many.
_MAX_ROUNDS = 128
_ROUNDS_AT_ONCE = 4  # on an accelerator, which waits for the host whenever a loop tests its end
# The streams of a key from this one on serve a sampler's other needs.
SPARE = _MAX_ROUNDS


def broadcast(name: str, shape: Sequence[int] | None, *parameters: Any) -> list[Array]:
    """The parameters as arrays of the result's shape."""
    arrays = [jnp.asarray(_within_int32(p)) for p in parameters]
    own = jnp.broadcast_shapes(*(a.shape for a in arrays))
    shape = own if shape is None else (shape,) if isinstance(shape, int) else tuple(shape)
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1])):  # noqa: B905
        raise ValueError(f"{name} has parameters of shape {own}, which do not fill shape={shape}.")
    return [jnp.broadcast_to(a, shape) for a in arrays]


def in_lanes(sample: Callable[..., Array]) -> Callable[..., Array]:
    """`sample(lanes, *parameters)` on flat arrays, as a function of a key and shaped parameters.

    Under `vmap` all paths become one flat array, so that a branch which no element takes is
    skipped. The draws are those of each path alone. The parameters must carry no gradient.
    Each `turn` gives independent draws from one key, and costs less than a split.
    """

    @custom_vmap
    @jax.jit
    def flat(lanes: Lanes, *parameters: Array) -> Array:
        size = max(a.size for a in (*lanes, *parameters))
        return sample(lanes, *(jnp.broadcast_to(a, size) for a in parameters))

    @flat.def_vmap
    def over_paths(count: int, batched: list, *arguments: Any) -> tuple[Array, bool]:
        pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(batched), strict=True)
        size = max(math.prod(a.shape[mapped:]) for a, mapped in pairs)

        def spread(a: Array, mapped: bool) -> Array:
            if not mapped and not a.ndim:
                return a
            return jnp.broadcast_to(a.reshape(count if mapped else 1, -1), (count, size)).ravel()

        lanes, *parameters = jax.tree.map(spread, arguments, tuple(batched))
        return flat(lanes, *parameters).reshape(count, size), True

    def shaped(key: Array, *parameters: Array, turn: int = 0) -> Array:
        if not (size := parameters[0].size):
            return jnp.zeros(parameters[0].shape, float_dtype())
        rows = (a.reshape(size if size > 1 else ()) for a in parameters)
        return flat(Lanes.of(key, size, turn * size), *rows).reshape(parameters[0].shape)

    return shaped


def until_accepted(
    lanes: Lanes, propose: Callable[..., Array], wanted: Array, *given: Array
) -> Array:
    """Where `wanted`, the first value of `propose(u, v, *given)` that is not NaN; elsewhere 0."""

    def attempt(carry: tuple) -> tuple:
        count, value = carry
        proposed = propose(*lanes.uniform_pair(count), *given)
        return count + 1, jnp.where(jnp.isnan(value), proposed, value)

    def attempts(carry: tuple) -> tuple:
        for _ in range(1 if devices.on_cpu() else _ROUNDS_AT_ONCE):
            carry = attempt(carry)
        return carry

    first = jnp.uint32(0), jnp.where(wanted, jnp.nan, 0).astype(float_dtype())
    return jax.lax.while_loop(lambda c: has_nan(c[1]) & (c[0] < _MAX_ROUNDS), attempts, first)[1]


def has_nan(values: Array) -> Array:
    return jnp.isnan(values).any()


def as_floats(*arrays: Array) -> list[Array]:
    return [jax.lax.stop_gradient(a.astype(float_dtype())) for a in arrays]


def _within_int32(value: Any) -> Any:
    """A whole number that JAX would refuse or wrap becomes a float."""
    on_host = isinstance(value, int | np.ndarray | np.generic) and float_dtype() == jnp.float32
    if on_host and (array := np.asarray(value)).dtype.kind in "iu" and (abs(array) >= 2**31).any():
        return array.astype(np.float32)
    return value
