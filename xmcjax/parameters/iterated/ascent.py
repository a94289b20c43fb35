"""Climbing the particle log-likelihood by its gradient (Tan, Hooker and Ionides, 2024)."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.shapes import state_spec
from xmcjax.methods.particle.gradients import plan_gradient, run_for_gradient
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.twisted.learning import learn_twist, twisted_options
from xmcjax.parameters.free import Parameters, get, with_values
from xmcjax.parameters.iterated.likelihood import Simulated
from xmcjax.parameters.panel import Stack
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import fold_in
from xmcjax.runtime.pytrees import stack

_MEMORY = 0.97  # the paper's α, for a simulator. A density's gradient is quiet enough without
_CHECKPOINTS = 100  # copies of the particles that a gradient may hold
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
    settings = problem.parameters, size, pathwise, problem.is_twisted
    for step in range(num_steps):
        share = min((step + 1) / (0.05 * num_steps), 1 - step / num_steps)
        keys = [fold_in(key, step * len(points) + i) for i in range(len(points))]
        own = Each(keys), Each(points), Each(jax.device_get(moments))
        given = *settings, problem.model, problem.data, (share * rates).astype(points.dtype), *own
        results = list(map_batched(_climb, *given, static=(0, 1, 2, 3), numbers=numbers))
        moved, moments, height = jax.tree.map(lambda *parts: np.stack(parts), *results)
        points = np.clip(moved, problem.box[:1], problem.box[1:])
        heights.append(height)
        tick(float(height.max()))
    return points.astype(float), np.array(heights, float).T


@quick_jit(0, 1, 2, 3)
@full_precision
def _climb(
    parameters: Parameters,
    size: int,
    pathwise: frozenset[str],
    is_twisted: bool,
    model: Any,
    data: Stack,
    rates: Array,
    key: Array,
    point: Array,
    moments: Any,
) -> tuple[Array, Any, Array]:
    def of_series(key: Array, model: Any, y: Array, length: Array) -> Array:
        key, twist_key = jax.random.split(key)
        options, twist = FilterOptions(size, "bootstrap", "systematic", 0.5, 1), None
        if is_twisted:
            options, twist = (
                twisted_options(model, len(y), size),
                learn_twist(twist_key, model, y, size),
            )
        memory = _MEMORY if "transition" in pathwise else 1.0
        terms = run_for_gradient(key, model, y, options, pathwise, twist, memory).log_increments
        return jnp.where(jnp.arange(len(y)) < length, terms, 0.0).sum()

    def log_likelihood(point: Array) -> Array:
        return data.map(of_series, key, parameters.model(model, point), at_once=False).sum()

    height, gradient = jax.value_and_grad(log_likelihood)(point)
    direction, moments = _ADAM.update(jnp.where(jnp.isfinite(gradient), gradient, 0.0), moments)
    return point + rates * direction, moments, height
