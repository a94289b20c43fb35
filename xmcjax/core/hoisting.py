"""Move work that depends on the parameters alone out of a loop."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal, jaxpr_as_fun


def hoist(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function` for arguments like `examples`, with all that does not depend on them done now.

    A model builds its laws anew at each step, and XLA leaves that work inside a scan: a Cholesky
    factor, say, or the table of a stable density. Call this outside the scan, under `jit`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    varying, early, late = set(jaxpr.invars), [], []
    for equation in jaxpr.eqns:
        if equation.effects or not varying.isdisjoint(_variables(equation.invars)):
            varying.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    used = _variables([*(v for equation in late for v in equation.invars), *jaxpr.outvars])
    shared = [v for v in used if v not in varying and v not in jaxpr.constvars]

    def part(**changes: Any) -> Callable[..., Any]:
        unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        return jaxpr_as_fun(closed.replace(jaxpr=jaxpr.replace(debug_info=unnamed, **changes)))

    values = part(invars=[], eqns=early, outvars=shared)()
    rest = part(invars=[*shared, *jaxpr.invars], eqns=late)
    structure = jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(structure, rest(*values, *jax.tree.leaves(args)))


def _variables(atoms: Any) -> list:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))
