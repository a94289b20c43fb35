"""What a function computes, as a hash of its traced program that is the same in every process."""

import hashlib
import random
import re
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from xmcjax.runtime.snapshot import Snapshot, enclosed, named_globals

# Parameters of an operation that only name it, or say where it runs.
_INCIDENTAL = re.compile("^name$|sharding|mesh|layouts")


class Fingerprint(NamedTuple):
    """Of one trace.

    Attributes:
        program: the hash of the operations and constants on which the result depends.
        callbacks: the Python functions that it calls when it runs, which a trace cannot see into.
        result: the shapes and types that it returns.
        drew: whether NumPy's or Python's own random generator was used during the trace.
    """

    program: str
    callbacks: tuple = ()
    result: Any = None
    drew: bool = False

    def matches(self, other: "Fingerprint") -> bool:
        """Whether a program that was compiled from one computes the other, in this process."""
        if self.program != other.program or not self.callbacks:
            return self.program == other.program
        # Both read today's globals when they run, so only their code and what they enclose differ.
        first, second = (Snapshot(one.callbacks) for one in (self, other))
        return (first.helpers, first.numbers) == (second.helpers, second.numbers)

    def for_file(self) -> str:
        """The hash, with the callbacks' code and the floats and arrays that they name.

        Whole numbers and containers are left out, since they may count the calls.
        """
        if not self.callbacks:
            return self.program
        parts: list[Any] = [self.program]
        for function in Snapshot(self.callbacks).functions:
            values = (*enclosed(function), *named_globals(function))
            parts += [function.__code__, *(v for v in values if isinstance(v, float | np.ndarray))]
        return _Hasher().value(parts).hex()


def fingerprint(function: Callable[..., Any], *args: Any, afresh: bool = False) -> Fingerprint:
    """Trace `function(*args)`, whose arguments may be only shapes and types.

    JAX reuses its earlier trace of any inner function under `jit` or `scan`, whatever has become
    of the globals that it reads. With `afresh` those are traced again too, which is slower.
    """
    axes = [(object(), 1)] if afresh else None  # JAX keeps traces apart by their named axes
    trace = jax.make_jaxpr(lambda *a: function(*a), axis_env=axes, return_shape=True)
    generators, hasher = _generators(), _Hasher()
    with jax.default_matmul_precision("highest"):  # whatever the caller has set
        program, result = trace(*args)
    digest = hasher.value(program).hex()
    return Fingerprint(digest, tuple(hasher.callbacks), result, _generators() != generators)


class _Hasher:
    """Each variable's hash is that of its operation and its inputs, so their order is no matter."""

    def __init__(self) -> None:
        self.callbacks: list[Any] = []
        self._programs: dict[int, bytes] = {}  # by id, since JAX shares the inner ones

    def value(self, value: Any) -> bytes:
        if hasattr(value, "eqns"):
            if id(value) not in self._programs:
                self._programs[id(value)] = self._program(value)
            return self._programs[id(value)]
        if isinstance(value, tuple | list):
            return _hash(*map(self.value, value))
        if isinstance(value, types.CodeType):
            return _hash(value.co_code, self.value((value.co_names, value.co_consts)))
        if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            value = np.asarray(jax.random.key_data(value) if is_key else value)
        if isinstance(value, np.ndarray):
            return _hash(f"{value.dtype}{value.shape}".encode(), value.tobytes())
        if isinstance(value, frozenset):
            return _hash(*sorted(map(self.value, value)))
        if callable(value) or hasattr(value, "call_wrapped"):  # such as a rule for derivatives
            return getattr(value, "__name__", type(value).__name__).encode()
        return re.sub(r" at 0x\w+", "", repr(value)).encode()

    def _program(self, closed: Any) -> bytes:
        program = getattr(closed, "jaxpr", closed)
        inputs = enumerate((*program.invars, *program.constvars))
        hashes = {variable: f"{i} {variable.aval.dtype}".encode() for i, variable in inputs}
        constants = map(self.value, getattr(closed, "consts", ()))
        hashes.update(zip(program.constvars, constants, strict=False))

        def read(atom: Any) -> bytes:
            if isinstance(atom, Literal):
                return self.value(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
            return hashes[atom]

        for equation in program.eqns:
            options = sorted(p for p in equation.params.items() if not _INCIDENTAL.search(p[0]))
            operation = equation.primitive.name.encode(), self.value(options)
            whole = _hash(*operation, *map(read, equation.invars))
            hashes.update((out, whole + b"%d" % i) for i, out in enumerate(equation.outvars))
            if "callback" in equation.params and equation.outvars:
                self.callbacks.append(equation.params["callback"])
        return _hash(*map(read, program.outvars))


def _generators() -> tuple:
    state: Any = np.random.get_state()
    return state[1].tobytes(), state[2:], random.getstate()


def _hash(*parts: bytes) -> bytes:
    return hashlib.sha256(b",".join(parts)).digest()[:16]


class Watch:
    """Tells whether traced functions still compute what they did, and seldom has to trace them.

    Args:
        snapshot: takes one of all that the functions can reach.
        trace: gives their fingerprints by name, and takes `afresh` as `fingerprint` does.
    """

    def __init__(
        self, snapshot: Callable[[], Snapshot], trace: Callable[[bool], dict[str, Fingerprint]]
    ) -> None:
        self._snapshot, self._trace = snapshot, trace
        self.fingerprints = trace(False)
        self._seen = snapshot()  # after the trace, in which the code may count its calls

    def has_changed(self) -> bool:
        """If so, the programs that were compiled from the functions must not be used again."""
        if (now := self._snapshot()).matches(self._seen):
            return False
        found = self._trace(False)
        if now.helpers != self._seen.helpers and not _all_match(found, self._trace(True)):
            # JAX holds an outdated trace of a helper under `jit` or `scan`, and would put it in
            # the next program. It has no way to forget that one alone.
            jax.clear_caches()
            return True
        if not _all_match(found, self.fingerprints):
            return True
        self._seen = self._snapshot()
        return False


def _all_match(first: dict[str, Fingerprint], second: dict[str, Fingerprint]) -> bool:
    return first.keys() == second.keys() and all(first[n].matches(second[n]) for n in first)
