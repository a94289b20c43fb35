"""Dividing a field's free elements into pieces, each of which one transform covers."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import AffineTransform, ComposeTransform, Transform

from xmcjax.core import ranges
from xmcjax.core.laws.transforms import (
    CovarianceTransform,
    StableMatrixTransform,
    StationaryTransform,
)

_COVARIANCES = (ranges.covariance, constraints.positive_definite, constraints.positive_semidefinite)


class Piece(NamedTuple):
    """Some free elements of a field, and the transform that gives them from their coordinates.

    Attributes:
        value: the starting value of all that the transform gives. An elementwise one gives the
            whole field, fixed elements too, since its bounds may differ between elements.
        positions: those of the free elements in the flattened field.
        elementwise: whether each element has a coordinate of its own.
    """

    transform: Transform
    value: np.ndarray
    positions: np.ndarray
    bounded: bool = True
    elementwise: bool = False

    def elements(self, coordinates: Array) -> Array:
        """The free elements, as a flat vector."""
        shape = self.transform.inverse_shape(self.value.shape)
        if len(self.positions) == self.value.size:  # a swarm would pay for a scatter at every step
            return jnp.ravel(self.transform(coordinates.reshape(shape)))
        whole = jnp.zeros(math.prod(shape), coordinates.dtype).at[self.positions].set(coordinates)
        return jnp.ravel(self.transform(whole.reshape(shape)))[self.positions]

    def start(self) -> np.ndarray:
        """The coordinates of `value`. They may not be finite if it is not inside its range."""
        coordinates = np.asarray(self.transform.inv(self.value), float).ravel()
        return coordinates[self.positions] if self.elementwise else coordinates


def pieces_of(place: str, value: np.ndarray, free: np.ndarray, constraint: Any) -> list[Piece]:
    """Pieces that cover the elements of `value` at which `free` is true."""
    positions = np.arange(value.size).reshape(value.shape)
    if any(constraint is c for c in _COVARIANCES):
        size = value.shape[-1] if value.ndim > 1 else 1
        stacks = (a.reshape(-1, size, size) for a in (value, free, positions))
        return [p for stack in zip(*stacks, strict=True) for p in _covariances(place, *stack)]
    if is_simplex(constraint):
        # A probability of zero marks an impossible event, and stays.
        rows = (a.reshape(-1, value.shape[-1]) for a in (value, free & (value > 0), positions))
        return [_simplex(v[f], p[f]) for v, f, p in zip(*rows, strict=True) if f.sum() > 1]
    if constraint is ranges.stationary or constraint is ranges.invertible:
        if free.all() and value.ndim < 2:
            # An invertible moving average has the coefficients of a stationary AR, negated.
            sign = AffineTransform(0.0, -1.0 if constraint is ranges.invertible else 1.0)
            transform = ComposeTransform([StationaryTransform(), sign])
            return [Piece(transform, value.ravel(), positions.ravel())]
        if free.all() and value.ndim == 2 and len(value) == value.shape[1]:
            return [Piece(StableMatrixTransform(), value, positions.ravel())]
        # No map covers a restricted set, or several lags. Outside it no likelihood is finite.
        constraint = constraints.real
    constraint = constraints.real if constraint is None else constraint
    if constraint.is_discrete:
        raise ValueError(f"{place} takes whole numbers, so it cannot be estimated by gradients.")
    if constraint.event_dim and not free.all():
        raise ValueError(f"{place} is in the set {constraint!r}: free all of it, or none.")
    bounded = constraint not in (constraints.real, constraints.real_vector)
    transform = biject_to(constraint)
    return [Piece(transform, value, positions[free].ravel(), bounded, not constraint.event_dim)]


def is_simplex(constraint: Any) -> bool:
    return constraint is constraints.simplex or constraint is ranges.probabilities


def _covariances(
    place: str, value: np.ndarray, free: np.ndarray, positions: np.ndarray
) -> list[Piece]:
    groups = {tuple(np.flatnonzero(row)) for row in free if row.any()}
    for group in groups:
        inside = np.isin(np.arange(len(value)), group)
        if (free[inside] != inside[None]).any() or value[inside][:, ~inside].any():
            raise ValueError(
                f"The free elements of {place} must be variances, or whole blocks on its diagonal, "
                "that have zero covariance with the rest. Change the mask, or write an "
                "xj.LinearModel with parameters of your own."
            )
    blocks = (np.ix_(group, group) for group in sorted(groups))
    return [Piece(CovarianceTransform(), value[b], positions[b].ravel()) for b in blocks]


def _simplex(probabilities: np.ndarray, positions: np.ndarray) -> Piece:
    """The free probabilities share the mass that they start with."""
    scale = AffineTransform(0.0, float(probabilities.sum()))
    transform = ComposeTransform([biject_to(constraints.simplex), scale])
    return Piece(transform, probabilities, positions)
