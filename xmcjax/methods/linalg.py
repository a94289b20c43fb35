"""Factorisations that accept singular covariances, and products that are quick when small."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from xmcjax.runtime import devices

# Up to this size, plain arithmetic fuses into one kernel and beats a library call.
_UNROLLED = 3
# From this size, LAPACK is worth trying before the elimination that tolerates zero pivots.
_BLOCKED = 12
# From this size, OpenBLAS solves triangular systems on several threads.
_THREADED = 32


class Factor(NamedTuple):
    """A covariance's Cholesky factor and its inverse, both zero at the pivots that vanish."""

    lower: Array
    whitener: Array
    kept: Array

    @property
    def log_det(self) -> Array:
        """The log determinant of the covariance of the kept elements."""
        pivots = jnp.where(self.kept, diagonal(self.lower), 1.0)
        return 2 * jnp.log(pivots).sum(-1)


def tolerance(array: Array) -> float:
    """The share of a variance below which what remains of it is rounding error."""
    return float(jnp.finfo(array.dtype).eps) ** 0.85


def dot(*matrices: Array, unrolled: int = _UNROLLED) -> Array:
    """The product of matrices, with any leading axes. Short sums are written out, to be fused."""

    def pair(a: Array, b: Array) -> Array:
        rank = max(a.ndim, b.ndim)
        a, b = (jax.lax.expand_dims(m, range(rank - m.ndim)) for m in (a, b))
        if not 0 < a.shape[-1] <= unrolled:
            if not devices.on_cpu():  # XLA aborts if it fuses an associative scan into a product
                a, b = jax.lax.optimization_barrier((a, b))
            return jnp.matmul(a, b, precision="highest")
        terms = (a[..., i : i + 1] * b[..., i : i + 1, :] for i in range(a.shape[-1]))
        return functools.reduce(operator.add, terms)

    return functools.reduce(pair, matrices)


def sandwich(outer: Array, inner: Array) -> Array:
    """outer @ inner @ outer′."""
    return dot(outer, inner, outer.mT)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def diagonal(matrix: Array) -> Array:
    """The diagonal of square matrices, without the gather that `jnp.diagonal` may use."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0]
    return matrix.reshape(*matrix.shape[:-2], -1)[..., :: matrix.shape[-1] + 1]


def factorise(cov: Array, scale: Array | None = None) -> Factor:
    """Cholesky's factorisation of positive semi-definite matrices, with finite gradients.

    An element that the earlier ones determine is not kept. `scale` is the size of the terms that
    were summed to give each variance, which sets its rounding error.
    """
    scale = diagonal(cov) if scale is None else scale
    floor = tolerance(cov) * jax.lax.stop_gradient(scale)
    if cov.ndim > 2:
        return Factor(
            *jnp.vectorize(_eliminate, signature="(n,n),(n)->(n,n),(n,n),(n)")(cov, floor)
        )
    if len(cov) < _BLOCKED:
        return _eliminate(cov, floor)
    eye = jnp.eye(len(cov), dtype=cov.dtype)
    regular = jnp.all(diagonal(jnp.linalg.cholesky(jax.lax.stop_gradient(cov))) ** 2 > floor)

    def blocked() -> Factor:
        # Under vmap both branches run, and a NaN here would reach the gradient.
        lower = jnp.linalg.cholesky(jnp.where(regular, cov, eye))
        return Factor(lower, solve_triangular(lower, eye, lower=True), jnp.ones(len(cov), bool))

    return jax.lax.cond(regular, blocked, lambda: _eliminate(cov, floor))


def _eliminate(cov: Array, floor: Array) -> Factor:
    size = len(cov)
    if size == 1:
        vanishes = cov <= floor[None]
        root = jnp.sqrt(jnp.where(vanishes, 1.0, cov))
        lower, whitener = (jnp.where(vanishes, 0.0, a) for a in (root, 1 / root))
        return Factor(lower, whitener, ~vanishes[0])

    def pivot(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        vanishes = rest[j, j] <= floor[j]
        row = jnp.where(vanishes, 0.0, rest[j] / jnp.sqrt(jnp.where(vanishes, 1.0, rest[j, j])))
        return rest - row[:size, None] * row[None], (row, ~vanishes)

    both = jnp.concatenate([cov, jnp.eye(size, dtype=cov.dtype)], axis=1)
    found: Any = jax.lax.scan(pivot, both, jnp.arange(size), unroll=size <= _UNROLLED)
    rows, kept = found[1]
    return Factor(jnp.tril(rows[:, :size].T), jnp.tril(rows[:, size:]), kept)


def whiten(cov: Array) -> Array:
    """The inverse of the Cholesky factor of a positive definite matrix.

    On a CPU it works by halves: a larger LAPACK call wakes threads that then compete with XLA's.
    """
    if len(cov) <= _UNROLLED:
        return _eliminate(cov, jnp.full(len(cov), -jnp.inf)).whitener
    if len(cov) < _THREADED or not devices.on_cpu():
        lower = jax.lax.linalg.cholesky(cov, symmetrize_input=False)
        return solve_triangular(lower, jnp.eye(len(cov), dtype=cov.dtype), lower=True)
    half = len(cov) // 2
    first = whiten(cov[:half, :half])
    below = cov[half:, :half] @ first.T
    second = whiten(cov[half:, half:] - below @ below.T)
    return jnp.block([[first, jnp.zeros_like(below.T)], [-second @ below @ first, second]])


def triangularise(rows: Array, size: int) -> tuple[Array, Array]:
    """Reduce least-squares problems `[X, Y]`, with `size` columns in X, by QR.

    Returns `[R, Q′Y]` and the residual sum of squares of each column of Y.
    """
    if size > _UNROLLED:
        q, r = jnp.linalg.qr(rows[:, :size])
        fitted = q.T @ rows[:, size:]
        return jnp.hstack([r, fitted]), jnp.sum((rows[:, size:] - q @ fitted) ** 2, axis=0)
    top = []
    for j in range(size):  # modified Gram-Schmidt
        column, rows = rows[:, :1], rows[:, 1:]
        square = jnp.sum(column**2, keepdims=True)
        norm = jnp.sqrt(jnp.where(square == 0, 1.0, square))
        fitted = jnp.sum(column / norm * rows, axis=0, keepdims=True)
        rows = rows - column / norm * fitted
        top.append(jnp.hstack([jnp.zeros((1, j), rows.dtype), square / norm, fitted]))
    return jnp.vstack(top), jnp.sum(rows**2, axis=0)


def invert_upper(upper: Array) -> Array:
    if len(upper) == 1:
        return 1 / upper
    return solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))


def stationary_cov(matrix: Array, cov: Array) -> Array:
    """The P that solves P = F P F′ + Q, by doubling; not finite unless F is stable."""

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = carry
        return (dot(power, power), total + sandwich(power, total)), None

    # 2^length terms reach the stable root nearest to 1 that the precision can hold.
    length = jnp.finfo(cov.dtype).nmant + 6
    (power, total), _ = jax.lax.scan(double, (matrix, cov), length=length)
    return jnp.where(jnp.abs(power).max() < 0.5, symmetric(total), jnp.nan)
