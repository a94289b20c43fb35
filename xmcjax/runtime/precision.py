"""float64 where the data or the model need it, with no global setting changed.

A call starts in the user's precision. If it finds that float32 will not do, it starts again in
float64, and its results come back as NumPy arrays: outside that context, JAX would round them to
float32 at the first operation. Under `jit`, `vmap` or `grad` the precision is the caller's.
"""

import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from xmcjax.runtime.arrays import float_dtype, is_tracing
from xmcjax.runtime.devices import has_float64, to_host

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)


@dataclasses.dataclass
class _Call:
    """The outermost call, while it runs in float32."""

    y: Any  # the user's series, until the choice of a method has settled the precision
    may_restart: bool


class _Restart(BaseException):
    """No handler of errors should catch it."""


_CALL = contextvars.ContextVar[_Call | None]("call", default=None)


def in_needed_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Let `require_float64` and `match_data_precision` run the function again in float64."""
    names = list(inspect.signature(function).parameters)
    position = names.index("y") if "y" in names else len(names)

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        if float_dtype() == np.float64:
            return function(*args, **kwargs)
        if (outer := _CALL.get()) is not None:
            outer.y = None  # a method that runs inside another call does not choose for it
            return function(*args, **kwargs)
        y = args[position] if position < len(args) else kwargs.get("y")
        token = _CALL.set(_Call(y, not is_tracing() and has_float64()))
        try:
            return function(*args, **kwargs)
        except _Restart:
            pass
        finally:
            _CALL.reset(token)
        return _run_in_float64(function, *args, **kwargs)

    return wrapped


def require_float64() -> None:
    """Start the present call again in float64. This returns only if that is not possible."""
    if (call := _CALL.get()) is not None and call.may_restart and float_dtype() == np.float32:
        raise _Restart


def match_data_precision(exact: bool = True) -> None:
    """An exact method computes in float64, unless y is in float32. A call's first method counts."""
    if (call := _CALL.get()) is not None:
        y, call.y = call.y, None
        if exact and y is not None and has_more_digits(y):
            require_float64()


def keep_float32() -> None:
    """The present call goes on from earlier work in float32, so it must not start again."""
    if (call := _CALL.get()) is not None:
        call.may_restart = False


def has_more_digits(y: Any) -> bool:
    """Whether a user's series, or one of a panel, has a type with more digits than float32."""
    if hasattr(y, "_items"):
        return any(has_more_digits(series) for _, series in y._items())
    if isinstance(y, Mapping):
        return any(map(has_more_digits, y.values()))
    types = [y.dtype] if hasattr(y, "dtype") else getattr(y, "dtypes", [None])
    return any(getattr(dtype, "itemsize", 8) > 4 for dtype in types)


def keeps_digits(cls: C) -> C:
    """For a class of results: its public methods compute in float64 if its first floats are so."""

    def wrap(method: Callable) -> Callable:
        @functools.wraps(method)
        def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
            types = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(self))
            first = next((own for own in types if getattr(own, "kind", "") == "f"), np.float32)
            if first != np.float64 or float_dtype() == np.float64:
                return method(self, *args, **kwargs)
            if is_tracing() or not has_float64():
                return method(self, *args, **kwargs)
            return _run_in_float64(method, self, *args, **kwargs)

        return wrapped

    for name, member in list(vars(cls).items()):
        if not name.startswith("_") and inspect.isfunction(member):
            setattr(cls, name, wrap(member))
        elif not name.startswith("_") and isinstance(member, property) and member.fget:
            setattr(cls, name, property(wrap(member.fget), doc=member.__doc__))
    return cls


def _run_in_float64(function: Callable, *args: Any, **kwargs: Any) -> Any:
    with jax.enable_x64(True):
        try:
            return _on_host(function(*args, **kwargs))
        except TypeError as error:
            error.add_note("This call ran in float64, so any arrays of the model's laws did too.")
            raise


def _on_host(value: Any) -> Any:
    """With NumPy's arrays for JAX's. Dicts keep their order, and records all that they hold."""
    if isinstance(value, jax.Array):
        return value if value.dtype.type is jax.dtypes.prng_key else to_host(value)[()]
    if type(value) is dict:
        return {name: _on_host(item) for name, item in value.items()}
    if value is None or jax.tree_util.all_leaves([value]):
        return value
    children, structure = jax.tree.flatten(value, is_leaf=lambda item: item is not value)
    result = jax.tree.unflatten(structure, map(_on_host, children))
    if dataclasses.is_dataclass(value):
        vars(result).update(vars(value) | vars(result))
    return result
