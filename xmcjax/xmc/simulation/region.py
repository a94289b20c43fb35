"""The parameter values that an amortised fit serves, and how its networks see them.

A network gets the parameters as standardised coordinates. It also gets states and observations
in units that follow the parameters, so it need not learn a change of level or of scale.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.errors import warn
from xmcjax.core.laws.transforms import BoundsTransform
from xmcjax.learning.regression import Scaler, compress
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.records import Record

_FARTHEST = 4.0  # coordinates beyond it leave the units as they are there
_MAX_PAIRED, _MAX_SQUARED = 8, 64  # parameters for which the units' polynomial has such terms


class LocationScaleFit(Record):
    """Each element's location and log scale, as coefficients of `basis`."""

    location: np.ndarray
    log_scale: np.ndarray


class LocationScale(NamedTuple):
    """The location and scale `(elements,)` at one parameter value."""

    location: Array
    scale: Array

    def standardise(self, values: Array, shape: tuple[int, ...]) -> Array:
        """For `values` whose last axes are an element's `shape`."""
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return values
        location, scale = self._like(values, shape)
        return (values - location) / scale

    def restore(self, values: Array, shape: tuple[int, ...]) -> Array:
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return values
        location, scale = self._like(values, shape)
        return location + scale * values

    @property
    def log_scale(self) -> Array:
        return jnp.sum(jnp.log(self.scale))

    def _like(self, values: Array, shape: tuple[int, ...]) -> list[Array]:
        full = (1,) * (values.ndim - len(shape)) + shape
        return [part.astype(values.dtype).reshape(full) for part in self]


class Theta(NamedTuple):
    """One parameter value as a fit sees it."""

    coordinates: Array
    state: LocationScale
    observation: LocationScale


class Region(Record):
    """Maps the elements of `fields`, in one row, to coordinates.

    `bounds` `(2, k)` are those of their support, and `trained` those of the training draws.
    """

    fields: tuple[str, ...] = struct.field(pytree_node=False)
    bounds: np.ndarray
    scaler: Scaler
    trained: np.ndarray
    state_units: LocationScaleFit
    observation_units: LocationScaleFit

    def row(self, values: Mapping[str, Any]) -> Array:
        xp = np if is_concrete(values, self) else jnp
        return xp.concatenate([xp.ravel(values[name]) for name in self.fields])  # type: ignore[return-value]

    @jax.jit
    @full_precision
    def theta(self, row: Array) -> Theta:
        free = BoundsTransform(*self.bounds).inv(row)
        coordinates = compress(self.scaler(free[:, None])[:, 0])
        terms = basis(coordinates[:, None])[:, 0]
        units = self.state_units, self.observation_units
        return Theta(
            coordinates,
            *(LocationScale(u.location @ terms, jnp.exp(u.log_scale @ terms)) for u in units),
        )

    def inside(self, row: Array) -> Array:
        """Whether each element lies within the training draws."""
        slack = 1e-6 * abs(self.trained)  # for an element that is the same in every draw
        return (row >= self.trained[0] - slack[0]) & (row <= self.trained[1] + slack[1])

    def check(self, values: Mapping[str, Any]) -> None:
        """Warn of concrete parameters outside the training draws."""
        if not is_concrete(values, self) or (inside := self.inside(self.row(values))).all():
            return
        names = [name for name in self.fields for _ in range(np.size(values[name]))]
        i = int(np.argmin(inside))
        warn(
            f"{names[i]} = {self.row(values)[i]:.4g} is outside the region of the training "
            f"({self.trained[0, i]:.4g} to {self.trained[1, i]:.4g}), so the result is unreliable. "
            "Fit it with a wider prior, or refine it there."
        )


def basis(coordinates: Array) -> Array:
    """The terms `(·, N)` of a quadratic; with many parameters, fewer of them."""
    u, size = jnp.clip(coordinates, -_FARTHEST, _FARTHEST), len(coordinates)
    pairs = list(itertools.combinations(range(size), 2)) if size <= _MAX_PAIRED else []
    first, second = np.array(pairs, int).reshape(-1, 2).T
    squares = u**2 if size <= _MAX_SQUARED else u[:0]
    return jnp.concatenate([jnp.ones_like(u[:1]), u, squares, u[first] * u[second]])


def fit_units(values: np.ndarray, terms: np.ndarray) -> tuple[LocationScaleFit, float]:
    """Units for paths `(N, T, elements)` with these `basis` terms, and how far the paths wander.

    That is the distance of a path from its location, over its own spread.
    """
    values, terms = values.astype(np.float64), terms.astype(np.float64).T
    solve = functools.partial(np.linalg.lstsq, rcond=1e-6)
    locations, log_scales, wandering = [], [], 0.0
    for paths in np.moveaxis(values, 2, 0):
        middle = np.median(paths, axis=1)
        own, location, scale = _spread(paths - middle[:, None]), middle, np.ones_like(middle)
        floor = 1e-6 * _spread(paths - np.median(middle)).mean() + 1e-30
        for _ in range(3):  # a path of small scale needs its location to the same share of it
            spread = np.maximum(_spread(paths - location[:, None]), floor)
            log_scale = solve(terms, np.log(spread))[0]
            scale = np.exp(terms @ log_scale)
            coefficients = solve(terms / scale[:, None], middle / scale)[0]
            location = terms @ coefficients
        locations.append(coefficients)
        log_scales.append(log_scale)
        wandering = max(wandering, np.median(np.abs(middle - location) / (own + floor)))
    return LocationScaleFit(np.array(locations), np.array(log_scales)), wandering


def _spread(deviations: np.ndarray) -> np.ndarray:
    """The mean root survives both heavy tails and ties."""
    return np.mean(np.sqrt(np.abs(deviations)), axis=1) ** 2
