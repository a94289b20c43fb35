"""Where a derivative can be trusted, how to refuse one, and how to take one in little memory."""

import enum
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal, jaxprs_in_params

from xmcjax.runtime.arrays import is_concrete

_COMPARISONS = {"lt", "le", "gt", "ge"}
_STEPS = {"floor", "ceil", "round", "sign", "argmax", "argmin", "pure_callback", "io_callback"}
_MAX_LENGTH = 32  # of each level of a checkpointed scan


class Dependence(enum.Flag):
    """How a value of a simulator depends on its key, and on what is differentiated."""

    NONE = 0
    RANDOM = enum.auto()
    VARIES = enum.auto()
    BRANCHES = enum.auto()  # on a comparison of a random value that varies; it may be continuous
    JUMPS = enum.auto()  # as a count does, so that its derivative misses the change of its mean


def refuse_derivative(message: str, *trees: Any) -> None:
    """Raise `TypeError` if a leaf is being differentiated, now or by a `grad` around a `jit`."""

    @jax.custom_jvp
    def identity(*leaves: Any) -> tuple:
        return leaves

    def refuse(primals: tuple, tangents: tuple) -> tuple:
        if any(type(tangent) is not SymbolicZero for tangent in tangents):
            raise TypeError(message)
        return primals, tangents

    identity.defjvp(refuse, symbolic_zeros=True)
    if traced := [leaf for leaf in jax.tree.leaves(trees) if not is_concrete(leaf)]:
        identity(*traced)


def dependence(function: Callable, arguments: Sequence, kinds: Sequence) -> Dependence:
    """That of any result of a function, from a `Dependence` for each leaf of its arguments."""
    return _union(_follow(jax.make_jaxpr(function)(*arguments).jaxpr, list(kinds)))


def _union(kinds: Sequence[Dependence]) -> Dependence:
    return functools.reduce(operator.or_, kinds, Dependence.NONE)


def _follow(program: Any, given: list[Dependence]) -> list[Dependence]:
    kinds = dict(zip(program.invars, given, strict=True))

    def read(atom: Any) -> Dependence:
        return Dependence.NONE if isinstance(atom, Literal) else kinds.get(atom, Dependence.NONE)

    for equation in program.eqns:
        found = _through(equation, [read(atom) for atom in equation.invars])
        kinds.update(zip(equation.outvars, found, strict=True))
    return [read(atom) for atom in program.outvars]


def _through(equation: Any, given: list[Dependence]) -> list[Dependence]:
    name, settings, whole = equation.primitive.name, equation.params, _union(given)
    inner = list(jaxprs_in_params(settings))
    if name == "scan":  # whose parameters differ between versions of JAX
        count = _num_unstacked(equation.outvars, inner[0].outvars)
        first = _num_unstacked(equation.invars, inner[0].invars) - count
        return _loop(inner[0], given, first, count)
    if name == "while":
        tested, given = given[: settings["cond_nconsts"]], given[settings["cond_nconsts"] :]
        count = len(equation.outvars)
        found = _loop(settings["body_jaxpr"].jaxpr, given, len(given) - count, count)
        (ends,) = _follow(settings["cond_jaxpr"].jaxpr, tested + found)
        return [kind | ends | _jump_if(Dependence.BRANCHES in ends) for kind in found]
    if name == "cond":
        branches = (_follow(branch, given[1:]) for branch in inner)
        return [_union([given[0], *kinds]) for kinds in zip(*branches, strict=True)]
    is_declared = name.startswith(("custom_jvp", "custom_vjp"))  # it has a derivative of its own
    if len(inner) == 1 and not is_declared and len(inner[0].invars) == len(given):
        return _follow(inner[0], given)
    if Dependence.VARIES in whole:
        is_real = [
            jnp.issubdtype(a.aval.dtype, jnp.floating) for a in equation.invars + equation.outvars
        ]
        truncates = name == "convert_element_type" and is_real == [True, False]
        # A draw against a threshold that varies, as in `uniform < p`.
        is_trial = name in _COMPARISONS and Dependence.RANDOM in given
        whole |= _jump_if(name in _STEPS or truncates or is_trial)
        if name in _COMPARISONS and Dependence.RANDOM in whole:
            whole |= Dependence.BRANCHES
    return [whole] * len(equation.outvars)


def _num_unstacked(outer: list, inner: list) -> int:
    """How many of a scan's values have no more axes than in its body."""
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _jump_if(condition: bool) -> Dependence:
    return Dependence.JUMPS if condition else Dependence.NONE


def _loop(body: Any, given: list[Dependence], first: int, count: int) -> list[Dependence]:
    """Repeat until the `count` carried values, which start at position `first`, gain nothing."""
    while True:
        found, before = _follow(body, given), given[first : first + count]
        after = list(map(operator.or_, before, found))
        if after == before:
            return after + found[count:]
        given = given[:first] + after + given[first + count :]


def checkpointed_scan(step: Callable, carry: Any, inputs: Any) -> tuple[Any, Any]:
    """The stacked outputs of `lax.scan`, with a gradient that holds O(log T) carries.

    Scans are nested, and each recomputes the one inside it (Griewank, 1992). The last input is
    repeated to fill them, so the final carry means nothing.
    """
    length = len(jax.tree.leaves(inputs)[0])
    depth = max(math.ceil(math.log(length, _MAX_LENGTH) - 1e-9), 1)
    inner = math.ceil(length ** (1 / depth))
    shape = (-(-length // inner ** (depth - 1)), *[inner] * (depth - 1))
    places = jnp.minimum(jnp.arange(math.prod(shape)), length - 1).reshape(shape)
    for _ in shape:
        step = functools.partial(jax.lax.scan, jax.checkpoint(step, prevent_cse=False))
    carry, outputs = step(carry, jax.tree.map(lambda a: jnp.asarray(a)[places], inputs))
    return carry, jax.tree.map(lambda a: a.reshape(places.size, *a.shape[depth:])[:length], outputs)
