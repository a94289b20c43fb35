"""The units' log-likelihoods, with their slopes and curvatures.

One evaluation moves every unit at once, so their number does not add to the evaluations.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special
from jax import Array

from xmcjax.core.panels.stack import Stack
from xmcjax.methods.protocol import Method, is_value, split_for_jit
from xmcjax.parameters.free import Parameters
from xmcjax.parameters.panels.arrow import Quadratics
from xmcjax.parameters.panels.units import Units
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.noise import numpy_generator

_MIN_NOISE = 0.005  # which stands for rounding
_NOISE_RUNS, _FINAL_RUNS = 6, 16
_WIDEST = 0.7  # sd of the points around a coordinate on a log or logit scale
_GROWTH = 4.0  # of that sd in one round
_RADII = 1.3, 0.8, 1.3, 0.4  # several, so that the skew can be told from the slope


class UnitSurface:
    """What a climb asks of a method. Points have a row for each unit.

    Attributes:
        noise: the Monte Carlo sd of each unit's value.
        tolerance: a climb ends when no step promises more log-likelihood.
        flat: a transformed coordinate with less information has run out to its boundary.
        ridge: a scaled curvature below this is taken for none.
        is_learned: whether it rests on a learned density.
    """

    noise: Any = 0.0
    is_learned = False
    tolerance, flat, ridge = 1e-7, 1e-3, 1e-5

    def values(self, points: np.ndarray) -> np.ndarray:
        """Each unit's log-likelihood; −inf where it has none."""
        raise NotImplementedError

    def local(self, points: np.ndarray, active: np.ndarray, fine: bool) -> Quadratics:
        """Good enough for a step; or if `fine`, for standard errors."""
        raise NotImplementedError

    def subset(self, rows: np.ndarray) -> "UnitSurface":
        """For these units alone."""
        raise NotImplementedError

    def total(self, points: np.ndarray) -> tuple[float, float | None]:
        """The log-likelihood to report, and its Monte Carlo error if it has one."""
        return float(self.values(points).sum()), None

    @property
    def is_noisy(self) -> bool:
        return bool(np.any(self.noise))


class Differenced(UnitSurface):
    """For a smooth likelihood, whose curvature comes from differences of its gradient."""

    def __init__(self, evaluate: Callable[[np.ndarray], tuple], units: Units) -> None:
        self._evaluate = evaluate
        self._bounded, self._sds = units.bounded, reach_of(units.start, units.bounded)
        self._step = 1e-3
        if float_dtype() == np.float32:
            self._step, self.tolerance, self.ridge = 0.1, 1e-3, 1e-3

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._at(points)[0]

    def local(self, points: np.ndarray, active: np.ndarray, fine: bool) -> Quadratics:
        (values, slopes), size = self._at(points), points.shape[1]
        least = max(1e-9, 32 * np.finfo(float_dtype()).eps) * np.abs(points)
        steps, rows = np.maximum(self._step * self._sds, least), np.zeros((*points.shape, size))
        for j in np.flatnonzero(active.any(axis=0)):
            move = steps * (np.arange(size) == j)
            before, ahead = (
                self._at(points - move) if fine else (values, slopes),
                self._at(points + move),
            )
            sound = np.isfinite(before[0] + ahead[0])[:, None]  # a step may leave the domain
            rows[:, j] = sound * (before[1] - ahead[1]) / ((1 + fine) * steps[:, j, None])
        found = Quadratics(values, slopes, (rows + rows.mT) / 2)
        sds = 1 / np.sqrt(np.maximum(np.abs(found.diagonal), 1e-300))
        widest = np.where(self._bounded, 1.0, 1e2 * reach_of(points, self._bounded))
        self._sds = np.where(active, np.minimum(sds, widest), self._sds)
        return found

    def _at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = (np.asarray(a, float) for a in self._evaluate(points))
        sound = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
        return np.where(sound, values, -np.inf), np.where(sound[:, None], slopes, 0.0)


def differenced(method: Method, key: Array, units: Units) -> Differenced:
    """The surface of a method's own `log_likelihood`."""
    given: tuple = units.parameters, key, *jax.device_put((units.model, units.data))
    if split_for_jit(method)[1] is None and not is_value(method):
        return Differenced(jax.jit(functools.partial(_scores, method, None, *given)), units)
    return Differenced(functools.partial(_shared_scores, *split_for_jit(method), *given), units)


def _scores(
    options: Any, fitted: Any, parameters: Parameters, key: Array, model: Any, data: Stack,
    points: Array,
) -> tuple[Array, Array]:  # fmt: skip
    method = fitted if options is None else options

    def of_unit(key: Array, model: Any, y: Array, _: Array, row: Array) -> tuple[Array, Array]:
        def log_likelihood(row: Array) -> Array:
            return method.log_likelihood(key, parameters.model(model, row), y)

        return jax.value_and_grad(log_likelihood)(row)

    return data.map(of_unit, key, model, points)


_shared_scores = jax.jit(_scores, static_argnums=(0, 2))


class Regressed(UnitSurface):
    """For a likelihood that is noisy or has no gradient: quadratics fitted around a point.

    The points lie as near as each unit's noise allows (Box and Wilson, 1951).
    `evaluate` maps points `(n, units, coordinates)` to values `(n, units)`, afresh at each call.
    """

    flat, ridge = 0.4, 0.01

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
        points: np.ndarray,
        sds: np.ndarray,
        bounded: np.ndarray,
    ) -> None:
        self._evaluate, self._rng, self.tolerance = evaluate, rng, 0.5 + points.shape[1] / 4
        self._widest = np.where(bounded, _WIDEST, 1e3 * np.maximum(np.abs(points), 1))
        self._roots = np.minimum(sds, self._widest)[..., None] * np.eye(points.shape[1])
        self._measure_noise(points)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self._finite(points[None])[0]

    def local(self, points: np.ndarray, active: np.ndarray, fine: bool) -> Quadratics:
        self._measure_noise(points)
        size, radius = points.shape[1], np.clip(1.5 * np.sqrt(self.noise), 0.25, 1.2)
        pairs = (size + 1) * (size + 2) + 4
        z = self._design(size, max(4 * pairs, 64) if fine else pairs)
        roots = self._roots * radius[:, None, None]
        values = self._finite(points[None] + active[None] * np.einsum("kde,ne->nkd", roots, z))
        sound = np.isfinite(values)
        z = np.broadcast_to(z[:, None], (len(z), *points.shape))
        found, back = fit_quadratics(z, values, 1.0 * sound), np.linalg.inv(roots)
        slopes = (back.mT @ found.slopes[..., None])[..., 0] * active
        curvatures = back.mT @ found.curvatures @ back * active[:, None] * active[..., None]
        settled = self._adapt(curvatures, active, sound.mean(axis=0) < 0.75)
        found = Quadratics(found.values, slopes, curvatures, settled=settled)
        hidden = 0.1 * np.minimum(self.noise, 1)[:, None] / np.sum(roots**2, axis=2)
        return found._replace(damping=hidden / (1 + 3 * fine))

    def _finite(self, points: np.ndarray) -> np.ndarray:
        values = np.asarray(self._evaluate(points), float)
        return np.where(np.isfinite(values), values, -np.inf)

    def _measure_noise(self, points: np.ndarray) -> None:
        values = self._finite(np.repeat(points[None], _NOISE_RUNS, axis=0))
        with np.errstate(invalid="ignore"):
            variances = np.nan_to_num(values.var(axis=0, ddof=1), nan=1.0)
        # So few runs may happen to agree, so each unit borrows from the others.
        self.noise = np.sqrt((3 * variances + np.median(variances)) / 4) + _MIN_NOISE

    def _design(self, size: int, pairs: int) -> np.ndarray:
        """Mirrored points along the axes of random frames, with about unit variance."""
        frames = np.linalg.qr(self._rng.normal(size=(-(-pairs // size), size, size)))[0]
        z = np.concatenate(frames * np.resize(_RADII, len(frames))[:, None, None])
        return math.sqrt(size) * np.concatenate([z, -z])

    def _adapt(self, curvatures: np.ndarray, active: np.ndarray, failed: np.ndarray) -> bool:
        """Spread the next points as the curvature suggests. Returns whether the last ones were."""
        sds = np.linalg.norm(self._roots, axis=2)
        widest = np.minimum(self._widest, np.where(failed[:, None], 1 / 3, _GROWTH) * sds)
        widest = np.where(active, widest, sds)
        heights, axes = np.linalg.eigh(curvatures * widest[:, None] * widest[..., None])
        precisions = axes * np.abs(heights)[:, None] @ axes.mT
        # A ridge bends, so the points follow it only so far.
        precisions += (1 + precisions / 20) * np.eye(len(sds.T))
        self._roots = widest[..., None] * np.linalg.cholesky(np.linalg.inv(precisions))
        change = np.abs(np.log(np.linalg.norm(self._roots, axis=2) / sds)).max(axis=1)
        return bool(np.quantile(change, 0.9) < 0.7)


class FilterSurface(Regressed):
    """For a particle filter. `runs(units, key, points)` gives the values at several points."""

    def __init__(
        self, runs: Callable, key: Array, units: Units, points: np.ndarray, sds: np.ndarray
    ) -> None:
        self._runs, self._key, self._units, self._calls, self._start = runs, key, units, 0, points
        super().__init__(self._afresh, numpy_generator(key), points, sds, units.bounded)

    def subset(self, rows: np.ndarray) -> "FilterSurface":
        self._calls += 1
        key, sds = jax.random.fold_in(self._key, self._calls), np.ones(self._start[rows].shape)
        part = FilterSurface(self._runs, key, self._units.subset(rows), self._start[rows], sds)
        part._roots = self._roots[rows]
        return part

    def total(self, points: np.ndarray) -> tuple[float, float]:
        """Each unit's likelihood is averaged apart, which is far less noisy than their product."""
        runs = self._finite(np.repeat(points[None], _FINAL_RUNS, axis=0))
        means = scipy.special.logsumexp(runs, axis=0) - math.log(_FINAL_RUNS)
        variance = np.exp(runs - means[None]).var(axis=0, ddof=1).sum() / _FINAL_RUNS
        return float(means.sum()), math.sqrt(variance)

    def _afresh(self, points: np.ndarray) -> np.ndarray:
        self._calls += 1
        key = jax.random.fold_in(self._key, self._calls)
        return self._runs(self._units, key, points.astype(float_dtype()))


def fit_quadratics(
    z: np.ndarray, values: np.ndarray, weights: np.ndarray, *, skewed: bool = True
) -> Quadratics:
    """Each unit's, at 0, from points `(n, units, coordinates)` of about unit variance.

    If `skewed`, one cubic term for each coordinate takes up the skew. That would shift every unit's
    top alike, and so a shared coordinate by many standard errors.
    """
    size, (i, j) = z.shape[2], np.triu_indices(z.shape[2])
    ridge = np.diag(np.repeat([1e-9, 1e-6, 1e-3, 0.1], [1, size, len(i), size]))
    rows = []
    for own, heights, shares in zip(z.swapaxes(0, 1), values.T, weights.T, strict=True):
        own, heights, shares = own[shares > 0], heights[shares > 0], shares[shares > 0]
        cubes = skewed * own * np.mean(own**2, axis=1, keepdims=True)
        terms = np.column_stack([np.ones(len(own)), own, own[:, i] * own[:, j], cubes])
        level, weighted = heights.max() if len(heights) else -np.inf, terms.T * shares
        rows.append(np.linalg.solve(weighted @ terms + ridge, weighted @ (heights - level)))
        rows[-1][0] += level
    fitted, upper = np.array(rows), np.zeros((len(rows), size, size))
    upper[:, i, j] = fitted[:, size + 1 : -size]
    return Quadratics(fitted[:, 0], fitted[:, 1 : size + 1], -upper - upper.mT)


@dataclasses.dataclass
class Tethered(UnitSurface):
    """Each unit with a copy of the shared coordinates, which a quadratic for the others holds."""

    inner: UnitSurface
    top: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    def __post_init__(self) -> None:
        self.tolerance, self.flat = max(self.inner.tolerance, 1e-4), self.inner.flat
        self.noise = self.inner.noise

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.inner.values(points) + self._others(points)[0]

    def local(self, points: np.ndarray, active: np.ndarray, fine: bool) -> Quadratics:
        found, (values, slopes) = self.inner.local(points, active, fine), self._others(points)
        return found._replace(
            values=found.values + values,
            slopes=found.slopes + slopes,
            curvatures=found.curvatures + self.curvatures,
        )

    def _others(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = points - self.top
        pulls = (self.curvatures @ gaps[..., None])[..., 0]
        return np.sum(gaps * (self.slopes - pulls / 2), axis=1), self.slopes - pulls


def reach_of(points: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """A long step. A transformed coordinate has no units, and 1 is already long there."""
    return np.where(bounded, 1.0, 2 * np.maximum(np.abs(points), 1.0))
