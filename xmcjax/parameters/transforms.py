"""Maps from unconstrained coordinates onto the ranges that a field may take."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import biject_to, constraints

from xmcjax.methods.kalman import ranges

_COVARIANCES = (ranges.covariance, constraints.positive_definite, constraints.positive_semidefinite)


class Transform(NamedTuple):
    """A map onto some elements of a field. Both directions use flat vectors.

    `inverse` is not finite for values on the boundary of the range, or outside it.
    """

    positions: np.ndarray  # in the flattened field
    forward: Callable[[Array], Array]
    inverse: Callable[[np.ndarray], Any]
    bounded: bool = True
    elementwise: bool = False  # whether each element has a coordinate of its own


def transforms_for(
    place: str, value: np.ndarray, free: np.ndarray, constraint: Any
) -> list[Transform]:
    """Transforms that cover the elements of `value` at which `free` is true."""
    positions = np.arange(value.size).reshape(value.shape)
    if any(constraint is c for c in _COVARIANCES):
        size = value.shape[-1] if value.ndim > 1 else 1
        stacks = (a.reshape(-1, size, size) for a in (value, free, positions))
        return [t for stack in zip(*stacks, strict=True) for t in _covariances(place, *stack)]
    if is_simplex(constraint):
        rows = zip(*(a.reshape(-1, value.shape[-1]) for a in (value, free, positions)), strict=True)
        # A probability of zero marks an impossible event, and stays.
        return [_simplex(p[f & (v > 0)], v[f].sum()) for v, f, p in rows if sum(f & (v > 0)) > 1]
    if constraint is ranges.stationary or constraint is ranges.invertible:
        if free.all() and value.ndim < 2:
            return [_polynomial(positions.ravel(), -1 if constraint is ranges.invertible else 1)]
        if free.all() and value.ndim == 2:
            return [_stable_matrix(positions)]
        # No map covers a restricted set. The likelihood is not finite outside the range.
        constraint = constraints.real
    constraint = constraints.real if constraint is None else constraint
    if constraint.is_discrete:
        raise ValueError(f"{place} takes whole numbers, so it cannot be estimated by gradients.")
    if constraint.event_dim and not free.all():
        raise ValueError(f"{place} is in the set {constraint!r}: free all of it, or none.")
    return [_bijection(constraint, value, positions[free].ravel())]


def is_simplex(constraint: Any) -> bool:
    return constraint is constraints.simplex or constraint is ranges.probabilities


def _bijection(constraint: Any, value: np.ndarray, positions: np.ndarray) -> Transform:
    """NumPyro's map. Its bounds may differ between elements, so it always gets the whole field."""
    bijection = biject_to(constraint)
    shape = bijection.inverse_shape(value.shape)
    coordinates = np.arange(math.prod(shape)) if constraint.event_dim else positions

    def forward(u: Array) -> Array:
        if len(positions) == value.size:  # a swarm would pay for the scatter at every step
            return jnp.ravel(bijection(u.reshape(shape)))
        whole = jnp.zeros(math.prod(shape), u.dtype).at[coordinates].set(u)
        return jnp.ravel(bijection(whole.reshape(shape)))[positions]

    def inverse(v: np.ndarray) -> np.ndarray:
        whole = value.copy()
        whole.flat[positions] = v
        return np.ravel(bijection.inv(whole))[coordinates]

    bounded = constraint not in (constraints.real, constraints.real_vector)
    return Transform(positions, forward, inverse, bounded, not constraint.event_dim)


def _covariances(
    place: str, value: np.ndarray, free: np.ndarray, positions: np.ndarray
) -> list[Transform]:
    groups = {tuple(np.flatnonzero(row)) for row in free if row.any()}
    for group in groups:
        inside = np.isin(np.arange(len(value)), group)
        if (free[inside] != inside[None]).any() or value[inside][:, ~inside].any():
            raise ValueError(
                f"The free elements of {place} must be variances, or whole blocks on its diagonal, "
                "that have zero covariance with the rest. Change the mask, or write an "
                "xj.LinearModel with parameters of your own."
            )
    return [_covariance(positions[np.ix_(group, group)]) for group in sorted(groups)]


def _covariance(positions: np.ndarray) -> Transform:
    """A Cholesky factor as row scales times a unit triangle, so no coordinate has units."""
    size = len(positions)
    below = np.tril_indices(size, -1)

    def forward(u: Array) -> Array:
        lower = jnp.exp(u[:size, None]) * jnp.eye(size).at[below].set(u[size:])
        return (lower @ lower.T).ravel()

    def inverse(v: np.ndarray) -> np.ndarray:
        lower = np.linalg.cholesky(v.reshape(size, size))
        scales = np.diagonal(lower)
        return np.concatenate([np.log(scales), (lower / scales[:, None])[below]])

    return Transform(positions.ravel(), forward, inverse)


def _simplex(positions: np.ndarray, total: float) -> Transform:
    stick = biject_to(constraints.simplex)
    return Transform(positions, lambda u: total * stick(u), lambda v: stick.inv(v / v.sum()))


def _polynomial(positions: np.ndarray, sign: int) -> Transform:
    """Autoregressive coefficients from partial autocorrelations (Monahan, 1984)."""

    def forward(u: Array) -> Array:
        coefficients = u[:0]
        for partial in u / jnp.sqrt(1 + u**2):
            coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
        return sign * coefficients

    def inverse(v: np.ndarray) -> np.ndarray:
        partials, v = np.zeros(len(v)), sign * v
        for k in reversed(range(len(v))):
            partials[k] = v[k]
            v = (v[:k] + v[k] * v[:k][::-1]) / (1 - v[k] ** 2)
        return partials / np.sqrt(1 - partials**2)

    return Transform(positions, forward, inverse)


def _stable_matrix(positions: np.ndarray) -> Transform:
    """F = A L⁻¹, where L L′ = I + A A′ is the stationary covariance under unit noise."""
    eye = np.eye(len(positions))

    def forward(u: Array) -> Array:
        a = u.reshape(eye.shape)
        return solve_triangular(jnp.linalg.cholesky(eye + a @ a.T).T, a.T).T.ravel()

    def inverse(v: np.ndarray) -> np.ndarray:
        matrix = v.reshape(eye.shape)
        cov = scipy.linalg.solve_discrete_lyapunov(matrix, eye)
        return (matrix @ np.linalg.cholesky(cov)).ravel()

    return Transform(positions.ravel(), forward, inverse)
