"""Estimation from simulation alone, by matching statistics of the series."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax import Array

from xmcjax.core.checks import check_count
from xmcjax.core.errors import warn
from xmcjax.core.model import Model
from xmcjax.core.panels.stack import Stack
from xmcjax.core.simulate import require_simulator, simulate, simulate_paths
from xmcjax.methods.accuracy import MAX_ERROR
from xmcjax.methods.protocol import Method
from xmcjax.parameters.free import Free, Parameters
from xmcjax.parameters.optimise import MAX_RESTARTS, Maximum, after_stopping, scattered
from xmcjax.parameters.results import Estimate, at_maximum
from xmcjax.parameters.summaries import default_statistics
from xmcjax.runtime.noise import numpy_generator
from xmcjax.runtime.progress import progress_bar

_PATHS, _ITERATIONS = 50, 100  # of a first search
_STAGES = 3  # one with a weight for each statistic, then two with their whole covariance
_RIDGE = 0.01  # on the statistics' correlations, some of which are nearly 1
_GAIN = 0.02  # in the distance, whose unit is that of χ²: a step of a seventh of a standard error
_FLAT = 0.05  # a transformed coordinate with less information has run out to its boundary
_MISFIT = 0.002


class _Match(NamedTuple):
    """The end of one search."""

    found: Maximum
    p_value: float | None
    distance: float
    iterations: int

    @property
    def is_sound(self) -> bool:
        return self.found.converged and (self.p_value is None or self.p_value >= _MISFIT)


@dataclasses.dataclass(frozen=True, kw_only=True)
class IndirectInference(Method):
    """Choose the parameters whose simulated series have the statistics of the data.

    This is the estimator of Gouriéroux, Monfort and Renault (1993), or that of McFadden (1989) when
    the statistics are moments. It needs no density and no gradient.

    Attributes:
        statistics: any function from one series, a NumPy array with the gaps of y, to a vector:
            moments, or the estimates of an auxiliary model. The default describes the location,
            scale, tails, and autocorrelations of levels and of sizes.
        num_paths: S, the series simulated for each parameter value, from the same random numbers.
            They add 1 / S to the variance of the estimates. By default 50, and twice as many
            after a search that stops short.
    """

    statistics: Callable[[np.ndarray], Any] | None = None
    num_paths: int | None = None

    def __post_init__(self) -> None:
        if self.num_paths is not None:
            object.__setattr__(self, "num_paths", check_count("num_paths", self.num_paths))
        if not (self.statistics is None or callable(self.statistics)):
            raise TypeError(
                f"statistics must be a function of one series; got {self.statistics!r}."
            )

    simulates: ClassVar[bool] = True
    worth_trying_above: ClassVar[float] = MAX_ERROR  # it is less efficient than any likelihood

    def check(self, model: Any, y: Array) -> None:
        require_simulator(model, len(y))

    def estimate(
        self,
        key: Array,
        model: Model,
        y: Array,
        free: Free,
        max_iterations: int | None,
        progress: bool | None,
    ) -> Estimate:
        """Search, and again from elsewhere while that stops short or the model does not fit."""
        parameters, limit = Parameters(model, free), max_iterations or _ITERATIONS
        search = functools.partial(self._search, key, model, y, parameters, limit, progress)
        best = last = search(parameters.start, num_paths := self.num_paths or _PATHS)
        if best is None:
            length = Stack.of(y).y.shape[1]
            simulate(jax.random.split(key)[0], model, length, num_paths)  # it can name the cause
            raise ValueError(
                "The statistics are not finite on series simulated at the model's own values. "
                "Start from values nearer to the data, or use statistics that always exist."
            )
        iterations = best.iterations
        for restart in range(0 if max_iterations else MAX_RESTARTS):
            if best.is_sound:
                break
            start = best.found.point
            if last is best and not best.found.converged:  # more paths make the distance smoother
                num_paths = self.num_paths or 2 * num_paths
            else:
                rng = numpy_generator(jax.random.fold_in(key, 2 + restart))
                start = scattered(rng, parameters.start, parameters.bounded)
            if (last := search(start, num_paths)) is not None:
                iterations += last.iterations
                best = last if last.is_sound or last.distance < best.distance else best
        if not best.found.converged:
            mend = after_stopping(max_iterations, "Try smoother statistics, or free fewer fields.")
            warn(
                f"The search stopped after {iterations} iterations without reaching a "
                f"minimum. {mend}"
            )
        elif not best.is_sound:
            warn(
                f"The model does not reproduce the statistics of y (p = {best.p_value:.3f}), so "
                "the standard errors are unreliable. Try another model."
            )
        fit = at_maximum(model, parameters, best.found)
        return fit.replace(num_iterations=iterations, p_value=best.p_value)

    def _search(
        self,
        key: Array,
        model: Model,
        y: Array,
        parameters: Parameters,
        limit: int,
        progress: bool | None,
        start: np.ndarray,
        num_paths: int,
    ) -> _Match | None:
        """Gauss–Newton steps, with the weights renewed twice. None if `start` has no statistics."""
        search_key, spread_key = jax.random.split(key)
        stack = Stack.of(y)
        data = [np.asarray(y, float)[:n] for y, n in zip(stack.y, stack.lengths, strict=True)]
        observed, num_steps = self._pool([one[None] for one in data], data)[0], stack.y.shape[1]
        _check_observed(observed, len(parameters.start))

        def simulated(key: Array, point: np.ndarray) -> np.ndarray:
            series = []
            for i, own_key in enumerate(jax.random.split(key, len(data)) if data[1:] else [key]):
                given = parameters, stack.model_of(model, i), point, num_steps, num_paths
                series.append(np.asarray(_simulate(own_key, *given), float)[:, : len(data[i])])
            return self._pool(series, data)

        def gap(point: np.ndarray) -> np.ndarray:
            return simulated(search_key, point).mean(axis=0) - observed

        def deviations(point: np.ndarray) -> np.ndarray:
            batches = -(-max(1000, 20 * len(observed)) // num_paths)
            draws = np.vstack([simulated(k, point) for k in jax.random.split(spread_key, batches)])
            draws = draws[np.isfinite(draws).all(axis=1)]
            return draws - draws.mean(axis=0)

        if not np.isfinite(gap(start)).all():
            return None
        search = _GaussNewton(gap, start, parameters.bounded)
        with progress_bar(limit, "Estimating", progress) as bar:
            for stage in range(_STAGES):
                whitener = _whitener(deviations(search.point), diagonal=stage == 0)
                left = limit - search.iterations
                converged = search.descend(whitener, left // 2 if stage == 0 else left, bar.update)
        errors = deviations(search.point) @ whitener.T * np.sqrt(1 + 1 / num_paths)
        distance = float(np.sum((whitener @ gap(search.point)) ** 2))
        return _Match(
            *search.conclude(whitener, errors, distance, converged), distance, search.iterations
        )

    def _pool(self, series: list[np.ndarray], data: list[np.ndarray]) -> np.ndarray:
        """The statistics, averaged by length over those series of a panel that have as many."""
        totals: dict[int, list] = {}
        for simulated, own in zip(series, data, strict=True):
            statistics = self._summarise(simulated, own)
            totals.setdefault(statistics.shape[1], []).append((statistics, len(own)))
        pairs = (tuple(zip(*group, strict=True)) for group in totals.values())
        return np.hstack([np.average(parts, axis=0, weights=sizes) for parts, sizes in pairs])

    def _summarise(self, series: np.ndarray, data: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            if self.statistics is None:
                flat = series.reshape(*series.shape[:2], -1)
                return default_statistics(flat, data.reshape(len(data), -1))
            masked = np.where(np.isnan(data)[None], np.nan, series)
            return np.stack([np.ravel(np.asarray(self.statistics(s), float)) for s in masked])


class _GaussNewton:
    """Gauss–Newton in a box of trust.

    Slopes are differences over about a standard error, so they see through the jumps that counts
    and order statistics make.
    """

    def __init__(self, gap: Callable, start: np.ndarray, bounded: np.ndarray) -> None:
        self.gap, self.point, self.bounded, self.iterations = gap, start, bounded, 0
        self.steps = 0.1 * self._reach()

    def descend(self, whitener: np.ndarray, limit: int, tick: Callable[[], Any]) -> bool:
        """Whether a minimum was reached within `limit` steps."""
        residual = whitener @ self.gap(self.point)
        for remaining in reversed(range(limit + 1)):
            slopes, reach = self._slopes(whitener), self._reach()
            for shrink in 0.4 ** np.arange(7):
                step = (
                    scipy.optimize.lsq_linear(
                        slopes * reach[None], -residual, (-shrink, shrink), "bvls"
                    ).x
                    * reach
                )
                promised = residual @ residual - np.sum((residual + slopes @ step) ** 2)
                if shrink == 1:
                    hope = promised
                if hope < _GAIN or not remaining:
                    return bool(hope < _GAIN)
                trial = whitener @ self.gap(self.point + step)
                if residual @ residual - trial @ trial > 0.1 * promised:
                    break
            else:  # what is left is the roughness of the simulation, if it is little
                return bool(hope < 0.5)
            self.point, residual, self.iterations = self.point + step, trial, self.iterations + 1
            tick()
        return False

    def conclude(
        self, whitener: np.ndarray, errors: np.ndarray, distance: float, converged: bool
    ) -> tuple[Maximum, float | None]:
        """The sandwich covariance, and the share of simulated `errors` that fit worse than y."""
        slopes = self._slopes(whitener)
        lengths = np.linalg.norm(slopes, axis=0)
        flat = self.bounded & (lengths**2 < _FLAT)
        basis = np.diag(1 / np.where(lengths > 0, lengths, 1.0))[:, ~flat]
        left, values, right = np.linalg.svd(slopes @ basis, full_matrices=False)
        firm, directions = values > 0.01, basis @ right.T
        fitted = errors @ left[:, firm]
        moves = fitted / values[firm][None] @ directions[:, firm].T
        found = Maximum(
            self.point, moves.T @ moves / len(moves), directions[:, ~firm], flat, converged, []
        )
        if firm.sum() == len(whitener):
            return found, None
        distances = np.sum(errors**2, axis=1) - np.sum(fitted**2, axis=1)
        worse = np.sum(distances >= distance)
        return found, float((1 + worse) / (1 + len(errors)))

    def _slopes(self, whitener: np.ndarray) -> np.ndarray:
        moves = np.diag(self.steps)
        rises = np.stack([self.gap(self.point + m) - self.gap(self.point - m) for m in moves], 1)
        slopes = whitener @ np.nan_to_num(rises, nan=0, posinf=0, neginf=0) / (2 * self.steps[None])
        errors = 1 / np.maximum(np.linalg.norm(slopes, axis=0), 1e-30)
        longest = np.where(self.bounded, 0.25, 10 * self.steps)
        self.steps = np.maximum(np.minimum(errors / 2, longest), 1e-4 * np.abs(self.point))
        return slopes

    def _reach(self) -> np.ndarray:
        """A transformed coordinate has no units, and a step of 1 in it is already a long one."""
        return np.where(self.bounded, 1.0, np.maximum(np.abs(self.point), 1.0))


def _whitener(deviations: np.ndarray, diagonal: bool) -> np.ndarray:
    """A root of the weight matrix, with no row for a statistic that never varies."""
    sd = deviations.std(axis=0)
    scaled = np.diag(1 / np.where(sd > 1e-12 * sd.max(), sd, np.inf))[sd > 1e-12 * sd.max()]
    if not len(scaled):
        raise ValueError("The statistics are the same on every simulated series. Choose others.")
    if diagonal:
        return scaled
    z = deviations @ scaled.T
    return np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z) + _RIDGE * np.eye(len(z.T))), scaled)


def _check_observed(observed: np.ndarray, size: int) -> None:
    if not np.isfinite(observed).all():
        raise ValueError(
            f"Statistic {np.argmin(np.isfinite(observed))} of y is not finite. If y has gaps, the "
            "statistics must skip NaN, as np.nanmean does."
        )
    if len(observed) < size:
        raise ValueError(
            f"{len(observed)} statistics cannot identify {size} parameters. Add statistics, or "
            "free fewer fields."
        )


@functools.partial(jax.jit, static_argnums=(1, 4, 5))
def _simulate(
    key: Array, parameters: Parameters, model: Model, point: Array, num_steps: int, num_paths: int
) -> Array:
    return simulate_paths(key, parameters.model(model, point), num_steps, num_paths)[1]
