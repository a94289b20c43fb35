"""Climbing the particle log-likelihood by its gradient (Tan, Hooker and Ionides, 2024)."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.panels.stack import Stack
from xmcjax.core.shapes import state_spec
from xmcjax.methods.particle.gradients import plan_gradient, run_for_gradient
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.twisted.learning import learn_twist, twisted_options
from xmcjax.parameters.free import Parameters, get, with_values
from xmcjax.parameters.iterated.likelihood import Simulated
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import fold_in
from xmcjax.runtime.pytrees import stack

_MEMORY = 0.97  # the paper's α, for a simulator. A density's gradient is quiet enough without
_CHECKPOINTS = 100  # copies of the particles that a gradient may hold
# Of scoring: the share of Newton's step, the information that damps it, and how long that is kept.
_STEP, _DAMPING, _KEPT = 0.6, 0.3, 0.7
_ADAM = optax.scale_by_adam(b2=0.95)


def pathwise_laws(problem: Simulated, names: Iterable[str]) -> frozenset[str]:
    """For a gradient in these fields, as `plan_gradient` gives them; or its error.

    A law that branches is let through, since fresh filters judge where the climb ends.
    """
    model = problem.data.model_of(problem.model, 0)
    moved = with_values(model, {name: jnp.array(get(model, name), copy=True) for name in names})
    # The other fields stay the very objects that they were.
    fixed = set(map(id, jax.tree.leaves(model)))
    varying = [id(leaf) not in fixed for leaf in jax.tree.leaves(moved)]
    return plan_gradient(moved, problem.data.y[0], [*varying, False])[0]


def smooth_fields(problem: Simulated) -> list[str]:
    """The free fields that have a gradient."""
    names = []
    for name in problem.parameters.masks:
        with contextlib.suppress(UnsupportedModelError):
            pathwise_laws(problem, [name])
            names.append(name)
    return names


def ascend_by_scoring(
    key: Array,
    problem: Simulated,
    pathwise: frozenset[str],
    points: np.ndarray,
    scales: np.ndarray,
    num_steps: int,
    size: int,
    tick: Callable[[float], None],
) -> np.ndarray:
    """The end of a climb from each point. A step moves no coordinate by more than its scale.

    The outer products of each observation's score stand for the curvature (Berndt, Hall, Hall and
    Hausman, 1974), so the climb follows narrow ridges. The last steps shrink, to average the noise.
    """
    numbers = 8 * size * len(scales) * state_spec(problem.model, problem.data.y.shape[1]).size
    terms = _Terms(problem.parameters, size, pathwise, problem.is_twisted)
    given = terms, problem.model, problem.data
    information = np.zeros((len(points), len(scales), len(scales)))
    for step in range(num_steps):
        keys = [fold_in(key, step * len(points) + i) for i in range(len(points))]
        own = Each(keys), Each(points.astype(float_dtype()))
        results = map_batched(_scores, *given, *own, static=(0,), numbers=numbers)
        scores, heights = (np.array(part, float) for part in zip(*results, strict=True))
        scores = np.where(np.isfinite(scores), scores, 0.0) * scales
        information += (1 - _KEPT * bool(step)) * (scores.mT @ scores - information)
        damped = information + _DAMPING * np.eye(len(scales))
        moves = np.linalg.solve(damped, scores.sum(axis=1)[..., None])[..., 0]
        moves *= _STEP * min(1, 3 * (1 - step / num_steps))
        moves /= np.maximum(np.abs(moves).max(axis=1, keepdims=True), 1)
        points = np.clip(points + scales * moves, problem.box[:1], problem.box[1:])
        tick(float(heights.max()))
    return points


def ascend(
    key: Array,
    problem: Simulated,
    pathwise: frozenset[str],
    points: np.ndarray,
    rates: np.ndarray,
    num_steps: int,
    size: int,
    tick: Callable[[float], None],
) -> tuple[np.ndarray, np.ndarray]:
    """From each of the points, by Adam: its end, and the log-likelihoods `(points, steps)`.

    The `rates` of the coordinates fall to zero, which averages out the gradient's noise.
    """
    points, heights = points.astype(float_dtype()), []
    moments = stack([_ADAM.init(point) for point in points])
    numbers = _CHECKPOINTS * size * (state_spec(problem.model, problem.data.y.shape[1]).size + 4)
    terms = _Terms(problem.parameters, size, pathwise, problem.is_twisted)
    for step in range(num_steps):
        share = min((step + 1) / (0.05 * num_steps), 1 - step / num_steps)
        keys = [fold_in(key, step * len(points) + i) for i in range(len(points))]
        own = Each(keys), Each(points), Each(jax.device_get(moments))
        given = terms, problem.model, problem.data, (share * rates).astype(points.dtype), *own
        results = list(map_batched(_climb, *given, static=(0,), numbers=numbers))
        moved, moments, height = jax.tree.map(lambda *parts: np.stack(parts), *results)
        points = np.clip(moved, problem.box[:1], problem.box[1:])
        heights.append(height)
        tick(float(height.max()))
    return points.astype(float), np.array(heights, float).T


@dataclasses.dataclass(frozen=True)
class _Terms:
    """The log-likelihood of every step of every series, by a filter that can be differentiated."""

    parameters: Parameters
    size: int
    pathwise: frozenset[str]
    is_twisted: bool

    def __call__(self, model: Any, data: Stack, key: Array, point: Array) -> Array:
        moved = self.parameters.model(model, point)
        return data.map(self._of_series, key, moved, at_once=False).ravel()

    def _of_series(self, key: Array, model: Any, y: Array, length: Array) -> Array:
        key, twist_key = jax.random.split(key)
        options, twist = FilterOptions(self.size, "bootstrap", "systematic", 0.5, 1), None
        if self.is_twisted:
            options = twisted_options(model, len(y), self.size)
            twist = learn_twist(twist_key, model, y, self.size)
        memory = _MEMORY if "transition" in self.pathwise else 1.0
        run = run_for_gradient(key, model, y, options, self.pathwise, twist, memory)
        return jnp.where(jnp.arange(len(y)) < length, run.log_increments, 0.0)


@quick_jit(0)
@full_precision
def _climb(
    terms: _Terms, model: Any, data: Stack, rates: Array, key: Array, point: Array, moments: Any
) -> tuple[Array, Any, Array]:
    height, gradient = jax.value_and_grad(lambda u: terms(model, data, key, u).sum())(point)
    direction, moments = _ADAM.update(jnp.where(jnp.isfinite(gradient), gradient, 0.0), moments)
    return point + rates * direction, moments, height


@quick_jit(0)
@full_precision
def _scores(
    terms: _Terms, model: Any, data: Stack, key: Array, point: Array
) -> tuple[Array, Array]:
    """The gradient of each term, and the sum of the terms."""
    scores, values = jax.jacfwd(lambda u: (terms(model, data, key, u),) * 2, has_aux=True)(point)
    return scores, values.sum()
