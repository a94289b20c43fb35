"""Evaluating a learned density for many particles or chains as the rows of one call.

`vmap` puts its axis first, and a CPU vectorises only along the last. With a few elements there, the
density and its gradient take over ten times as long.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from xmcjax.densities.density import Density, Given
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import unfused

_Rows = tuple[Given, Array]  # with the values


@jax.custom_jvp
def log_prob(density: Density, observed: Array | None, rows: _Rows) -> Array:
    """`density.log_prob`, which is differentiable in the rows alone."""
    return _folded(_plain)(density, observed, rows)


def terms(density: Density, observed: Array | None, rows: _Rows) -> Array:
    """`density.terms`."""
    return _folded(_plain_terms)(density, observed, rows)


@functools.partial(log_prob.defjvp, symbolic_zeros=True)
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, slopes = _with_slopes(*primals)
    change = jnp.zeros_like(value)
    for slope, tangent in zip(*map(jax.tree.leaves, (slopes, _real(tangents[2]))), strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += jnp.sum(slope * tangent, axis=range(slope.ndim - 1))
    return value, change


@jax.custom_jvp
def _with_slopes(density: Density, observed: Array | None, rows: _Rows) -> tuple[Array, _Rows]:
    return _folded(_plain_with_slopes)(density, observed, rows)


# JAX cannot transpose a folded function, so higher derivatives go without.
_with_slopes.defjvp(lambda primals, tangents: jax.jvp(_plain_with_slopes, primals, tangents))


@full_precision  # here, since the rules for `vmap` and `grad` run outside their caller
def _plain(density: Density, observed: Array | None, rows: _Rows) -> Array:
    return density.log_prob(*rows, observed)


@full_precision
def _plain_terms(density: Density, observed: Array | None, rows: _Rows) -> Array:
    return density.terms(*rows, observed)


def _plain_with_slopes(density: Density, observed: Array | None, rows: _Rows) -> tuple:
    def of(real: _Rows) -> Array:
        return _plain(density, observed, (real[0]._replace(t=rows[0].t), real[1]))

    value, pull_back = jax.vjp(of, _real(rows))
    return value, pull_back(jnp.ones_like(value))[0]


def _real(rows: _Rows) -> _Rows:
    return rows[0]._replace(t=None), rows[1]  # type: ignore[arg-type]


@functools.cache
def _folded(plain: Callable) -> Callable:
    plain = jax.jit(plain)  # so that it is traced once for each shape

    def function(density: Density, *rest: Any) -> Any:
        return unfused(lambda: plain(density, *rest), density.unit[0])

    folded = custom_vmap(function)

    @folded.def_vmap
    def over_batch(count: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        *shared, (given, value) = arguments
        states_vary = batched[2][0].x
        if any(jax.tree.leaves(batched[:2])) or not states_vary or batched[2][0].t:
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
            result = jax.vmap(function, axes)(*arguments)
        else:
            fold = functools.partial(_fold, count)
            own, values = jax.tree.map(fold, _real((given, value)), _real(batched[2]))
            result = folded(*shared, (own._replace(t=given.t), values))
            result = jax.tree.map(functools.partial(_unfold, count), result)
        return result, jax.tree.map(lambda _: True, result)

    return folded


def _fold(count: int, rows: Array, mapped: bool) -> Array:
    rows = jnp.moveaxis(rows if mapped else jnp.broadcast_to(rows, (count, *rows.shape)), 0, -2)
    return jax.lax.collapse(rows, rows.ndim - 2)


def _unfold(count: int, rows: Array) -> Array:
    return jnp.moveaxis(rows.reshape(*rows.shape[:-1], count, rows.shape[-1] // count), -2, 0)
