"""Iterated filtering for a panel whose units have parameters of their own.

The swarm takes one unit after another, with the shared parameters and that unit's alone. Those of
the other units are not resampled meanwhile, so they do not collapse, and a pass costs what it does
with no such parameters (Wheeler, Abkemeier and Ionides, 2025).
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.panels.stack import Stack
from xmcjax.core.shapes import state_spec
from xmcjax.methods.twisted.learning import learn_twist, twisted_increments
from xmcjax.parameters.free import Parameters
from xmcjax.parameters.iterated.likelihood import Simulated, log_mean_likelihoods
from xmcjax.parameters.iterated.swarm import Pass, SwarmEnds, anneal, run_pass
from xmcjax.parameters.panels.units import Units
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.compiling import quick_jit

_CHOOSING_RUNS = 4


def places_of(units: Units) -> np.ndarray:
    """Where each coordinate of each unit's row stands in one vector of them all."""
    every = np.arange(units.start.size).reshape(units.start.shape)
    return np.unique(np.where(units.own, every, every[:1]), return_inverse=True)[1].reshape(
        every.shape
    )


def flatten(rows: Any, places: np.ndarray) -> np.ndarray:
    """The vector that holds these rows, or this one row for every unit."""
    flat = np.zeros(places.max() + 1, np.asarray(rows).dtype)
    flat[places] = rows
    return flat


def search_units(
    key: Array,
    problem: Simulated,
    units: Units,
    starts: np.ndarray,
    walks: np.ndarray,
    num_passes: int,
    tick: Callable[[float], None],
) -> SwarmEnds:
    """As `swarm.search`, in the vector of `places_of`."""
    places, lengths = places_of(units), np.array(list(map(len, units.data.each())))
    placed = dataclasses.replace(
        problem, model=jax.device_put(problem.model), data=jax.device_put(units.data)
    )
    first_only, shares = (
        problem.first_only,
        np.where(units.own, 1.0, lengths[:, None] / lengths.sum()),
    )

    def one_pass(key: Array, swarms: np.ndarray, kicks: np.ndarray, _: int) -> Pass:
        swarms, parts = swarms.copy(), []
        for unit, (rows, length) in enumerate(zip(places, lengths, strict=True)):
            steps = np.full(length + 1, unit, np.int32), np.arange(-1, length, dtype=np.int32)
            given = placed, swarms[:, rows], kicks[:, rows], steps, first_only, None
            done = run_pass(jax.random.fold_in(key, unit), *given)
            swarms[:, rows] = done.swarm
            parts.append(done._replace(swarm=None))  # type: ignore[arg-type]
        each = jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *parts)

        def mean(values: np.ndarray) -> np.ndarray:
            """Over a coordinate's steps, which for a shared one lie in all units."""
            return np.array([np.bincount(places.ravel(), (shares * own).ravel()) for own in values])

        centre = mean(each.centre)
        spread = mean(each.spread + (each.centre - centre[:, places]) ** 2)
        totals = each.log_likelihood.sum(axis=1), each.num_failed.sum(axis=1)
        return Pass(swarms, *totals, centre, spread, swarms.mean(axis=2))  # type: ignore[arg-type]

    counts = np.bincount(places.ravel(), np.where(first_only, 1, lengths[:, None]).ravel())
    kinds = flatten(first_only, places), flatten(units.bounded, places), counts
    return anneal(key, one_pass, starts, walks, problem.num_particles, *kinds, num_passes, tick)


def unit_runs(problem: Simulated, units: Units, key: Array, points: np.ndarray) -> np.ndarray:
    """Each unit's log-likelihood at each of the points `(n, units, coordinates)`."""
    size = problem.filter_size
    numbers = size * (4 * state_spec(problem.model, units.data.y.shape[1]).size + 10)
    given = units.parameters, size, problem.is_twisted, problem.model, units.data
    own = Each(jax.random.split(key, len(points))), Each(points.astype(float_dtype()))
    values = np.array(
        list(map_batched(_filter, *given, *own, static=(0, 1, 2), numbers=numbers)), float
    )
    inside = np.all((points >= problem.box[0]) & (points <= problem.box[1]), axis=2)
    return np.where(inside & np.isfinite(values), values, -np.inf)


def best_end(
    keys: Iterator[Array], problem: Simulated, units: Units, ends: np.ndarray
) -> tuple[np.ndarray, float]:
    """The best shared values among `ends`, with each unit's best own; and a noisy unit's sd."""

    def runs(points: np.ndarray) -> np.ndarray:
        values = unit_runs(problem, units, next(keys), np.tile(points, (_CHOOSING_RUNS, 1, 1)))
        return values.reshape(_CHOOSING_RUNS, len(points), -1)

    found = runs(ends)
    if not units.own.all():
        # A unit that fails everywhere must not hide the others.
        best = np.maximum(log_mean_likelihoods(found), -1e30).sum(axis=1).argmax()
        found = runs(ends := np.where(units.own, ends, ends[best]))
    chosen, every = log_mean_likelihoods(found).argmax(axis=0), np.arange(ends.shape[1])
    with np.errstate(invalid="ignore"):
        sds = np.nan_to_num(found[:, chosen, every].std(axis=0, ddof=1), nan=np.inf)
    return ends[chosen, every], float(np.quantile(sds, 0.9, method="higher"))


@quick_jit(0, 1, 2)
@full_precision
def _filter(
    parameters: Parameters, size: int, is_twisted: bool, model: Any, data: Stack, key: Array,
    points: Array,
) -> Array:  # fmt: skip
    def one(key: Array, model: Any, y: Array, length: Array, row: Array) -> Array:
        model = parameters.model(model, row)
        twist = learn_twist(jax.random.fold_in(key, 1), model, y, size) if is_twisted else None
        return jnp.sum(twisted_increments(key, model, y, length, size, twist))

    return data.map(one, key, model, points, at_once=False)
