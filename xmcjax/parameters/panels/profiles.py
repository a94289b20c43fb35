"""Profiles and intervals of a panel's shared parameters, and of each unit's own."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from xmcjax.core.errors import UnsupportedModelError, holding_warnings, one_call, warn
from xmcjax.methods.protocol import Method
from xmcjax.parameters.objective import precision_of
from xmcjax.parameters.panels.arrow import ArrowCovariance
from xmcjax.parameters.panels.climbing import Summit, climb
from xmcjax.parameters.panels.surfaces import Tethered, UnitSurface
from xmcjax.parameters.panels.units import Units
from xmcjax.parameters.profiles.adjusted import scatter
from xmcjax.parameters.profiles.exact import ProfilePoint, walk_outwards
from xmcjax.parameters.profiles.profiling import check_height, values_along
from xmcjax.parameters.profiles.result import CUTOFF, FAR, Curve, Profile, conclude
from xmcjax.parameters.profiles.wald import is_quadratic
from xmcjax.parameters.results import Z_95, Estimate
from xmcjax.runtime.progress import progress_bar

_STEPS, _NOISY_STEPS = 100, 4  # of a climb with one coordinate held
_TRIALS, _CLOSE = 30, 0.003  # for the end of an interval, and the miss in the signed root


@dataclasses.dataclass(frozen=True)
class UnitProfiler:
    """The end of a search. `rows` and `elements` place each row of its table."""

    method: Method
    units: Units
    surface: UnitSurface
    top: Summit
    cov: ArrowCovariance
    flat: np.ndarray
    rows: np.ndarray
    elements: np.ndarray

    @one_call
    def __call__(self, fit: Estimate, row: int, progress: bool | None) -> Profile:
        name, unit, element = fit.to_frame().index[row], self.rows[row], self.elements[row]
        if (j := int(self.units.parameters.own_coordinates[element])) < 0:
            raise UnsupportedModelError(
                f"{name} is tied to other elements by its constraint, so a panel's search cannot "
                "hold it. Make it a field of its own."
            )
        with precision_of(self.method), progress_bar(None, f"Profile of {name}", progress) as bar:
            trace = self._simulated if self.surface.is_noisy else self._exact
            curve = trace(unit, j, bar.update)
            if self.surface.is_noisy:  # it holds only the fall from the top
                rise = fit.log_likelihood - curve.smooth.max()
                curve = curve._replace(heights=curve.heights + rise, smooth=curve.smooth + rise)
            profile = conclude(name, curve, functools.partial(self._values, row))
        check_height(fit, profile, curve)
        return profile

    def intervals(self, fit: Estimate) -> np.ndarray:
        """Wald's 95% intervals, but a profile's on a bound and where Wald's would mislead.

        The units' own are profiled all at once, each against a quadratic for the other units.
        """
        assert fit.intervals is not None
        intervals, units = fit.intervals.copy(), self.units
        if self.surface.is_noisy:
            return intervals
        columns = units.parameters.own_coordinates[self.elements]
        with precision_of(self.method):
            for j in np.unique(columns[columns >= 0]).tolist():
                wrong = self._misleads(j) & ~self.cov.level[:, j]
                if not len(rows := np.flatnonzero((columns == j) & wrong[self.rows])):
                    continue
                if not units.own[j]:
                    with holding_warnings():  # an open interval speaks for itself
                        intervals[rows[0]] = self(fit, rows[0], None).interval
                    continue
                ends = np.stack([self._ends(j, side, wrong) for side in (-1, 1)], axis=1)
                for row in rows.tolist():
                    intervals[row] = np.sort(self._values(row, ends[self.rows[row]]))
        if np.isnan(intervals[columns < 0]).any():
            warn("An element that its constraint ties to others has no interval on a boundary.")
        return intervals

    def _values(self, row: int, positions: np.ndarray) -> np.ndarray:
        unit, units = self.rows[row], self.units
        own = units.data.model_of(jax.device_get(units.model), unit)
        point = self.top.points[unit]
        return values_along(units.parameters, own, point, self.elements[row], positions)

    def _sd(self, unit: int, j: int) -> float:
        return float(np.sqrt(max(self.cov.within[unit, j, j], 0)))

    def _held(self, unit: int, j: int) -> np.ndarray:
        held = np.zeros(self.top.points.shape, bool)
        held[unit if self.units.own[j] else slice(None), j] = True
        return held

    def _ridge(self, unit: int, j: int) -> np.ndarray:
        """How the best point moves with one coordinate, near the top."""
        moves = self.cov.follow @ self.cov.shared @ self.cov.follow[unit, j]
        moves[unit] += self.cov.apart[unit, j]
        return moves / moves[unit, j] if moves[unit, j] > 0 else 1.0 * self._held(unit, j)

    def _exact(self, unit: int, j: int, tick: Callable) -> Curve:
        units, held = self.units, self._held(unit, j)

        def solve(start: np.ndarray, target: float | None, _: float = 0.0) -> ProfilePoint:
            active = units.active & ~(held & (target is not None))
            start = start if target is None else np.where(held, target, start)
            given = self.surface, start, units.own, active, units.bounded, _STEPS
            if not np.isfinite(self.surface.values(start)).all():  # beyond the edge of the domain
                return ProfilePoint(self.top.points[unit, j], -np.inf, self.top.points)
            found = climb(*given, inside=units.start, rough=True)
            tick()
            return ProfilePoint(found.points[unit, j], found.local.values.sum(), found.points)

        place, bounded = self.top.points[unit, j], bool(units.bounded[j])
        step = self._sd(unit, j) / 2 or (0.5 if bounded else 0.1 * (abs(place) or 1))
        first = ProfilePoint(place, self.top.local.values.sum(), self.top.points)
        inside = units.start[unit, j] if bounded else None
        return walk_outwards(solve, first, min(step, 1.0) if bounded else step, inside)

    def _simulated(self, unit: int, j: int, tick: Callable) -> Curve:
        units, top, ridge = self.units, self.top.points, self._ridge(unit, j)
        centre, bounded, held = top[unit, j], bool(units.bounded[j]), self._held(unit, j)
        reach = 3 * self._sd(unit, j) or (0.5 if bounded else 0.2 * (abs(centre) or 1))
        reach = min(reach, 3.0) if bounded else reach

        def start_at(position: float) -> np.ndarray:
            # The ridge is straight only near the top.
            return np.where(held, position, top + np.clip(position - centre, -reach, reach) * ridge)

        def heights(surface: UnitSurface, start: np.ndarray, own: Any, active: Any) -> np.ndarray:
            points = start
            if active.any():
                given = surface, start, own, active, units.bounded, _NOISY_STEPS
                points = climb(*given, rough=True).points
            tick()
            return np.mean([surface.values(points) for _ in range(8)], axis=0)

        def of_shared(positions: np.ndarray) -> np.ndarray:
            given, every = (units.own, units.active & ~held), np.arange(len(top))
            surface = self.surface.subset(every)
            return np.array([heights(surface, start_at(at), *given).sum() for at in positions])

        def of_unit(positions: np.ndarray) -> np.ndarray:
            """The other units would only add their noise, so a quadratic stands for them."""
            rows = np.full(len(positions), unit)
            starts = np.stack([start_at(at)[unit] for at in positions])
            surface = self._tethered(self.surface.subset(rows), rows)
            return heights(
                surface, starts, np.ones(len(units.own), bool), (units.active & ~held)[rows]
            )

        evaluate = of_unit if units.own[j] else of_shared
        if self.flat[unit, j]:  # it falls somewhere between there and the start
            inside = units.start[unit, j]
            return scatter(evaluate, (centre + inside) / 2, abs(centre - inside) / 2 + 1, True)
        return scatter(evaluate, centre, reach, bounded)

    def _tethered(self, surface: UnitSurface, rows: np.ndarray) -> Tethered:
        shared, local = ~self.units.own, self.top.local
        parts = self.cov.follow.mT @ local.curvatures @ self.cov.follow
        # `follow` is scaled in the shared coordinates, and zero in those that are held.
        back = np.linalg.pinv(self.cov.follow[0, shared]) @ np.eye(len(shared))[shared]
        others = back.T @ (parts.sum(axis=0) - parts[rows]) @ back
        others += np.diag(1e6 * (shared & self.flat[0]))
        return Tethered(surface, self.top.points[rows], -local.slopes[rows] * shared, others)

    def _misleads(self, j: int) -> np.ndarray:
        """Whether each unit's log-likelihood is far from quadratic, out to Wald's limits."""
        own, local, within = self.units.own[j], self.top.local, self.cov.within
        surface = self._tethered(self.surface, np.arange(len(within))) if own else self.surface
        moves, variances = within[:, j], within[:, j, j, None]
        steps = Z_95 * moves / np.sqrt(np.where(variances > 0, variances, np.inf))
        falls = np.stack(
            [local.values - surface.values(self.top.points + s * steps) for s in (1, -1)]
        )
        sound = is_quadratic(falls if own else falls.sum(axis=1, keepdims=True))
        return (self.flat[:, j] | ~sound) & self.units.active[:, j]

    def _ends(self, j: int, side: int, wanted: np.ndarray) -> np.ndarray:
        """Where each unit's profile has fallen by the cutoff on one side; ±inf if it never does."""
        units, top = self.units, self.top.points
        surface = self._tethered(self.surface, np.arange(len(top)))
        inside = side * (units.start - top)[:, j]
        far = np.maximum(inside, 0) + FAR if units.bounded[j] else np.inf
        sds = np.sqrt(np.maximum(self.cov.within[:, j, j], 0))
        steps = np.where(self.flat[:, j], np.maximum(inside, 1), Z_95 * sds)
        steps = wanted * (np.minimum(steps, far / 2) if units.bounded[j] else steps)
        low, high, done, points = 0 * steps, np.inf + steps, ~wanted, top
        for _ in range(_TRIALS):
            start = np.where(np.arange(len(units.own)) == j, top + side * steps[:, None], points)
            active = units.active & (np.arange(len(units.own)) != j) & ~done[:, None]
            given = surface, start, np.ones(len(units.own), bool), active, units.bounded, _STEPS
            found = climb(*given, inside=units.start, rough=True)
            roots = np.sqrt(2 * np.maximum(self.top.local.values - found.local.values, 1e-12))
            within = roots < np.sqrt(2 * CUTOFF)
            points = np.where(within[:, None], found.points, points)
            low, high = np.where(within, steps, low), np.where(within, high, steps)
            done |= (np.abs(roots - Z_95) < _CLOSE) | (low >= far) | (high < 1.0001 * low)
            if done.all():
                break
            guess = steps * np.clip(Z_95 / roots, 1 / 3, 3)
            bracketed = np.where(np.isinf(high), np.minimum(guess, far), (low + high) / 2)
            steps = np.where(done, steps, bracketed)
        return top[:, j] + side * np.where((low >= far) | (~done & np.isinf(high)), np.inf, steps)
