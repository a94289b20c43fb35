"""Square-root algebra on very many very small matrices.

Matrix axes come first and batch axes last, so that every operation is elementwise over the batch.
Batched LAPACK calls, one a matrix, are a hundred times slower at these sizes. Nothing here squares
a factor or inverts a covariance, which keeps float32 usable and singular noise harmless.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.runtime import devices

_MAX_UNROLLED = 4  # rotations; beyond this a loop compiles much faster and runs as fast


def product(a: Array, b: Array) -> Array:
    """The product of `a` `(n, k, *batch)` and `b` `(k, l, *batch)`."""
    if len(b) > 4 or not devices.on_cpu():
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    # Only written out does the sum fuse, on a CPU, with the operations around it.
    return functools.reduce(operator.add, (a[:, k, None] * b[None, k] for k in range(len(b))))


def apply(a: Array, x: Array) -> Array:
    """The product of `a` `(n, k, *batch)` and the vector `x` `(k, *batch)`."""
    return product(a, x[:, None])[:, 0]


def transpose(a: Array) -> Array:
    return jnp.swapaxes(a, 0, 1)


def join(*blocks: Array) -> Array:
    """Matrices side by side, with their batches broadcast."""
    batch = jnp.broadcast_shapes(*(block.shape[2:] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(b, (*b.shape[:2], *batch)) for b in blocks], axis=1)


def eye(rows: int, columns: int, like: Array) -> Array:
    """An identity matrix that broadcasts against the batch of the matrix `like`."""
    return jnp.eye(rows, columns, dtype=like.dtype).reshape(rows, columns, *[1] * (like.ndim - 2))


def rotate_in(top: Array, rows: Array, *, regular: bool = False) -> tuple[list[Array], Array]:
    """Zero the first `k` columns of `rows` against the upper triangular `top` `(k, l, *batch)`.

    These are the Givens rotations of a QR update: they keep topᵀtop + rowsᵀrows. Returns the new
    rows of `top`, each from its diagonal on, and the last `l − k` columns of `rows`. `regular`
    promises that the diagonal of `top` has no zero.
    """

    def absorb(upper: list[Array], row: Array) -> tuple[list[Array], Array]:
        rotated = []
        for pivot in upper:
            a, b = pivot[:1], row[:1]
            if not regular:
                a = jnp.where(a**2 + b**2 < jnp.finfo(b.dtype).tiny, 1.0, a)
            scale = jax.lax.rsqrt(a**2 + b**2)
            cos, sin = a * scale, b * scale
            rotated.append(cos * pivot + sin * row)
            row = cos * row[1:] - sin * pivot[1:]
        return rotated, row

    upper = [row[k:] for k, row in enumerate(top)]
    if len(top) * len(rows) > _MAX_UNROLLED:
        batch = jnp.broadcast_shapes(top.shape[2:], rows.shape[2:])
        return jax.lax.scan(absorb, [jnp.broadcast_to(u, (len(u), *batch)) for u in upper], rows)
    left = []
    for row in rows:
        upper, row = absorb(upper, row)
        left.append(row)
    return upper, jnp.stack(left)


def as_matrix(upper: list[Array]) -> Array:
    """The triangular matrix whose rows, each from its diagonal on, are `upper`."""
    pads = ([(k, 0)] + [(0, 0)] * (row.ndim - 1) for k, row in enumerate(upper))
    return jnp.stack([jnp.pad(row, pad) for row, pad in zip(upper, pads, strict=True)])


def solve_transposed(upper: list[Array], b: Array) -> Array:
    """U⁻ᵀ b, where U is the leading square of the triangular rows `upper`."""
    solved = []
    for row in upper:
        solved.append(b[0] / row[:1])
        b = b[1:] - row[1 : len(b), None] * solved[-1][None]
    return jnp.stack(solved)


def log_determinant(upper: list[Array]) -> Array:
    """log det U for triangular rows with a positive diagonal."""
    return functools.reduce(operator.add, (jnp.log(row[0]) for row in upper))
