"""The approximating Gaussian model, and its simulation smoother.

The usual form has pseudo-observations z with variances A = 1 / curvature, which are infinite at
zero curvature and negative where the density is not log-concave. Here each observation enters in
information form, by the gradient and curvature of its log density. A backward information filter
then gives the law of each disturbance given the state before it, and paths are drawn forwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.kalman.linalg import dot, factorise, symmetric
from xmcjax.kalman.spdk.state import State


class Point(NamedTuple):
    """A path `(T, dx)` and the disturbances u that give it, or a change in both."""

    path: Array
    disturbances: Array


class Gaussian(NamedTuple):
    """The law of a change from a point: δu[t] = spread[t] (shift[t] − pull[t] δx[t − 1] + N(0, I))."""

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


def approximate(state: State, point: Point, gradient: Array, curvature: Array) -> Gaussian:
    """The smoothing law if each log p(y[t] | x[t]) were quadratic about the point."""
    path, disturbances = point.path[..., None], point.disturbances[..., None]
    previous = jnp.concatenate([jnp.zeros_like(path[:1]), path[:-1]])
    gap = state.offset[..., None] + dot(state.matrix, previous) - path
    gap += dot(state.root, disturbances)

    def retreat(later: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        step, u, gap, gradient, curvature = inputs
        precision = curvature + later[1]
        score = gradient + later[0] - dot(precision, gap)
        weighted = dot(step.root.T, precision)
        factor = factorise(jnp.diag(step.proper) + dot(weighted, step.root))
        shift = dot(factor.whitener, dot(step.root.T, score) - step.proper[:, None] * u)
        pull = dot(factor.whitener, weighted, step.matrix)
        earlier = (
            dot(step.matrix.T, score) - dot(pull.T, shift),
            symmetric(dot(step.matrix.T, precision, step.matrix) - dot(pull.T, pull)),
        )
        return earlier, (factor, shift, pull)

    last = jnp.zeros_like(path[0]), jnp.zeros_like(curvature[0])
    inputs = state, disturbances, gap, gradient[..., None], curvature
    _, (factor, shift, pull) = jax.lax.scan(retreat, last, inputs, reverse=True)
    exists = factor.kept.all() & jnp.isfinite(shift).all()
    return Gaussian(factor.whitener.mT, shift, pull, gap, factor.log_det.sum(), exists)


def newton_step(state: State, law: Gaussian) -> Point:
    """The mean of the change."""

    def step(x: Array, inputs: tuple[State, Array, Array, Array, Array]) -> tuple[Array, Point]:
        state, spread, pull, shift, gap = inputs
        x, u = advance(state, spread, pull, x, shift)
        return x + gap, Point((x + gap)[:, 0], u[:, 0])

    inputs = state, law.spread, law.pull, law.shift, law.gap
    return jax.lax.scan(step, jnp.zeros_like(law.gap[0]), inputs)[1]


def advance(state: State, spread: Array, pull: Array, previous: Array, shocks: Array) -> Point:
    """One step of `Gaussian`'s recursion, for each column."""
    disturbances = dot(spread, shocks - dot(pull, previous))
    return Point(dot(state.matrix, previous) + dot(state.root, disturbances), disturbances)
