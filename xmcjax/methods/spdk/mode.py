"""The mode of p(x | y), by Newton's method with step control."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.laws import observed_log_density
from xmcjax.core.model import StateSpaceModel, observation_law
from xmcjax.core.shapes import state_spec
from xmcjax.methods.spdk.approximation import Gaussian, Point, approximate, newton_step
from xmcjax.methods.spdk.state import LinearState, read_state
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.hoisting import hoist

# The search ends at this squared step length, in standard deviations. Each further step squares it.
_TOLERANCE = 1e-3
# A step this short is taken untested, since rounding can hide what it gains.
_TRUSTED = 0.05
_HALVINGS = 40


class ModeProblem(NamedTuple):
    """A model and a series, in terms of the flattened state."""

    state: LinearState
    observe: Callable[[Array, Array, Array], Array]  # (x[t], y[t], t) -> log p(y[t] | x[t])
    y: Array

    def along(self, function: Callable, path: Array) -> Array:
        return jax.vmap(function)(path, self.y, jnp.arange(len(self.y), dtype=jnp.int32))

    def log_joint(self, point: Point) -> Array:
        """Each step's term of log p(u, y), without the normal constants of u."""
        prior = jnp.sum(self.state.proper * point.disturbances**2, axis=1) / 2
        return self.along(self.observe, point.path) - prior


class Mode(NamedTuple):
    point: Point
    law: Gaussian  # the approximation there, whose mean is the point
    converged: Array
    num_iterations: Array
    reached: Array  # the path at which the search ended, which is finite even if it failed


class Expansion(NamedTuple):
    """A path, and the gradient and the curvature of each log p(y[t] | x[t]) there."""

    path: Array
    gradient: Array
    curvature: Array


class ModeSearch(NamedTuple):
    """The last pass of a search."""

    point: Point  # that it reached
    expansion: Expansion  # that it started from
    law: Gaussian
    mean: Point  # of that law
    convex: Array  # whether the next pass must take the curvature's absolute value
    converged: Array
    num_iterations: Array


def pose(model: StateSpaceModel, y: Array) -> ModeProblem:
    state = state_spec(model, len(y))

    def observe(x: Array, value: Array, t: Array) -> Array:
        return observed_log_density(observation_law(model, x.reshape(state.shape), t), value)

    examples = jnp.zeros(state.size), y[0], jnp.int32(0)
    return ModeProblem(read_state(model, y), hoist(observe, *examples), y)


def expand(function: Callable[..., Array]) -> Callable[..., tuple[Array, Array]]:
    """The gradient and the curvature, which is minus the Hessian, in the first argument."""

    def derivatives(*args: Array) -> tuple[Array, Array]:
        both = jax.jacfwd(lambda *args: (jax.grad(function)(*args),) * 2, has_aux=True)
        hessian, gradient = both(*args)
        return gradient, -hessian

    return derivatives


def find_mode(model: StateSpaceModel, y: Array, max_iterations: int) -> tuple[ModeProblem, Mode]:
    """The mode and the approximation there, twice differentiable in the model."""
    problem = pose(*jax.lax.stop_gradient((model, y)))
    found = search(problem, prior_mean(problem.state), max_iterations)
    point, law = _settle(model, y, found.point)
    converged = found.converged & law.exists & (law.decrement < _TOLERANCE)
    return pose(model, y), Mode(point, law, converged, found.num_iterations, found.point.path)


@full_precision  # the derivative rule traces this later, outside the setting of any caller
def _polish(
    model: StateSpaceModel, y: Array, point: Point, *, passes: int
) -> tuple[Point, Gaussian]:
    """Full Newton steps, and the approximation from which the last was taken."""
    problem = pose(model, y)

    def step(point: Point, _: None) -> tuple[Point, Gaussian]:
        law = approximate(problem.state, point, *problem.along(expand(problem.observe), point.path))
        return jax.tree.map(jnp.add, point, newton_step(problem.state, law)), law

    point, laws = jax.lax.scan(step, point, length=passes)
    return point, jax.tree.map(lambda a: a[-1], laws)


@jax.custom_jvp
def _settle(model: StateSpaceModel, y: Array, point: Point) -> tuple[Point, Gaussian]:
    return _polish(model, y, point, passes=2)


@_settle.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple:
    # The search carries no derivatives. From the mode, one Newton step has the mode's first
    # derivatives, and two have its second; the third pass gives the approximation at that point.
    point = primals[2]
    return jax.jvp(lambda model, y: _polish(model, y, point, passes=3), primals[:2], tangents[:2])


def prior_mean(state: LinearState) -> Point:
    def advance(x: Array, step: LinearState) -> tuple[Array, Array]:
        return (step.offset + jnp.sum(step.matrix * x[None], axis=1),) * 2

    _, path = jax.lax.scan(advance, state.offset[0], state)
    return Point(path, jnp.zeros_like(path))


def search(
    problem: ModeProblem, start: Point, max_iterations: int, tolerance: float = _TOLERANCE
) -> ModeSearch:
    """Climb until the squared length of Newton's step is below `tolerance`."""
    state = problem.state

    def iterate(point: Point, convex: Array, count: Array) -> ModeSearch:
        gradient, curvature = problem.along(expand(problem.observe), point.path)
        # Away from the mode, negative curvature can leave the quadratic without a peak. That
        # costs one pass, and the next takes the curvature's absolute value.
        curvature = jax.lax.cond(convex, _absolute, lambda c: c, curvature)
        law = approximate(state, point, gradient, curvature)
        step = newton_step(state, law)
        mean = jax.tree.map(jnp.add, point, step)
        converged = law.exists & ~convex & (law.decrement < tolerance)
        reached = jax.lax.cond(converged, lambda: mean, lambda: _control(problem, point, step, law))
        return ModeSearch(
            reached, Expansion(point.path, gradient, curvature), law, mean, ~law.exists & ~convex,
            converged, count + (law.exists | convex),
        )  # fmt: skip

    shapes = jax.eval_shape(iterate, start, jnp.bool(False), jnp.int32(0))
    first = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)._replace(point=start)
    return jax.lax.while_loop(
        lambda last: ~last.converged & (last.num_iterations < max_iterations),
        lambda last: iterate(last.point, last.convex, last.num_iterations),
        first,
    )


def _control(problem: ModeProblem, point: Point, step: Point, law: Gaussian) -> Point:
    """Halve the step until it gains a share of what it promises (Armijo's rule)."""
    before = problem.log_joint(point)

    def moved(size: Array) -> Point:
        return jax.tree.map(lambda a, b: a + size * b, point, step)

    def too_long(size: Array) -> Array:
        gain = jnp.sum(problem.log_joint(moved(size)) - before)
        trusted = jnp.isfinite(gain) & (law.decrement < _TRUSTED)
        enough = trusted | (gain >= 1e-4 * size * law.decrement)
        return law.exists & ~enough & (size > 0.5**_HALVINGS)

    size = jax.lax.while_loop(too_long, lambda size: size / 2, jnp.ones((), before.dtype))
    usable = law.exists & (size > 0.5**_HALVINGS)
    return jax.tree.map(lambda a, b: jnp.where(usable, a, b), moved(size), point)


def _absolute(curvature: Array) -> Array:
    if curvature.shape[-1] == 1:
        return jnp.abs(curvature)
    values, axes = jnp.linalg.eigh(curvature)
    return (axes * jnp.abs(values)[:, None, :]) @ axes.mT
