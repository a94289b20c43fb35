"""A quick checksum of all that some Python code can reach, which tells when to trace it again.

Tracing a model takes milliseconds, many times as long as a warm Kalman filter, so it is done only
when this checksum has changed. A false alarm costs that one trace, and no compilation.
"""

import dataclasses
import functools
import math
import pickle
import sys
import sysconfig
import types
import zlib
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_WRITTEN_BY_DATACLASS = {"__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__"}
_INDIRECT = {"globals", "eval", "environ", "getenv", "open", "load", "loadtxt", "read_csv"}
_MAX_BYTES = 2**23  # of a model's own data, beyond which tracing is quicker than the checksum


class Snapshot(pickle.Pickler):
    """Of `roots`, their methods, and the globals and enclosed variables that those name.

    Pickle walks the objects, and its output is only summed. Installed packages are taken as
    constant, apart from `packages`.

    Attributes:
        numbers: the checksum of the numbers, arrays and frames that the roots' own functions name.
        helpers: the checksum of everything else.
        complete: False if something could not be read, so that a change may go unseen.
        functions: the user's functions that were reached.
        has_user_code: whether any function or class of the user was reached.
    """

    def __init__(self, roots: Collection, packages: Collection[str] = ()) -> None:
        self._sum = checksum = _Checksum()
        super().__init__(checksum, protocol=5)
        self.complete, self.has_user_code, self.functions = True, False, list[Any]()
        self._packages, self._numbers = packages, list[Any]()
        self._alive = list[Any]()  # so that no other object can take one of the recorded ids
        classes = (base for root in roots if isinstance(root, type) for base in root.__mro__)
        members = [m for cls in classes if self._is_users(cls) for m in vars(cls).values()]
        self._own = {id(function) for function in (*roots, *members)}
        self.helpers = self._checksum(roots, math.inf)
        self.numbers = self._checksum(self._numbers, _MAX_BYTES)
        self.clear_memo()

    def matches(self, other: "Snapshot") -> bool:
        """Whether nothing can have changed between the two."""
        same = (self.helpers, self.numbers) == (other.helpers, other.numbers)
        return same and self.complete and other.complete

    def reducer_override(self, value: Any) -> Any:
        """What stands for an object: `int(id)`, with the object's contents as its state."""
        if value is int:
            return NotImplemented
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type | types.ModuleType):
            return self._by_id(value, self._members(value) if self._is_users(value) else None)
        if isinstance(value, jax.core.Tracer):
            self.complete = False
            return int, (id(value),)
        if isinstance(value, jax.Array):  # it cannot change, and may be on another device
            return self._by_id(value)
        if isinstance(value, property):
            return int, (), [value.fget]
        if isinstance(value, staticmethod | classmethod | types.MethodType):
            return int, (), [value.__func__, getattr(value, "__self__", None)]
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):  # as by `jit`
            return self._by_id(value, [value.__wrapped__])
        try:
            reduced = value.__reduce_ex__(5)
        except Exception:  # such as a lock, or an open file
            self.complete = False
            return self._by_id(value, [getattr(value, "__dict__", None)])
        if isinstance(reduced, str):
            return self._by_id(value)
        return int, (), [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]

    def _checksum(self, value: Any, max_bytes: float) -> int:
        self._sum.value, self._sum.room = 0, max_bytes
        try:
            self.dump(value)
        except Exception:  # it is too large, too deep, or cannot be pickled
            self.complete = False
        return self._sum.value

    def _by_id(self, value: Any, contents: Any = None) -> tuple:
        self._alive.append(value)
        return int, (id(value),), contents

    def _function(self, function: types.FunctionType) -> tuple:
        """An installed function is searched only for the user's functions that it encloses."""
        if not self._is_users(function):
            return self._by_id(function.__code__, [v for v in enclosed(function) if callable(v)])
        self.has_user_code = True
        self.functions.append(function)
        self.complete &= _INDIRECT.isdisjoint(_names(function.__code__))
        values = [*enclosed(function), *named_globals(function), vars(function)]
        if id(function) in self._own:
            self._numbers += [value for value in values if _is_data(value)]
            values = [None if _is_data(value) else value for value in values]
        return self._by_id(function.__code__, values)

    def _members(self, owner: Any) -> list:
        self.has_user_code = True
        generated = _WRITTEN_BY_DATACLASS if dataclasses.is_dataclass(owner) else ()
        members = [
            (name, value)
            for name, value in vars(owner).items()
            if not name.startswith(("__", "_abc_"))
            or (isinstance(value, types.FunctionType) and name not in generated)
        ]
        return [members, getattr(owner, "__bases__", None)]

    def _is_users(self, value: Any) -> bool:
        if isinstance(value, types.FunctionType):  # `__module__` may be that of what it wraps
            module = value.__globals__.get("__name__")
        else:
            module = value.__module__ if isinstance(value, type) else value.__name__
        package = str(module).partition(".")[0]
        return package != "xmcjax" and (package in self._packages or not _is_installed(package))


class _Checksum:
    """A file that keeps only the checksum of what is written to it."""

    value, room = 0, math.inf

    def write(self, data: Any) -> None:
        data = data.raw() if isinstance(data, pickle.PickleBuffer) else data
        self.room -= len(data)
        if self.room < 0:
            raise OverflowError
        self.value = zlib.crc32(data, self.value)


def enclosed(function: types.FunctionType) -> list[Any]:
    """A function's default arguments, and the variables that it encloses."""
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # it is yet to be assigned
            values.append(None)
    return values


def named_globals(function: types.FunctionType) -> list[Any]:
    """The globals that a function reads and the modules that it imports.

    Its code lists them among the names of attributes, so their namesakes come too.
    """
    spaces, names = (function.__globals__, sys.modules), _names(function.__code__)
    return [space[name] for space in spaces for name in names if name in space]


def _is_data(value: Any) -> bool:
    plain = isinstance(value, int | float | str | np.generic | np.ndarray | jax.Array)
    return plain or hasattr(type(value), "to_numpy")


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*inner)))


@functools.cache
def _is_installed(package: str) -> bool:
    if package == "__main__" or package in sys.stdlib_module_names:
        return package != "__main__"
    return (getattr(sys.modules.get(package), "__file__", None) or "").startswith(_INSTALLED)
