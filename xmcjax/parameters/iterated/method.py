"""`xj.IF2`: many searches, a fair choice among their ends, and the curvature there."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, check_model
from xmcjax.core.density import require_markov
from xmcjax.core.errors import (
    MethodFailedError,
    fail_check,
    holding_warnings,
    release_warnings,
    warn,
)
from xmcjax.core.model import Model, is_learned
from xmcjax.core.shapes import state_spec
from xmcjax.core.simulate import require_simulator
from xmcjax.densities.model import check_ranges, require_free
from xmcjax.methods.protocol import Method
from xmcjax.parameters.free import Free, Parameters, get, with_values
from xmcjax.parameters.iterated.likelihood import LikelihoodEstimate, Simulated
from xmcjax.parameters.iterated.surface import Surface, fit_surface
from xmcjax.parameters.iterated.swarm import SwarmEnds, search
from xmcjax.parameters.optimise import Maximum
from xmcjax.parameters.panel import Stack
from xmcjax.parameters.results import Estimate, at_maximum
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.noise import numpy_generator
from xmcjax.runtime.progress import progress_bar

NUM_PASSES = 40
# In units of `scales`: the walk of a first pass, and that of the start at the user's own values,
# which may be good already. The other starts are scattered within `_SCATTER`.
_WALK, _CAREFUL_WALK, _SCATTER = 0.5, 0.15, 0.7
REACH = 1.4  # over which a density is learned
_MAX_LEARNINGS = 5
_CHOOSING_RUNS, _FINAL_RUNS = 4, 16
_VALLEY = 10.0  # the fall in log-likelihood between two ends that makes them separate maxima
_MAX_ERROR, _MAX_MISFIT = 1.0, 1.0  # of the log-likelihood, and of the quadratic


class _Ends(NamedTuple):
    found: SwarmEnds
    values: list[LikelihoodEstimate]
    best: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class IF2(Method):
    """Iterated filtering (Ionides et al., 2015), for a Markov model that can only be simulated.

    If the observation has no density either, one is learned, and the estimate is approximate.
    The size of each parameter's random walk adapts, so there is none to set.

    Attributes:
        num_particles: of each search. The filters that evaluate its end have twice as many.
        num_starts: searches, the first from the model's own values and the rest around them.
        starts: for some of the free fields, their values at each start, on a first axis. It
            replaces `num_starts`.
        standard_errors: fit a quadratic to the log-likelihood at the best end, which also refines
            it.
    """

    num_particles: int = 2000
    num_starts: int = 8
    starts: Mapping[str, Any] | None = None
    standard_errors: bool = True

    simulates: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, least in (("num_particles", 16), ("num_starts", 1)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), least))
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
        problem, keys = (
            self._pose(model, y, free),
            (jax.random.fold_in(key, i) for i in itertools.count()),
        )
        parameters, num_passes = problem.parameters, max_iterations or NUM_PASSES
        starts, walks = self._starts(next(keys), problem, free)
        with progress_bar(num_passes, "Iterated filtering", progress) as bar:

            def tick(value: float) -> None:
                bar.set_postfix_str(f"log-likelihood {value:.1f}", refresh=False)
                bar.update()

            problem, ends = _climb(keys, problem, starts, walks, num_passes, tick)
        point, chosen = ends.found.points[ends.best], ends.values[ends.best]
        if not np.isfinite(chosen.log_likelihood):
            raise _failure(next(keys), problem, point)
        # With many parameters the swarm's noise can undo a start that was good already.
        (first,) = problem.values(next(keys), starts[:1], _CHOOSING_RUNS)
        if first.log_likelihood > chosen.log_likelihood:
            point, chosen = starts[0], first
        candidates, surface = [point], None
        if self.standard_errors:
            surface = _surface(keys, problem, point, ends.found.walks[ends.best], chosen.run_sd)
            candidates[:0] = [] if surface is None else [surface.point]
        # The first candidate is the most precise, and gives way only to one that is clearly better.
        values = problem.values(next(keys), np.stack(candidates), _FINAL_RUNS // 2)
        margins = [2 * np.nan_to_num(v.error) * bool(i) for i, v in enumerate(values)]
        point = candidates[np.argmax([v.log_likelihood for v in values] - np.array(margins))]
        # A fresh key, since the choice has favoured points where its own is lucky.
        (final,) = problem.values(next(keys), point[None], _FINAL_RUNS)
        if not np.isfinite(final.log_likelihood):
            raise _failure(next(keys), problem, point)
        converged = _check_ends(next(keys), problem, ends)
        fit = _report(model, parameters, point, surface, converged, final)
        check_ranges(model, {name: get(fit.model, name) for name in parameters.masks})
        return fit.replace(
            num_iterations=num_passes,
            trace=ends.found.traces[ends.best],
            start_log_likelihoods=np.array([value.log_likelihood for value in ends.values]),
            approximate=is_learned(problem.model),
        )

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
        centre, sizes = starts.mean(axis=0), scales(problem.parameters, starts.mean(axis=0))
        problem = problem.near(keys[-1], centre, np.ptp(starts, axis=0) / 2 + REACH * sizes / 2)
        walks = np.where(sds > 0, np.minimum(3 * sds, 2 * _WALK * sizes), _CAREFUL_WALK * sizes)
        walks[held], points = 0, starts.copy()
        for i in range(0, len(starts) * walks.any(), self.num_starts):
            rows = np.resize(np.arange(i, len(starts))[: self.num_starts], self.num_starts)
            given = starts[rows], np.tile(walks, (len(rows), 1)), NUM_PASSES // 2
            points[rows] = search(keys[i], problem, *given, lambda _: tick()).points
        points[:, held] = starts[:, held]
        return np.array(
            [v.log_likelihood for v in problem.values(keys[-2], points, _CHOOSING_RUNS)]
        )

    def _pose(self, model: Model, y: Any, free: Free) -> Simulated:
        markov, data = require_markov(model, "xj.IF2"), Stack.of(y)
        parameters = Parameters(markov, free)
        require_free(markov, parameters.masks)
        width = state_spec(markov, data.y.shape[1]).size + len(parameters.start)
        count = self.num_particles * max(self.num_starts, 8)
        require_memory(count * (4 * width + 10), f"{count:,} particles", "Lower num_particles.")
        return Simulated.of(parameters, markov, data, self.num_particles)

    def _starts(self, key: Array, problem: Simulated, free: Free) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of each start, and the walk of its first pass."""
        parameters, model = problem.parameters, problem.model
        if self.starts is None:
            offsets = numpy_generator(key).uniform(-1, 1, (self.num_starts, len(parameters.start)))
            offsets[0] = 0
            starts = (
                parameters.start[None] + _SCATTER * scales(parameters, parameters.start) * offsets
            )
            shares = np.where(np.arange(self.num_starts) == 0, _CAREFUL_WALK, _WALK)[:, None]
            return starts, shares * scales(parameters, parameters.start)[None]
        if fixed := [name for name in self.starts if name not in parameters.masks]:
            raise ValueError(f"starts has values of {fixed[0]}, which is not free. Drop them.")
        changes = (
            {n: np.asarray(a)[i] for n, a in self.starts.items()} for i in range(self.num_starts)
        )
        models = (check_model(with_values(model, c), problem.data.y.shape[1]) for c in changes)
        starts = np.stack([Parameters(one, free).start for one in models])
        return starts, _WALK * np.stack([scales(parameters, start) for start in starts])


def scales(parameters: Parameters, point: np.ndarray) -> np.ndarray:
    """A large change in each coordinate: 1 on a log or logit scale, and else half its own size."""
    return np.where(parameters.bounded | (point == 0), 1.0, np.abs(point) / 2)


def _climb(
    keys: Any,
    problem: Simulated,
    starts: np.ndarray,
    walks: np.ndarray,
    num_passes: int,
    tick: Callable[[float], None],
) -> tuple[Simulated, _Ends]:
    """A learned density is learned again around the best end, until that lies well inside."""
    centre, ends = np.median(starts, axis=0), None
    for _ in range(_MAX_LEARNINGS):
        reach = REACH * scales(problem.parameters, centre)
        with holding_warnings() as held:  # those of a density that is replaced do not matter
            problem, is_first = problem.near(next(keys), centre, reach), ends is None
        found = search(next(keys), problem, np.clip(starts, *problem.box), walks, num_passes, tick)
        values = problem.values(next(keys), found.points, _CHOOSING_RUNS)
        ends = _Ends(found, values, int(np.argmax([value.log_likelihood for value in values])))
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
    warn(
        "The search kept leaving the parameters for which the observation's density was learned, "
        "so the estimates are unreliable. Start again from them."
    )
    return problem, ends


def _surface(
    keys: Any, problem: Simulated, point: np.ndarray, walk: np.ndarray, noise: float
) -> Surface | None:
    def evaluate(points: np.ndarray) -> np.ndarray:
        return problem.runs(next(keys), points).reshape(len(points), -1)

    size = np.maximum(*(scales(problem.parameters, u) for u in (point, problem.parameters.start)))
    room = np.minimum(point - problem.box[0], problem.box[1] - point) / 2
    widest = np.minimum(np.where(problem.parameters.bounded, 1.5, 20 * size), room + 1e-9)
    rng = numpy_generator(next(keys))
    return fit_surface(evaluate, rng, point, 3 * walk, widest, np.nan_to_num(noise, nan=1.0))


def _check_ends(key: Array, problem: Simulated, ends: _Ends) -> bool:
    """Whether the starts agree. If not, a warning says how."""
    heights = np.array([value.log_likelihood for value in ends.values])
    best, points = ends.values[ends.best], ends.found.points
    tolerance = 1 + points.shape[1] / 2 + 4 * np.nan_to_num(best.error)
    near = heights > best.log_likelihood - tolerance
    mend = "Start again from these estimates, or raise max_iterations and num_particles."
    if 2 * near.sum() < len(near) or near.sum() == 1 < len(near):
        fail_check(
            f"The starts disagree: only {near.sum()} of {len(near)} ended within {tolerance:.1f} "
            f"of the best log-likelihood, so it may not be the maximum. {mend}"
        )
        return False
    if ends.found.still_moving[ends.best]:
        warn(f"The search was still moving in its last iterations, short of a maximum. {mend}")
        return False
    equal = heights >= best.log_likelihood - 0.5 - 2 * np.nan_to_num(best.error)
    halfway = problem.runs(key, (points[equal] + points[ends.best][None]) / 2).sum(axis=(1, 2, 3))
    if halfway.min() < best.log_likelihood - tolerance - _VALLEY - 4 * np.nan_to_num(best.run_sd):
        warn(
            "The starts disagree: they ended at separate maxima that fit about equally well. "
            "Constrain the parameters so that one is left, or look at their profiles."
        )
        return False
    return True


def _report(
    model: Model,
    parameters: Parameters,
    point: np.ndarray,
    surface: Surface | None,
    converged: bool,
    final: LikelihoodEstimate,
) -> Estimate:
    size = len(point)
    cov, level = (np.zeros((size, size)), np.zeros((size, 0))) if surface is None else surface[1:3]
    fit = at_maximum(
        model, parameters, Maximum(point, cov, level, np.zeros(size, bool), converged, [])
    )
    if surface is None:
        fit = fit.replace(standard_errors=None, cov=None, intervals=None)
    elif converged and not level.any() and (surface.misfit > _MAX_MISFIT or not surface.settled):
        warn(
            "The log-likelihood is far from quadratic around the estimates, so their standard "
            "errors are unreliable. Take intervals from estimate.profile(field)."
        )
    if not max(final.error, final.run_sd / 3) < _MAX_ERROR:
        fail_check(
            f"The particle filter's log-likelihood varies by {final.run_sd:.1f} between runs, so "
            "the estimates are unreliable. Raise num_particles, or check that the model suits y."
        )
    return fit.replace(log_likelihood=float(final.log_likelihood), log_likelihood_se=final.error)


def _failure(key: Array, problem: Simulated, point: np.ndarray) -> ValueError:
    series, step = problem.first_failure(key, point)
    where = f"step {step}" + f" of series {series}" * (len(problem.data.y) > 1)
    return MethodFailedError(
        f"Every particle fails at {where}, wherever the search went: none can produce that "
        "observation, or the model gives NaN there. Check that it is in the model's support, mark "
        "it as missing, start from other values, or raise num_particles."
    )
