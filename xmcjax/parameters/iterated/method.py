"""`xj.IF2`: many searches, a fair choice among their ends, and the curvature there."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, check_model
from xmcjax.core.density import require_markov
from xmcjax.core.errors import (
    UnsupportedModelError,
    fail_check,
    holding_warnings,
    release_warnings,
    warn,
)
from xmcjax.core.model import Model, is_learned
from xmcjax.core.panels.stack import Stack
from xmcjax.core.shapes import state_spec
from xmcjax.core.simulate import require_simulator
from xmcjax.densities.model import check_ranges, require_free
from xmcjax.methods.particle.blocks import check_groups
from xmcjax.methods.protocol import Method
from xmcjax.methods.twisted.learning import has_normal_moves
from xmcjax.parameters.free import Free, Parameters, get, holds_tree, with_values
from xmcjax.parameters.iterated.ascent import (
    ascend,
    ascend_by_scoring,
    pathwise_laws,
    smooth_fields,
)
from xmcjax.parameters.iterated.by_blocks import (
    climb_by_blocks,
    conclude_blocks,
    needs_blocks,
    with_blocks,
)
from xmcjax.parameters.iterated.by_units import (
    best_end,
    flatten,
    places_of,
    search_units,
    unit_runs,
)
from xmcjax.parameters.iterated.likelihood import LikelihoodEstimate, Simulated, swarm_size
from xmcjax.parameters.iterated.maximum import refine, surface_of
from xmcjax.parameters.iterated.noiseless import require_noise
from xmcjax.parameters.iterated.reporting import FINAL_RUNS, MAX_NOISE, failure, noise_at, report
from xmcjax.parameters.iterated.swarm import SwarmEnds, search
from xmcjax.parameters.optimise import MAX_RESTARTS, after_stopping, scales
from xmcjax.parameters.panels.surfaces import FilterSurface
from xmcjax.parameters.results import Estimate
from xmcjax.parameters.unbounded import require_bounded
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.noise import numpy_generator
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.pytrees import Aside

NUM_PASSES = 40
_STARTS, _PARTICLES, _MAX_PARTICLES = 8, 2000, 32_000
_BLOCK_STARTS, _BLOCK_PARTICLES, _BLOCK_PASSES = 2, 1000, 8  # the last for each round
_SPARE = 2**20  # a number for a key, which `_keys` never reaches
# In units of `scales`: the walk of a first pass, and that of the start at the user's own values,
# which may be good already. The other starts are scattered within `_SCATTER`.
_WALK, _CAREFUL_WALK, _SCATTER = 0.5, 0.15, 0.7
REACH = 1.4  # over which a density is learned
_MAX_LEARNINGS = 5
_CHOOSING_RUNS = 4
_VALLEY = 10.0  # the fall in log-likelihood between two ends that makes them separate maxima
_TWIST_FROM = 1.0  # the sd of a filter's log-likelihood from which a twisted one is tried
# Beyond so many parameters, gradients finish a search: in so many steps a pass, or at Adam's rate.
_FEW_PARAMETERS, _POLISHING, _POLISHING_RATE = 4, 2, 0.05
_TRAINING_STEPS, _TRAINING_RATE = 400, 0.02
_LATE_GAIN = 0.2  # the share of its gain that a training may make in its second half
_PRECISE = 0.02  # the sd of a filter's log-likelihood below which a swarm is the larger error


class _Ends(NamedTuple):
    found: SwarmEnds
    values: list[LikelihoodEstimate]
    best: int
    left_box: bool = False  # whether the best end lies where no learned density holds

    @property
    def tolerance(self) -> float:
        """Of the log-likelihood, within which two ends count as the same."""
        return 1 + self.found.points.shape[1] / 2 + 4 * np.nan_to_num(self.values[self.best].error)

    @property
    def heights(self) -> np.ndarray:
        return np.array([value.log_likelihood for value in self.values])

    @property
    def near(self) -> np.ndarray:
        return self.heights >= self.heights[self.best] - self.tolerance

    @property
    def noise(self) -> float:
        """The sd of one filter's log-likelihood near the top."""
        sds = np.nan_to_num([value.run_sd for value in self.values], nan=1.0)
        return float(np.sqrt(np.mean(sds[self.near] ** 2)))

    def fault(self) -> str:
        """Why the search may have stopped short of a maximum; empty if it has not."""
        count, total = self.near.sum(), len(self.values)
        if self.left_box:
            return "The search kept leaving the parameters for which a density was learned"
        if 2 * count < total or count == 1 < total:
            return (
                f"The starts disagree: only {count} of {total} ended within {self.tolerance:.1f} "
                "of the best log-likelihood"
            )
        return "The search was still moving at its end" * bool(self.found.still_moving[self.best])


@dataclasses.dataclass(frozen=True, kw_only=True)
class IF2(Method):
    """Iterated filtering (Ionides et al., 2015), for a Markov model that can only be simulated.

    If the observation has no density either, one is learned, and the estimate is approximate.
    The size of each parameter's random walk adapts, so there is none to set. Where the model has
    a gradient, that finishes a search in many parameters. It alone trains a field that is a pytree.

    Attributes:
        num_particles: of each search. The filters that evaluate its end have twice as many.
            By default 2,000, and up to 32,000 if the log-likelihood is too noisy.
        num_starts: searches, the first from the model's own values and the rest around them. By
            default 8; with blocks, two from the model's own values.
        starts: for some of the free fields, their values at each start, on a first axis. It
            replaces `num_starts`.
        standard_errors: fit a quadratic to the log-likelihood at the best end, which also refines
            it. By default that is left out only where blocks would make it take hours.
        blocks: as in `xj.particle_filter`. By default they are found where the particles would
            collapse. A search then has 1,000 particles, and each parameter goes with its block.
    """

    num_particles: int | None = None
    num_starts: int | None = None
    starts: Mapping[str, Any] | None = None
    standard_errors: bool | None = None
    blocks: Any = None

    simulates: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", check_groups(self.blocks))
        if self.num_starts is not None:
            object.__setattr__(self, "num_starts", check_count("num_starts", self.num_starts))
        if self.num_particles is not None:
            count = check_count("num_particles", self.num_particles, 16)
            object.__setattr__(self, "num_particles", count)
        if self.starts is None:
            return
        counts = {np.shape(a)[:1] for a in getattr(self.starts, "values", tuple)()}
        if len(counts) != 1 or counts <= {(), (0,)}:
            raise ValueError(
                "starts must map fields to arrays of one length, with a value for each start, "
                f'such as {{"beta": [2.0, 5.0]}}; got {self.starts!r}.'
            )
        object.__setattr__(self, "num_starts", counts.pop()[0])

    def check(self, model: Any, y: Array) -> None:
        require_simulator(require_markov(model, "xj.IF2"), len(y))

    def estimate(
        self,
        key: Array,
        model: Model,
        y: Any,
        free: Free,
        max_iterations: int | None,
        progress: bool | None,
    ) -> Estimate:
        """Search from every start, and keep the end that fresh filters find best."""
        problem, keys = self._pose(model, y, free), _keys(key)
        parameters, num_passes = problem.parameters, max_iterations or NUM_PASSES
        if holds_tree(model, parameters.masks):
            return _train(keys, model, problem, max_iterations, progress)
        starts, walks = self._starts(next(keys), problem, free)
        traces: list[np.ndarray] = []
        with progress_bar(num_passes, "Iterated filtering", progress) as bar:

            def tick(value: float) -> None:
                bar.set_postfix_str(f"log-likelihood {value:.1f}", refresh=False)
                bar.update()

            local = with_blocks(jax.random.fold_in(key, _SPARE), problem, starts[0], self.blocks)
            if local.blocks:
                local = dataclasses.replace(
                    local, num_particles=self.num_particles or _BLOCK_PARTICLES
                )
                sizes = max_iterations or _BLOCK_PASSES, 1 if max_iterations else 1 + MAX_RESTARTS
                own = starts if self.starts or self.num_starts else starts[[0] * _BLOCK_STARTS]
                climb = climb_by_blocks(keys, local, own, *sizes, tick)
                # Poor starting values can make any filter collapse, and then no blocks are needed.
                if self.blocks or needs_blocks(problem, climb.point):
                    return conclude_blocks(keys, self, model, local, climb, max_iterations)
                starts[0] = climb.point
            for left in reversed(range(1 if max_iterations else 1 + MAX_RESTARTS)):
                with holding_warnings() as held:  # those of a search that is repeated do not matter
                    problem, ends = _climb(keys, problem, starts, walks, num_passes, tick)
                ends = _polished(keys, problem, ends, starts, _POLISHING * num_passes, tick)
                point = _best_point(keys, problem, ends, starts[0])
                traces.append(ends.found.traces[ends.best])
                noise = noise_at(next(keys), problem, point, ends.noise)
                size = self._particles_for(problem, noise)
                if not left or not (ends.fault() or size > problem.num_particles):
                    break
                problem = dataclasses.replace(problem, num_particles=size)
                # The new starts lie as far apart as the ends did, since y has ruled out the rest.
                reach = 2 * ends.found.points.std(axis=0) + 8 * ends.found.walks[ends.best]
                units = (scales(u, parameters.bounded) for u in (point, parameters.start))
                reach = np.minimum(reach, np.maximum(*units))
                starts, walks = self._around(next(keys), point, reach)
        release_warnings(held)
        converged, found = _check_ends(next(keys), problem, ends, max_iterations), None
        if self.standard_errors is not False:
            found = refine(keys, problem, point, 3 * ends.found.walks[ends.best], ends.noise)
            point = point if found is None else found.point
        # A fresh key, since the choice has favoured points where its own is lucky.
        (final,) = problem.values(next(keys), point[None], FINAL_RUNS)
        if not np.isfinite(final.log_likelihood):
            raise failure(next(keys), problem, point)
        fit = report(model, problem, point, found, converged, final, noise)
        check_ranges(model, {name: get(fit.model, name) for name in parameters.masks})
        options: dict[str, Any] = vars(self) | {"num_particles": problem.num_particles}
        tuned = (TwistedIF2 if problem.is_twisted else IF2)(**options)
        return fit.replace(
            num_iterations=num_passes * len(traces),
            trace=np.concatenate(traces),
            start_log_likelihoods=ends.heights,
            approximate=is_learned(problem.model),
            _aside=Aside(**vars(fit._aside), method=tuned),
        )

    def unit_surface(
        self, key: Array, units: Any, max_iterations: int | None, progress: bool | None
    ) -> tuple[Any, Any, list[float]]:
        """The best of the swarms' ends for each unit, and filters that are precise enough there."""
        if self.starts is not None or self.blocks:
            raise ValueError(
                "With a free xj.PerUnit field, xj.IF2 takes no starts or blocks. Drop them."
            )
        # A density is learned for any values of the free fields, so those are no inputs to it.
        fixed = {n: a for n, a in units.data.inputs.items() if n not in units.parameters.masks}
        problem = self._pose(units.model, units.data.replace(inputs=fixed), units.free)
        keys, places, point, trace = _keys(key), places_of(units), units.start, list[float]()
        reach = flatten(scales(point, units.bounded) * units.active, places)
        num_passes, first = max_iterations or NUM_PASSES, flatten(point, places)
        starts, walks = self._around(next(keys), first, reach)
        with progress_bar(num_passes, "Iterated filtering", progress) as bar:
            for _ in range(1 + problem.local):  # a density is learned again around the first end
                room = np.ptp(point, axis=0) / 2 + REACH * scales(point, units.bounded).max(axis=0)
                problem = problem.near(
                    next(keys), (point.min(axis=0) + point.max(axis=0)) / 2, room
                )
                starts = np.clip(starts, *(flatten(side, places) for side in problem.box))
                given = next(keys), problem, units, starts, walks, num_passes
                found = search_units(*given, lambda _: bar.update())
                starts, walks = found.points, np.minimum(walks, 8 * found.walks)
                ends = np.where(units.active, np.vstack([starts, first])[:, places], units.start)
                point, noise = best_end(keys, problem, units, ends)
                trace += found.traces.max(axis=0).tolist()
        if noise > _TWIST_FROM:
            problem = problem.twisted_if_better(point[units.data.lengths.argmax()])
        while self.num_particles is None and problem.num_particles < _MAX_PARTICLES:
            if not _TWIST_FROM < best_end(keys, problem, units, point[None])[1] < 4 * MAX_NOISE:
                break
            problem = dataclasses.replace(problem, num_particles=4 * problem.num_particles)
        sds = np.maximum(3 * found.walks.mean(axis=0)[places], 1e-3 * scales(point, units.bounded))
        surface = FilterSurface(
            functools.partial(unit_runs, problem), next(keys), units, point, sds
        )
        surface.is_learned = is_learned(problem.model)
        return surface, point, trace

    def profile_heights(
        self,
        key: Array,
        model: Model,
        y: Any,
        free: Free,
        starts: np.ndarray,
        held: int,
        sds: np.ndarray,
        tick: Callable[[], Any],
    ) -> np.ndarray:
        """From each of `starts`, the greatest log-likelihood with one coordinate `held`.

        `sds` are the standard errors of the others given it, or 0 where those are unknown.
        """
        problem, keys = self._pose(model, y, free), jax.random.split(key, len(starts) + 2)
        centre, more = starts.mean(axis=0), _keys(keys[-2])
        sizes = scales(centre, problem.parameters.bounded)
        problem = problem.near(keys[-1], centre, np.ptp(starts, axis=0) / 2 + REACH * sizes / 2)
        problem = with_blocks(next(more), problem, centre, self.blocks) if self.blocks else problem
        walks = np.where(sds > 0, np.minimum(3 * sds, 2 * _WALK * sizes), _CAREFUL_WALK * sizes)
        walks[held], points = 0, starts.copy()
        for i in range(0, len(starts) * walks.any(), count := self.num_starts or _STARTS):
            rows = np.resize(np.arange(i, len(starts))[:count], count)
            given = starts[rows], np.tile(walks, (len(rows), 1)), NUM_PASSES // 2
            points[rows] = search(keys[i], problem, *given, lambda _: tick()).points
        points[:, held] = starts[:, held]
        values = problem.values(next(more), points, _CHOOSING_RUNS)
        heights = np.array([value.log_likelihood for value in values])
        noise = float(np.nan_to_num(values[heights.argmax()].run_sd, nan=1.0))
        moving = (walks > 0) & (sds > 0)
        if noise > _PRECISE or not moving.any():
            return heights
        for i in np.flatnonzero(heights > heights.max() - _VALLEY).tolist():
            found = surface_of(more, problem, points[i], walks / 3, noise, moving, rough=True)
            if found is not None:
                (value,) = problem.values(next(more), found.point[None], 2)
                heights[i] = max(heights[i], value.log_likelihood)
        return heights

    def _pose(self, model: Model, y: Any, free: Free) -> Simulated:
        markov, data = require_markov(model, "xj.IF2"), Stack.of(y)
        parameters = Parameters(markov, free)
        require_free(markov, parameters.masks)
        problem = Simulated.of(parameters, markov, data, self.num_particles or _PARTICLES)
        self._require_memory(problem, problem.num_particles)
        return problem

    def _require_memory(self, problem: Simulated, num_particles: int) -> None:
        width = state_spec(problem.model, problem.data.y.shape[1]).size + len(
            problem.parameters.start
        )
        count = num_particles * max(self.num_starts or 0, _STARTS)
        require_memory(count * (4 * width + 10), f"{count:,} particles", "Lower num_particles.")

    def _particles_for(self, problem: Simulated, noise: float) -> int:
        """Four times as many if one filter is too noisy, and the most allowed could mend that."""
        size = problem.num_particles
        hopeful = noise * (size / _MAX_PARTICLES) ** 0.5 < MAX_NOISE
        if self.num_particles is not None or noise < MAX_NOISE or not hopeful:
            return size
        try:
            self._require_memory(problem, 4 * size)
        except MemoryError:
            return size
        return 4 * size

    def _around(
        self, key: Array, point: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Starts at the point and around it, and the walk of the first pass from each."""
        offsets = numpy_generator(key).uniform(-1, 1, (self.num_starts or _STARTS, len(point)))
        offsets[0] = 0
        shares = np.where(np.arange(len(offsets)) == 0, _CAREFUL_WALK, _WALK)[:, None]
        return point[None] + _SCATTER * reach[None] * offsets, shares * reach[None]

    def _starts(self, key: Array, problem: Simulated, free: Free) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of each start, and the walk of its first pass."""
        parameters, model = problem.parameters, problem.model
        if self.starts is None:
            return self._around(key, parameters.start, scales(parameters.start, parameters.bounded))
        if fixed := [name for name in self.starts if name not in parameters.masks]:
            raise ValueError(f"starts has values of {fixed[0]}, which is not free. Drop them.")
        changes = (
            {n: np.asarray(a)[i] for n, a in self.starts.items()}
            for i in range(self.num_starts or 0)
        )
        models = (check_model(with_values(model, c), problem.data.y.shape[1]) for c in changes)
        starts = np.stack([Parameters(one, free).start for one in models])
        return starts, _WALK * _scales_among(starts, parameters)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TwistedIF2(IF2):
    """Whose evaluations and gradients are those of `xj.Twisted`."""

    @classmethod
    def like(cls, method: Any, model: Any, y: Array) -> "TwistedIF2":
        """With a swarm that goes with the particles of the user's `xj.Twisted`."""
        method.check(model, y)
        if (size := method.num_particles) is None:
            return cls()
        return cls(num_particles=max(swarm_size(size, has_normal_moves(model, len(y))), 16))

    def _pose(self, model: Model, y: Any, free: Free) -> Simulated:
        return dataclasses.replace(super()._pose(model, y, free), is_twisted=True)


def _scales_among(points: np.ndarray, parameters: Parameters) -> np.ndarray:
    """Of each point. Where a coordinate happens to be near 0, the points' spread tells its unit."""
    spread = np.where(parameters.bounded, 0.0, points.std(axis=0))
    return np.stack([np.maximum(scales(u, parameters.bounded), spread) for u in points])


def _polished(
    keys: Iterator[Array],
    problem: Simulated,
    ends: _Ends,
    starts: np.ndarray,
    num_steps: int,
    tick: Callable[[float], None],
) -> _Ends:
    """With the better half of the ends moved by gradients, where fresh filters find that a gain.

    With few parameters and a swarm that follows y, the quadratic of `refine` does as well.
    """
    least = 0 if problem.is_twisted else _FEW_PARAMETERS
    if starts.shape[1] <= least or not np.isfinite(ends.values[ends.best].log_likelihood):
        return ends
    moving = np.isin(problem.parameters.owners, names := smooth_fields(problem))
    if moving.sum() <= least:
        return ends
    heights, points = ends.heights, ends.found.points.copy()
    better = np.argsort(-heights)[: -(-len(heights) // 2)]
    units = _scales_among(np.vstack([starts, points[ends.best]]), problem.parameters)
    units = moving * np.maximum(units[-1], np.median(units, axis=0))
    given = next(keys), problem, pathwise_laws(problem, names), points[better]
    size = problem.filter_size // (2 if problem.is_twisted else 8) + 1
    try:
        moved = ascend_by_scoring(*given, units, num_steps, size, tick)
    except TypeError:  # a law with a `custom_vjp`, as in an ODE solver, has only reverse mode
        moved = ascend(*given, _POLISHING_RATE * units, 2 * num_steps, size, tick)[0]
    values, still_moving = list(ends.values), ends.found.still_moving.copy()
    judged = problem.values(next(keys), moved, 2 * _CHOOSING_RUNS)
    for i, point, value in zip(better, moved, judged, strict=True):
        if value.log_likelihood > heights[i]:
            points[i], values[i], heights[i] = point, value, value.log_likelihood
            still_moving[i] = False
    found = ends.found._replace(points=points, still_moving=still_moving)
    return ends._replace(found=found, values=values, best=int(heights.argmax()))


def _train(
    keys: Iterator[Array],
    model: Model,
    problem: Simulated,
    max_iterations: int | None,
    progress: bool | None,
) -> Estimate:
    """A network's weights are too many for a swarm, and have no standard errors."""
    if problem.local:
        raise UnsupportedModelError(
            f"Training a pytree needs the density of {type(model).__name__}.observation."
        )
    pathwise, point = pathwise_laws(problem, problem.parameters.masks), problem.parameters.start
    num_steps, size = max_iterations or _TRAINING_STEPS, max(problem.filter_size // 8, 64)
    with progress_bar(num_steps, "Training", progress) as bar:

        def tick(value: float) -> None:
            bar.set_postfix_str(f"log-likelihood {value:.1f}", refresh=False)
            bar.update()

        given = point[None], np.full(len(point), _TRAINING_RATE), num_steps, size, tick
        (point,), (trace,) = ascend(next(keys), problem, pathwise, *given)
    (final,) = problem.values(next(keys), point[None], FINAL_RUNS)
    if not np.isfinite(final.log_likelihood):
        raise failure(next(keys), problem, point)
    # The rate ends at zero, so what the second half still gained tells whether it was enough.
    early, middle, late = (
        np.median(part) for part in (trace[:1], trace[len(trace) // 2 :][:20], trace[-20:])
    )
    converged = bool(late - middle <= max(_LATE_GAIN * (late - early), 3 * final.run_sd, 1.0))
    if not converged:
        warn(f"The training was still gaining after {num_steps} steps. Raise max_iterations.")
    fit = report(model, problem, point, None, converged, final, final.run_sd)
    return fit.replace(num_iterations=num_steps, trace=trace)


def _keys(key: Array) -> Iterator[Array]:
    return (jax.random.fold_in(key, i) for i in itertools.count())


def _climb(
    keys: Iterator[Array],
    problem: Simulated,
    starts: np.ndarray,
    walks: np.ndarray,
    num_passes: int,
    tick: Callable[[float], None],
) -> tuple[Simulated, _Ends]:
    """A learned density is learned again around the best end, until that lies well inside."""
    centre, ends = np.median(starts, axis=0), None
    for _ in range(_MAX_LEARNINGS):
        reach = REACH * scales(centre, problem.parameters.bounded)
        with holding_warnings() as held:  # those of a density that is replaced do not matter
            problem, is_first = problem.near(next(keys), centre, reach), ends is None
        found = search(next(keys), problem, np.clip(starts, *problem.box), walks, num_passes, tick)
        values = problem.values(next(keys), found.points, _CHOOSING_RUNS)
        ends = _Ends(found, values, int(np.argmax([value.log_likelihood for value in values])))
        if ends.noise > _TWIST_FROM:
            plain, problem = problem, problem.twisted_if_better(found.points[ends.best])
            if problem is not plain:
                values = problem.values(next(keys), found.points, _CHOOSING_RUNS)
                ends = _Ends(found, values, int(np.argmax([own.log_likelihood for own in values])))
        inside = np.abs(found.points[ends.best] - centre) < reach / 2
        if not problem.local or (not is_first and np.all(inside | np.isinf(problem.box[0]))):
            release_warnings(held)
            return problem, ends
        starts, centre, walks = (
            found.points,
            found.points[ends.best],
            np.minimum(walks, 8 * found.walks),
        )
        num_passes = max(num_passes // (1 + is_first), 1)
    assert ends is not None
    return problem, ends._replace(left_box=True)


def _best_point(
    keys: Iterator[Array], problem: Simulated, ends: _Ends, start: np.ndarray
) -> np.ndarray:
    """The best end, unless the filters fail there or the likelihood has no maximum."""
    point, height = ends.found.points[ends.best], ends.values[ends.best].log_likelihood
    if not np.isfinite(height):
        raise failure(next(keys), problem, point)
    (first,), key = problem.values(next(keys), start[None], _CHOOSING_RUNS), next(keys)

    def log_likelihood(data: Stack, point: np.ndarray) -> float:
        return dataclasses.replace(problem, data=data).runs(key, point[None]).sum()

    gain, stuck = height - first.log_likelihood, bool(ends.fault())
    given = problem.data, problem.parameters, point, gain
    require_bounded(log_likelihood, *given, stuck=stuck, noise=ends.noise)
    require_noise(key, problem, point)
    # With many parameters the swarm's noise can undo a start that was good already.
    return point if gain >= 0 else start


def _check_ends(key: Array, problem: Simulated, ends: _Ends, max_iterations: int | None) -> bool:
    """Whether the starts agree. If not, a warning says how."""
    if fault := ends.fault():
        mend = after_stopping(max_iterations, "Raise num_particles, or free fewer fields.")
        fail_check(f"{fault}, so the estimates may not be the maximum. {mend}")
        return False
    best, points = ends.values[ends.best], ends.found.points
    equal = ends.heights >= best.log_likelihood - 0.5 - 2 * np.nan_to_num(best.error)
    halfway = problem.runs(key, (points[equal] + points[ends.best][None]) / 2).sum(axis=(1, 2, 3))
    if halfway.min() < best.log_likelihood - ends.tolerance - _VALLEY - 4 * ends.noise:
        warn(
            "The starts disagree: they ended at separate maxima that fit about equally well. "
            "Constrain the parameters so that one is left, or look at their profiles."
        )
        return False
    return True
