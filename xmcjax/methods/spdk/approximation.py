"""The approximating Gaussian model, and its simulation smoother.

The usual form has pseudo-observations z with variances A = 1 / curvature, which are infinite at
zero curvature and negative where the density is not log-concave. Here each observation enters in
information form, by the gradient and curvature of its log density. A backward information filter
then gives the law of each disturbance given the state before it, and paths are drawn forwards.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from xmcjax.methods.linalg import diagonal, dot, symmetric, tolerance
from xmcjax.methods.spdk.state import LinearState

# For a monthly seasonal's size, one fused sum still beats a CPU's library call.
_product = functools.partial(dot, unrolled=16)


class Point(NamedTuple):
    """A path `(T, dx)` and the disturbances u that give it, or a change in both."""

    path: Array
    disturbances: Array


class Gaussian(NamedTuple):
    """The law of a change in a point: δu[t] = spread[t] (shift[t] − pull[t] δx[t − 1] + noise)."""

    spread: Array
    shift: Array
    pull: Array
    gap: Array  # by which the point misses the state equation: rounding, but it carries derivatives
    log_det: Array  # of the precision of all disturbances
    exists: Array  # whether that precision is positive definite

    @property
    def decrement(self) -> Array:
        """The squared length of the Newton step, in standard deviations."""
        return jnp.sum(self.shift**2)


def approximate(state: LinearState, point: Point, gradient: Array, curvature: Array) -> Gaussian:
    """The smoothing law if each log p(y[t] | x[t]) were quadratic about the point."""
    path, disturbances = point.path[..., None], point.disturbances[..., None]
    previous = jnp.concatenate([jnp.zeros_like(path[:1]), path[:-1]])
    gap = state.offset[..., None] + dot(state.matrix, previous) - path
    gap += dot(state.root, disturbances)

    size = path.shape[1]

    def retreat(later: Array, inputs: tuple) -> tuple[Array, tuple]:
        # Precisions carry their scores as a last column, so that one product serves both.
        maps, prior, u, gap, own = inputs
        precision, score = jnp.split(own + later, [size], axis=1)
        weighted = _product(precision, jnp.hstack([maps, gap]))
        joint = _product(maps.T, jnp.hstack([weighted[:, :-1], score - weighted[:, -1:]]))
        sides = jnp.hstack([joint[:size, size:-1], joint[:size, -1:] - prior[:, None] * u])
        whitener, whitened = _whiten(jnp.diag(prior) + joint[:size, :size], sides)
        earlier = joint[size:, size:] - _product(whitened[:, :-1].T, whitened)
        return jnp.hstack([symmetric(earlier[:, :-1]), earlier[:, -1:]]), (whitener, whitened)

    own = jnp.concatenate([curvature, gradient[..., None]], axis=2)
    maps = jnp.concatenate([state.root, state.matrix], axis=2)
    inputs = maps, state.proper, disturbances, gap, own
    _, (whitener, whitened) = jax.lax.scan(retreat, jnp.zeros_like(own[0]), inputs, reverse=True)
    log_det = -2 * jnp.log(diagonal(whitener)).sum()
    exists = jnp.isfinite(log_det) & jnp.isfinite(whitened).all()
    return Gaussian(whitener.mT, whitened[..., -1:], whitened[..., :-1], gap, log_det, exists)


def _whiten(precision: Array, sides: Array) -> tuple[Array, Array]:
    """The inverse W of a Cholesky factor, and W `sides`; not finite unless the factor exists."""
    if len(precision) == 1:
        return jax.lax.rsqrt(precision), jax.lax.rsqrt(precision) * sides
    lower = jnp.linalg.cholesky(precision)
    regular = diagonal(lower) ** 2 > tolerance(precision) * diagonal(precision)
    whitener = solve_triangular(lower, jnp.diag(jnp.where(regular, 1.0, jnp.nan)), lower=True)
    return whitener, _product(whitener, sides)


def newton_step(state: LinearState, law: Gaussian) -> Point:
    """The mean of the change."""

    def step(
        x: Array, inputs: tuple[LinearState, Array, Array, Array, Array]
    ) -> tuple[Array, Point]:
        state, spread, pull, shift, gap = inputs
        x, u = advance(state, spread, pull, x, shift)
        return x + gap, Point((x + gap)[:, 0], u[:, 0])

    inputs = state, law.spread, law.pull, law.shift, law.gap
    return jax.lax.scan(step, jnp.zeros_like(law.gap[0]), inputs)[1]


def advance(
    state: LinearState, spread: Array, pull: Array, previous: Array, shocks: Array
) -> Point:
    """One step of `Gaussian`'s recursion, for each column."""
    disturbances = dot(spread, shocks - dot(pull, previous))
    return Point(dot(state.matrix, previous) + dot(state.root, disturbances), disturbances)
