"""Kalman steps for batches of particles, with matrix axes first (see `rotations`).

A law is `x = mean + rootᵀ u` with u standard normal. Evidence about x is a set of rows [R, r],
standing for the function exp(−½‖Rx − r‖²): the paper's Ω is RᵀR and its λ is Rᵀr.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from xmcjax.methods.switching.rotations import (
    apply,
    as_matrix,
    eye,
    join,
    log_determinant,
    product,
    rotate_in,
    solve_transposed,
    transpose,
)


class Move(NamedTuple):
    """x[t] = offset + matrix x[t − 1] + rootᵀ u, where `root` is upper triangular."""

    offset: Array
    matrix: Array
    root: Array


class GaussianMixture(NamedTuple):
    """Weights `(*batch)`, means `(d, *batch)` and covariances `(d, d, *batch)`."""

    weight: Array
    mean: Array
    cov: Array


def predict(mean: Array, root: Array, move: Move) -> tuple[Array, Array, Array]:
    """The joint law of (x[t], x[t − 1]) from that of x[t − 1]; (6) and (7) of Nguyen et al.

    Returns its mean, its root `(m, 2m)` on the noise that x[t] reveals, and the root `(m, m)` of
    what then remains unknown of x[t − 1].
    """
    top = join(move.root, jnp.zeros_like(move.root))
    upper, rest = rotate_in(top, join(product(root, transpose(move.matrix)), root))
    moved = move.offset + apply(move.matrix, mean)
    return join(moved[None], mean[None])[0], as_matrix(upper), rest


def weigh(mean: Array, root: Array, evidence: Array) -> tuple[Array, list[Array]]:
    """The log of the evidence's expectation under a law; (10) and Lemma 3 of Nguyen et al.

    The evidence concerns the first m elements of the law. Also returns rows [U, v] such that
    U u − v is standard normal given the evidence.
    """
    m = len(root)
    rows = product(evidence[:, :m], join(transpose(root[:, :m]), -mean[:m, None]))
    rows += evidence[:, m:] * eye(m + 1, m + 1, rows)[m:]
    upper, left = rotate_in(eye(m, m + 1, rows), rows, regular=True)
    return -0.5 * product(transpose(left), left)[0, 0] - log_determinant(upper), upper


def condition(mean: Array, root: Array, upper: list[Array]) -> tuple[Array, Array]:
    """The mean and root of a law, given the evidence from which `weigh` made `upper`."""
    root = solve_transposed(upper, root)
    return mean + apply(transpose(root), jnp.stack([row[-1] for row in upper])), root


def move_back(evidence: Array, move: Move) -> tuple[Array, Array, list[Array]]:
    """Turn evidence about x[t] into m rows about x[t − 1]; Lemma 2 of Nguyen et al.

    Also returns the log of the constant factor that this sheds, and rows [U, W, v] such that
    U u + W x[t − 1] − v is standard normal given the evidence, for the move's noise u.
    """
    m = len(move.root)
    rows = product(evidence[:, :m], join(transpose(move.root), move.matrix, -move.offset[:, None]))
    rows += evidence[:, m:] * eye(2 * m + 1, 2 * m + 1, rows)[2 * m :]
    top = eye(2 * m, 2 * m + 1, rows).at[m:].set(0.0)
    upper, left = rotate_in(top, rows)
    log_factor = -0.5 * jnp.sum(left[:, 0] ** 2, axis=0) - log_determinant(upper[:m])
    return as_matrix(upper[m:]), log_factor, upper[:m]


def pool(parts: GaussianMixture, axis: int) -> GaussianMixture:
    """Total weight, mean and covariance along a (negative) batch axis; zeros where no weight is."""
    total = parts.weight.sum(axis, keepdims=True)
    share = parts.weight / jnp.where(total > 0, total, 1.0)
    mean = jnp.sum(share[None] * parts.mean, axis, keepdims=True)
    gap = parts.mean - mean
    cov = jnp.sum(share[None, None] * (parts.cov + gap[:, None] * gap[None]), axis)
    return GaussianMixture(total.squeeze(axis), mean.squeeze(axis), cov)
