"""Scaling and least squares that survive heavy tails, constants and collinearity in float32.

Throughout `learning`, samples are laid out as `(features, rows)`: with few features, a CPU
vectorises only along the rows.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from xmcjax.runtime.records import Record

_QUANTILE_ROWS = 512
_WIDE = 64  # covariates, from which a quicker solve repays its compilation


def compress(values: Array) -> Array:
    """Close to the identity within ±2, and logarithmic beyond."""
    return 2 * arcsinh(values / 2)


def arcsinh(values: Array) -> Array:
    """With one logarithm; XLA's own costs several times as much, for precision near 0."""
    size = jnp.minimum(jnp.abs(values), 1e18)
    return jnp.sign(values) * jnp.log(size + jnp.sqrt(1 + size**2))


def apply_blocks(matrix: Array, blocks: Sequence[Array]) -> Array:
    """`matrix @ concatenate(blocks)`. A block of one column is multiplied only once."""
    ends = itertools.accumulate(len(block) for block in blocks)
    total = jnp.zeros((len(matrix), 1), matrix.dtype)
    for block, end in zip(blocks, ends, strict=True):
        part = matrix[:, end - len(block) : end]
        total = total + (part * block if len(block) == 1 else part @ block)
    return total


class Scaler(Record):
    """Centres and scales each feature; a constant one becomes 0."""

    centre: Any
    inverse_scale: Any

    def __call__(self, values: Any) -> Any:
        return (values - self.centre[:, None]) * self.inverse_scale[:, None]


def fit_scaler(values: Array, robust: bool) -> Scaler:
    """Means and standard deviations; if `robust`, after clipping far beyond the 1% quantiles."""
    origin = values[:, :1]
    deviations = values - origin
    if robust:
        origin, limit = _median_and_limit(values)
        deviations = jnp.clip(values - origin, -limit, limit)
    mean = deviations.mean(axis=1, keepdims=True)
    return Scaler((origin + mean)[:, 0], _inverse(_rms(deviations - mean)))


class Regression(Record):
    """target = intercept + coefficients (covariates − centre) + mix z, with z white.

    `mix` is lower triangular. An element that the covariates and the earlier elements fix
    exactly is not `free`, and its z is 0.
    """

    centre: Array
    coefficients: Array
    intercept: Array
    mix: Array
    unmix: Array

    @property
    def free(self) -> Array:
        return self.mix.diagonal(axis1=-2, axis2=-1) > 0

    @property
    def log_scale(self) -> Array:
        """The log of the Jacobian from z to the free elements."""
        return jnp.sum(jnp.log(jnp.where(self.free, jnp.diagonal(self.mix), 1.0)))

    def mean(self, *covariates: Array) -> Array:
        ends = itertools.accumulate(len(block) for block in covariates)
        centred = [
            block - self.centre[end - len(block) : end, None]
            for block, end in zip(covariates, ends, strict=True)
        ]
        return self.intercept[:, None] + apply_blocks(self.coefficients, centred)

    def whiten(self, target: Array, *covariates: Array) -> Array:
        return apply_blocks(self.unmix, [target - self.mean(*covariates)])

    def colour(self, z: Array, *covariates: Array) -> Array:
        return self.mean(*covariates) + apply_blocks(self.mix, [z])


def fit_regression(
    target: Array, covariates: Array, *, robust: bool, full_covariance: bool = True
) -> Regression:
    """Least squares of `target` `(d, N)` on `covariates` `(p, N)`.

    If `robust`, rows with residuals far beyond the 1% quantiles are weighted down, which leaves
    Gaussian data alone.
    """
    scaler, design = scale_design(covariates)
    gram, shifted = design @ design.T / design.shape[1], target - target[:, :1]
    solve = functools.partial(_solve_whitened, shifted, design, gram, robust)
    if not robust and len(design) == 1:
        solution, weights = shifted.mean(axis=1, keepdims=True), design
    elif robust or len(design) < _WIDE:
        solution, weights = solve()
    else:
        inverse, accurate = _invert_gram(gram)
        directly = functools.partial(_solve_directly, shifted, design, inverse)
        solution, weights = jax.lax.cond(accurate, directly, solve)
    rounding = 2 * jnp.finfo(target.dtype).eps * _rms(target * jnp.sqrt(weights))
    residuals = (shifted - solution @ design) * jnp.sqrt(weights)
    mix, unmix = _factor(residuals, rounding, full_covariance)
    coefficients = solution[:, 1:] * scaler.inverse_scale[None]
    return Regression(scaler.centre, coefficients, target[:, 0] + solution[:, 0], mix, unmix)


def scale_design(covariates: Array) -> tuple[Scaler, Array]:
    """A scaler, and a constant above the scaled covariates."""
    scaler, size = fit_scaler(covariates, robust=False), covariates.shape[1]
    return scaler, jnp.concatenate([jnp.ones((1, size), covariates.dtype), scaler(covariates)])


def _solve_whitened(target: Array, design: Array, gram: Array, robust: bool) -> tuple[Array, Array]:
    """The coefficients and the rows' weights.

    A diffuse start makes covariates collinear beyond what float32 normal equations resolve.
    Whitening first, and refitting the residuals, recovers the precision of a QR solve.
    """
    whitener = inverse_root(gram)
    white = whitener @ design
    plain_root = None if robust else inverse_root(white @ white.T / white.shape[1], cut=True)

    def refine(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        solution, weights = carry
        root = plain_root
        if root is None:
            root = inverse_root((white * weights) @ white.T / weights.sum(), cut=True)
        gradient = ((target - solution @ design) * weights) @ white.T / weights.sum()
        solution = solution + gradient @ root.T @ root @ whitener
        return solution, _row_weights(target - solution @ design) if robust else weights

    start = jnp.zeros((len(target), len(design)), target.dtype), jnp.ones_like(design[:1])
    return jax.lax.fori_loop(0, 3 if robust else 2, refine, start)


def _solve_directly(target: Array, design: Array, inverse: Array) -> tuple[Array, Array]:
    """The normal equations and one refit of their residuals, in about half of the products."""
    solution = target @ design.T @ inverse / design.shape[1]
    solution += (target - solution @ design) @ design.T @ inverse / design.shape[1]
    return solution, jnp.ones_like(design[:1])


def _invert_gram(gram: Array) -> tuple[Array, Array]:
    """The inverse, and whether no covariate is nearly a combination of the others."""
    constant = jnp.diagonal(gram) == 0
    factor = jnp.linalg.cholesky(gram + jnp.diag(constant.astype(gram.dtype)))
    inverse = cho_solve((factor, True), jnp.eye(len(gram), dtype=gram.dtype))
    # The diagonal holds the variance inflation factors, and is NaN if the factorisation failed.
    return inverse, jnp.all(jnp.diagonal(inverse) * jnp.finfo(gram.dtype).eps < 1e-4)


def _factor(residuals: Array, rounding: Array, full: bool) -> tuple[Array, Array]:
    """A Cholesky factor and its inverse by Gram–Schmidt, which resolves exact dependence."""
    size, scale = len(residuals), _rms(residuals)
    floor = rounding + 100 * jnp.finfo(residuals.dtype).eps * scale
    if not full or size <= 1:
        scale = jnp.where(scale > floor, scale, 0.0)
        return jnp.diag(scale), jnp.diag(_inverse(scale))

    def eliminate(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, mix, unmix = carry
        scale = _rms(rest[i])
        inverse = _inverse(jnp.where(scale > floor[i], scale, 0.0))
        z, row = rest[i] * inverse, unmix[i] * inverse
        column = jnp.where(jnp.arange(size) >= i, rest @ z / len(z), 0.0)
        unmix = (unmix - jnp.outer(column * (jnp.arange(size) > i), row)).at[i].set(row)
        return rest - jnp.outer(column, z), mix.at[:, i].set(column), unmix

    identity = jnp.eye(size, dtype=residuals.dtype)
    return jax.lax.fori_loop(0, size, eliminate, (residuals, identity, identity))[1:]


def _row_weights(residuals: Array) -> Array:
    median, limit = _median_and_limit(residuals)
    excess = jnp.max(jnp.abs(residuals - median) / limit, axis=0, keepdims=True, initial=1.0)
    return 1 / excess**2


def _median_and_limit(values: Array) -> tuple[Array, Array]:
    """The median, and twice the distance to the farther 1% quantile (4.7 sd of a normal)."""
    sample = jnp.sort(values[:, :: max(1, values.shape[1] // _QUANTILE_ROWS)], axis=1)
    size = sample.shape[1]
    low, median, high = (sample[:, i, None] for i in (size // 100, size // 2, -1 - size // 100))
    limit = 2 * jnp.maximum(high - median, median - low)
    return median, jnp.where(limit > 0, limit, jnp.inf)


def inverse_root(gram: Array, cut: bool = False) -> Array:
    """A matrix that whitens. Directions that hold only rounding get a ridge, or are `cut`."""
    values, vectors = jnp.linalg.eigh(gram)
    ridge = 10 * jnp.finfo(gram.dtype).eps * values[-1]
    kept = (values > 3 * len(gram) * ridge) | (not cut)
    return vectors.T * (kept / jnp.sqrt(jnp.maximum(values, 0) + ridge))[:, None]


def _rms(values: Array) -> Array:
    """Scaled by the largest value, so that squares neither overflow nor vanish."""
    largest = jnp.max(jnp.abs(values), axis=-1, keepdims=True)
    return largest[..., 0] * jnp.sqrt(jnp.mean((values * _inverse(largest)) ** 2, axis=-1))


def _inverse(scale: Array) -> Array:
    return jnp.where(scale > 0, 1 / jnp.where(scale > 0, scale, 1.0), 0.0)
