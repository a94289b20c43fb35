"""Iterated block filtering (Ning and Ionides, 2023), for models whose particles would collapse.

A parameter that acts on one block is resampled with that block, so all blocks climb at once.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import UnsupportedModelError, fail_check
from xmcjax.core.model import Model, is_learned
from xmcjax.methods.accuracy import OPERATIONS
from xmcjax.methods.particle.blocks import Partition
from xmcjax.methods.particle.localising import collapses, localise, pilot_states
from xmcjax.methods.particle.locality import typical_states
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.structure import draw_outputs, responses
from xmcjax.parameters.free import Parameters
from xmcjax.parameters.iterated.likelihood import Simulated, log_mean_likelihoods
from xmcjax.parameters.iterated.maximum import refine, refine_blocks, surface_of
from xmcjax.parameters.iterated.reporting import FINAL_RUNS, failure, noise_at, report
from xmcjax.parameters.iterated.surface import USUAL_ROUNDS, round_size
from xmcjax.parameters.iterated.swarm import search
from xmcjax.parameters.optimise import after_stopping, scales
from xmcjax.parameters.results import Estimate
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.capacity import default_effort
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.pytrees import Aside

_NUDGE = 0.1  # in units of `scales`, by which a coordinate is moved to see what it acts on
_OWN_SHARE = 0.8  # of a coordinate's effects that lie in the block to which it belongs
_CHOOSING_RUNS, _MOST_EFFORT = 2, 200
_PROBE, _STEEPEST = 0.5, 2500  # in units of `scales`; and the greatest fall that is believed
# The walks of the starts' first pass, in standard errors. Wider ones would favour the values that
# suit the last steps. A round cools them by one factor, and the next heats them by the other.
_WALKS, _COOLING, _REHEATING = (1.0, 2.0), 0.25, 3


class BlockClimb(NamedTuple):
    """The best point, each pass's best height, the last ends' heights, and rough sds."""

    point: np.ndarray
    trace: np.ndarray
    heights: np.ndarray
    sds: np.ndarray
    converged: bool


def with_blocks(key: Array, problem: Simulated, point: np.ndarray, given: Any) -> Simulated:
    """With the user's blocks; or with some that are found, if the whole collapses at `point`."""
    if problem.local and given:
        raise UnsupportedModelError(
            "Blocks need the observation's density. Learn it first, with xj.learn_densities."
        )
    if problem.local or problem.is_twisted:
        return problem
    model, fitted, y, options = _filter_at(problem, point)
    local = localise(fitted, y, options, given, only_if_collapsed=True)
    if local.blocks is None:
        return problem
    states, times = typical_states(pilot_states(fitted, y, options, local.blocks))

    def simulate(keys: Array, points: np.ndarray) -> Array:
        return _draw_at(problem.parameters, keys, model, points, states, times)

    points = np.tile(point, (len(times), 1)).astype(float_dtype())
    nudged = (
        points + (_NUDGE * scales(point, problem.parameters.bounded)).astype(points.dtype)[None]
    )
    homes = _homes(responses(key, simulate, points, nudged), local.blocks)
    return dataclasses.replace(
        problem, blocks=local.blocks, homes=homes, is_approximate=local.is_approximate
    )


def needs_blocks(problem: Simulated, point: np.ndarray) -> bool:
    """Whether a filter of the whole state collapses at this point."""
    return collapses(*_filter_at(problem, point)[1:])


def is_affordable(problem: Simulated) -> bool:
    """Whether the filters for the standard errors take less than about an hour."""
    assert problem.homes is not None
    size = len(problem.homes) if problem.homes.min() < 0 else np.bincount(problem.homes).max()
    count = USUAL_ROUNDS * round_size(int(size))
    return count * problem.operations() < _MOST_EFFORT * OPERATIONS * default_effort()


def climb_by_blocks(
    keys: Iterator[Array],
    problem: Simulated,
    starts: np.ndarray,
    num_passes: int,
    num_rounds: int,
    tick: Callable[[float], None],
) -> BlockClimb:
    """In rounds, after each of which every block keeps its best end, until they gain little."""
    assert problem.homes is not None
    homes, every, point = problem.homes, np.arange(len(problem.homes)), starts[0]
    best = _by_block(next(keys), problem, point[None], _CHOOSING_RUNS)[0][0]
    sds = _standard_errors(next(keys), problem, point)
    walks, traces = np.outer(np.resize(_WALKS, len(starts)), sds), []
    for number in range(num_rounds):
        found = search(next(keys), problem, starts, walks, num_passes, tick, _COOLING)
        heights, variances = _by_block(next(keys), problem, found.points, _CHOOSING_RUNS)
        points, each = np.vstack([found.points, point]), np.vstack([heights, best])
        chosen = each.argmax(axis=0)
        if homes.min() < 0:  # ends that differ in shared values cannot be mixed
            chosen[:] = each.sum(axis=1).argmax()
        before, best = best, each[chosen, np.arange(len(best))]
        point = points[chosen[homes], every]
        traces.append(found.traces.max(axis=0))
        # Choosing the best of noisy values gains about their error in each block, by itself.
        tolerance = 1 + len(point) / 2 + np.sqrt(variances.mean(axis=0)).sum()
        with np.errstate(invalid="ignore"):
            converged = bool((best - before).sum() < tolerance and (number or num_rounds == 1))
        if converged:
            break
        starts, walks = np.tile(point, (len(starts), 1)), found.walks * _REHEATING
    return BlockClimb(point, np.concatenate(traces), heights.sum(axis=1), sds, converged)


def conclude_blocks(
    keys: Iterator[Array],
    method: Any,
    model: Model,
    problem: Simulated,
    climb: BlockClimb,
    max_iterations: int | None,
) -> Estimate:
    """A swarm places shared parameters only roughly, so a quadratic always finishes those."""
    assert problem.blocks is not None and problem.homes is not None
    if not climb.converged and np.isfinite(climb.heights.max()):
        mend = after_stopping(max_iterations, "Raise num_particles, or free fewer fields.")
        fail_check(f"The search was still gaining, so this may not be the maximum. {mend}")
    point, found, shared = climb.point, None, problem.homes < 0
    errors = is_affordable(problem) if method.standard_errors is None else method.standard_errors
    if shared.any():
        given = keys, problem, point, climb.sds, noise_at(next(keys), problem, point, np.inf)
        found = refine(*given) if errors else None
        top = found if errors else surface_of(*given, shared)
        point = point if top is None else top.point
    elif errors:
        variances = _by_block(next(keys), problem, point[None], FINAL_RUNS)[1][0]
        found = refine_blocks(keys, problem, point, climb.sds, np.sqrt(FINAL_RUNS * variances))
        point = point if found is None else found.point
    (final,) = problem.values(next(keys), point[None], FINAL_RUNS // 2)
    if not np.isfinite(final.log_likelihood):
        raise failure(next(keys), problem, point)
    fit = report(model, problem, point, found, climb.converged, final, final.run_sd)
    sizes = {"num_particles": problem.num_particles, "num_starts": len(climb.heights)}
    tuned = dataclasses.replace(method, **sizes, blocks=problem.blocks.groups)
    return fit.replace(
        num_iterations=len(climb.trace),
        trace=climb.trace,
        start_log_likelihoods=climb.heights,
        approximate=is_learned(problem.model) or problem.is_approximate,
        _aside=Aside(**vars(fit._aside), method=tuned),
    )


def _by_block(
    key: Array, problem: Simulated, points: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihoods `(points, blocks)` from so many runs, and their variances."""
    runs = problem.runs(key, points, count).sum(axis=3)
    runs = runs.reshape(len(points), count, len(problem.data.y), -1)
    with np.errstate(invalid="ignore"):
        variances = np.nan_to_num(runs.var(axis=1), posinf=0.0).sum(axis=1) / max(count - 1, 1)
    return log_mean_likelihoods(runs.swapaxes(0, 1)).sum(axis=1), variances


def _standard_errors(key: Array, problem: Simulated, point: np.ndarray) -> np.ndarray:
    """Rough ones, from the fall to either side. One coordinate of every block moves at a time.

    Resampling at every step hides from a swarm how closely y holds each of its coordinates.
    """
    assert problem.homes is not None
    homes, steps = problem.homes, _PROBE * scales(point, problem.parameters.bounded)
    turns = np.array([np.sum(homes[:i] == home) for i, home in enumerate(homes)])
    turns = np.where(homes < 0, turns + 1 + turns[homes >= 0].max(initial=-1), turns)
    moves = (np.arange(turns.max() + 1)[:, None] == turns[None]) * steps[None]
    rough = dataclasses.replace(problem, num_particles=problem.num_particles // 2)
    points = point[None] + np.vstack([moves, -moves, 0 * moves[:1], 0 * moves[:1]])
    heights = _by_block(key, rough, points, 1)[0]
    heights = np.column_stack([heights, heights.sum(axis=1)])  # for the home −1
    with np.errstate(invalid="ignore"):
        sides = heights[turns, homes] + heights[turns + len(moves), homes]
        falls = np.nan_to_num(heights[-2:, homes].sum(axis=0) - sides, nan=1.0)
    return steps / np.sqrt(np.clip(falls, 1, _STEEPEST))


def _filter_at(problem: Simulated, point: np.ndarray) -> tuple[Any, Any, Any, FilterOptions]:
    """The longest series' model, the same at the point, that series, and its filter."""
    i, point = int(problem.data.lengths.argmax()), np.where(point == 0, _NUDGE, point)
    # The nudge shows a link whose strength starts at 0.
    model = problem.data.model_of(problem.model, i)
    options = FilterOptions(problem.filter_size, "bootstrap", "systematic", 0.5, 1)
    return model, problem.parameters.model(model, jnp.asarray(point)), problem.data.y[i], options


def _homes(strengths: np.ndarray, blocks: Partition) -> np.ndarray:
    """From the responses of `draw_outputs`: the block of each coordinate, or −1 if it is shared."""
    labels = np.concatenate([blocks.labels, blocks.elements.labels])
    effects = (np.arange(blocks.num_blocks)[:, None] == labels[None]) @ strengths**2
    return np.where(
        effects.max(axis=0) > _OWN_SHARE * effects.sum(axis=0), effects.argmax(axis=0), -1
    )


@quick_jit(0)
@full_precision
def _draw_at(
    parameters: Parameters, keys: Array, model: Any, points: Array, states: Array, times: Array
) -> Array:
    def at_probe(keys: Array, point: Array, x: Array, t: Array) -> Array:
        return jax.vmap(draw_outputs, (0, None, None, None))(
            keys, parameters.model(model, point), x, t
        )

    return jax.vmap(at_probe)(keys, points, states, times)
