"""Small helpers for arrays and tracing."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

# A parameter: a Python number or an array. The word "float" in it marks a field as real-valued.
Real = float | np.ndarray | jax.Array


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is traced, so that values can be checked."""
    if len(trees) == 1 and type(trees[0]) is np.ndarray:  # the usual case, and a hot one
        return True
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether this runs under a transformation such as `jit`, `vmap` or `grad`."""
    with jax.extend.core.take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def same_values(first: Any, second: Any, *, roundings: int = 0) -> Any:
    """Whether two arrays are equal in the lower of their precisions, with NaN in the same places.

    They may differ by that many rounding errors. The result is traced if either is.
    """
    if np.shape(first) != np.shape(second):
        return False
    xp: Any = np if is_concrete(first, second) else jax.numpy
    first, second = xp.asarray(first), xp.asarray(second)
    floats = [a.dtype for a in (first, second) if a.dtype.kind == "f"]
    if not floats or (xp is np and np.array_equal(first, second)):
        return xp.array_equal(first, second)
    limits = np.finfo(min(floats, key=lambda dtype: dtype.itemsize))
    first, second = first.astype(limits.dtype), second.astype(limits.dtype)
    return xp.allclose(first, second, rtol=roundings * limits.eps, atol=0, equal_nan=True)


def float_dtype() -> np.dtype:
    """float32; or float64, if the user has enabled it or the present call needs it."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function's matrix products at full precision, which accelerators lower by default."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
