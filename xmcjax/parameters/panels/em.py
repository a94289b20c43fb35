"""EM for a switching model whose units have free parameters of their own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.panels.stack import Stack
from xmcjax.methods.switching.forward import log_increments
from xmcjax.methods.switching.model import system_of
from xmcjax.methods.switching.selection import Selection
from xmcjax.parameters.em_problem import expect_each
from xmcjax.parameters.em_statistics import Statistics, expected_log_density
from xmcjax.parameters.free import Parameters
from xmcjax.parameters.panels.climbing import climb
from xmcjax.parameters.panels.surfaces import Differenced, FilterSurface, reach_of
from xmcjax.parameters.panels.units import Units
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.pytrees import take

_M_STEPS = 5  # of Newton's method in one M-step
_SLOW = 0.05  # the gain for each unit below which EM creeps, and Newton's method does better


def approach_by_em(
    key: Array, units: Units, size: int, selection: Selection, limit: int, progress: bool | None
) -> tuple[FilterSurface, np.ndarray, list[float]]:
    """See `Method.unit_surface`."""

    def runs(units: Units, key: Array, points: np.ndarray) -> np.ndarray:
        given = units.parameters, size, selection, units.model, units.data
        own = Each(jax.random.split(key, len(points))), Each(points)
        return np.array(list(map_batched(_filter, *given, *own, static=(0, 1, 2))))

    points, given = units.start, (units.parameters, units.model, units.data)
    trace = [float(runs(units, key, points[None]).sum())]
    with progress_bar(limit, "EM", progress) as bar:
        while len(trace) <= limit:
            systems = jax.device_get(_systems(*given, points))
            each = [take(systems, i) for i in range(len(points))]
            statistics = expect_each(units.data.keys(key), each, units.data, size, selection)
            objective = Differenced(functools.partial(_objective, *given, statistics), units)
            moving = units.own, units.active, units.bounded
            found = climb(objective, points, *moving, _M_STEPS, rough=True)
            points = found.points
            trace.append(float(runs(units, key, points[None]).sum()))
            bar.update()
            if found.trace[-1] - found.trace[0] < _SLOW * len(points):
                break
    sds = reach_of(points, units.bounded) / 10
    return FilterSurface(runs, jax.random.fold_in(key, 2**20), units, points, sds), points, trace


@functools.partial(jax.jit, static_argnums=0)
def _systems(parameters: Parameters, model: Any, data: Stack, points: Array) -> Any:
    def of_unit(i: Array, row: Array) -> Any:
        return system_of(parameters.model(data.model_of(model, i), row))

    return jax.vmap(of_unit)(jnp.arange(len(points)), points)


@functools.partial(jax.jit, static_argnums=0)
def _objective(
    parameters: Parameters, model: Any, data: Stack, statistics: Statistics, points: Array
) -> tuple[Array, Array]:
    def of_unit(row: Array, i: Array, own: Statistics) -> Array:
        start = data.model_of(model, i)
        value, rank = expected_log_density(system_of(parameters.model(start, row)), own)
        return jnp.where(rank == expected_log_density(system_of(start), own)[1], value, -jnp.inf)

    return jax.vmap(jax.value_and_grad(of_unit))(points, jnp.arange(len(points)), statistics)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _filter(
    parameters: Parameters, size: int, selection: Selection, model: Any, data: Stack, key: Array,
    points: Array,
) -> Array:  # fmt: skip
    def of_unit(key: Array, model: Any, y: Array, _: Array, row: Array) -> Array:
        system = system_of(parameters.model(model, row))
        return log_increments(key, system, y, size, selection).sum()

    return data.map(of_unit, key, model, points)
