"""A law that is simulated outside JAX, for many paths at a call."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import carrying_errors
from xmcjax.core.laws.base import Implicit

_ONE_AT_A_TIME = threading.RLock()  # the user's code need not be safe for threads


class External(Implicit):
    """A law known only through a simulator in NumPy, or in any code that Python can call.

    Args:
        simulator: `simulator(rng, *args)` gets a NumPy generator, and each argument as a NumPy
            array with a first axis of paths. It returns one draw for each path.
        args: arrays or dicts of them, for one path: the state, the time, the parameters.
        like: has the shape and type of one draw; by default the first argument.
    """

    def __init__(self, simulator: Callable[..., Any], *args: Any, like: Any = None) -> None:
        if not callable(simulator) or not jax.tree.leaves(args):
            raise TypeError(
                "xj.External takes a function and at least one argument for it, whose first axis "
                "counts the paths, as in xj.External(lambda rng, mean: rng.normal(mean), 0.0)."
            )
        like = _as_arrays(args[0] if like is None else like)
        super().__init__(functools.partial(_call, simulator, tuple(map(_as_arrays, args)), like))


def _as_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: jnp.asarray(part) for name, part in value.items()}
    return jnp.asarray(value)


def _call(simulator: Callable, args: tuple, like: Any, key: Array) -> Any:
    _require_host()
    spec = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    host = functools.partial(_on_host, simulator, spec)
    drawn = jax.pure_callback(
        host, spec, jax.random.key_data(key), args, vmap_method="broadcast_all"
    )
    return {name: drawn[name] for name in like} if isinstance(like, dict) else drawn


def _require_host() -> None:
    """JAX hands a callback its arguments on the CPU's backend, and would fail in mid-run."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise ValueError(
            "xj.External runs on the CPU, which JAX_PLATFORMS leaves out. Add it after the "
            "accelerator, as in JAX_PLATFORMS=cuda,cpu, or leave that variable unset."
        ) from None


def _on_host(simulator: Callable, spec: Any, keys: Any, args: tuple) -> Any:
    """Every axis that `vmap` added becomes part of the one axis of paths."""
    batch, keys = keys.shape[:-1], np.asarray(keys)
    size = math.prod(batch)
    # All keys make the seed, each weighed by its place.
    words = keys.reshape(size, -1).astype(np.uint64)
    rng = np.random.default_rng(np.arange(1, 2 * size, 2, dtype=np.uint64) @ words)
    rows = jax.tree.map(lambda a: np.array(a).reshape(size, *a.shape[len(batch) :]), args)
    name = f"The simulator {getattr(simulator, '__name__', simulator)} of an xj.External"
    with _ONE_AT_A_TIME, carrying_errors():
        drawn = simulator(rng, *rows)
        if not isinstance(spec, dict):
            return _checked(drawn, spec, batch, name)
        if not isinstance(drawn, dict) or drawn.keys() != spec.keys():
            found = list(drawn) if isinstance(drawn, dict) else type(drawn).__name__
            raise ValueError(f"{name} returned {found}, but needs a dict of {list(spec)}.")
        return {n: _checked(drawn[n], spec[n], batch, f"{name}, for {n!r},") for n in spec}


def _checked(drawn: Any, spec: Any, batch: tuple[int, ...], name: str) -> np.ndarray:
    values, wanted = np.asarray(drawn), (math.prod(batch), *spec.shape)
    if values.shape != wanted or values.dtype.kind not in "biuf":
        found = f"shape {values.shape}" if values.dtype.kind in "biuf" else type(drawn).__name__
        raise ValueError(
            f"{name} returned {found} for {wanted[0]} paths, but needs numbers of shape {wanted}. "
            "Return one draw a path, and give like= if a draw differs from the first argument."
        )
    with np.errstate(all="ignore"):
        result = values.astype(spec.dtype)
    if result.dtype.kind != "f" and (result != values).any():
        raise ValueError(
            f"{name} returned {values[result != values][0]}, which {spec.dtype} cannot hold. Give "
            "like= in floats."
        )
    return result.reshape((*batch, *spec.shape))
