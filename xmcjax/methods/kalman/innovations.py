"""The prediction error decomposition: each observation against the values before it.

The filter's innovations are those given δ, the wide part of the start. Adding them one at a time to
δ's least-squares problem gives the recursive residuals of Brown, Durbin and Evans (1975).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.filtering import forward
from xmcjax.methods.kalman.start import rank_tolerance
from xmcjax.methods.kalman.system import System
from xmcjax.methods.linalg import diagonal


class Innovations(NamedTuple):
    """An element of y[t] is predicted from y[:t], and from the elements before it in y[t]."""

    standardised: Array  # (T, dy); NaN where y is missing, or its variance is zero or infinite
    log_terms: Array  # log p(y[t] | y[:t]); if their sum is not finite, each is that sum


def innovations(system: System, y: Array, *, parallel: bool = False) -> Innovations:
    """Of a series `(T, dy)`. A value that determines a diffuse element adds its diffuse term."""
    run = forward(system, y, parallel=parallel)
    rows = run.whitened.reshape(y.size, -1)
    _, found = jax.lax.scan(_absorb, run.start.prior, rows)
    errors, log_ratios, diffuse = (part.reshape(y.shape) for part in found)
    terms = -0.5 * (run.gains.log_det + jnp.sum(errors**2 + log_ratios, axis=1))
    total, used = run.log_likelihood[0], diagonal(run.gains.whitener) != 0
    return Innovations(
        jnp.where(used & ~diffuse, errors, jnp.nan), jnp.where(jnp.isfinite(total), terms, total)
    )


def undetermined(system: System, y: Array) -> Array:
    """`(T + 1, dx)`: the diffuse elements without which y[:t] would determine all the others."""
    run = forward(system, y)

    def step(top: Array, rows: Array) -> tuple[Array, Array]:
        return (jax.lax.scan(_absorb, top, rows)[0],) * 2

    tops = jnp.concatenate(
        [run.start.prior[None], jax.lax.scan(step, run.start.prior, run.whitened)[1]]
    )
    return diagonal(tops[..., :-1]) == 0


def _absorb(top: Array, row: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    """Rotate a row into the triangle, by Givens's rotations, which unlike QR bear an empty pivot.

    Gives the residual, the log of the factor by which δ widens its variance, and whether the row
    filled an empty pivot.
    """
    floors = rank_tolerance(top) * jnp.abs(jnp.vstack([top, row[None]])).max(0)[:-1]

    def rotate(row: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        j, upper, floor = inputs
        empty = upper[j] == 0
        fills = empty & (jnp.abs(row[j]) > floor)
        pivot, lead = jnp.where(empty, 1.0, upper[j]), jnp.where(fills, row[j], 1.0)
        ratio = jnp.where(empty, 0.0, row[j] / pivot)
        cos = jnp.where(fills, 0.0, 1 / jnp.hypot(1.0, ratio))
        sin = jnp.where(fills, jnp.sign(lead), ratio * cos)
        rest = jnp.where(jnp.arange(len(row)) > j, cos * row - sin * upper, 0.0)
        log_ratio = jnp.log1p(ratio**2) + 2 * jnp.log(jnp.abs(lead))
        return rest, (cos * upper + sin * row, log_ratio, fills)

    rest, (top, log_ratios, fills) = jax.lax.scan(rotate, row, (jnp.arange(len(top)), top, floors))
    return top, (rest[-1], log_ratios.sum(), fills.any())
