"""`Estimate.profile`: how each method maximises with one parameter held."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import (
    UnsupportedModelError,
    holding_warnings,
    one_call,
    release_warnings,
    warn,
)
from xmcjax.core.panels.stack import check_data
from xmcjax.parameters.free import Free, Parameters, free_fields
from xmcjax.parameters.objective import objective_of, precision_of
from xmcjax.parameters.profiles.adjusted import scatter
from xmcjax.parameters.profiles.exact import follow
from xmcjax.parameters.profiles.result import CUTOFF, Curve, Profile, conclude
from xmcjax.parameters.profiles.wald import find_skewed
from xmcjax.parameters.results import Estimate
from xmcjax.runtime.progress import progress_bar

_HIGHER = 0.5  # the log-likelihood by which a profile may top the estimate, beyond their errors
_MAX_PROFILED = 64  # rows times free parameters, which is about what their profiles cost


@dataclasses.dataclass(frozen=True)
class Profiler:
    """What `xj.estimate` was given."""

    key: Array
    model: Any
    y: Any
    free: Free
    method: Any

    @one_call
    def __call__(self, fit: Estimate, row: int, progress: bool | None) -> Profile:
        name = fit.to_frame().index[row]
        with precision_of(self.method), progress_bar(None, f"Profile of {name}", progress) as bar:
            model, data, _ = check_data(self.model, self.y)
            parameters = Parameters(model, self.free)
            own = int(parameters.own_coordinates[row])
            if not self.method.offers("profile_heights"):
                curve = self._exact(fit, parameters, model, data, row, bar.update)
            elif own < 0:
                raise UnsupportedModelError(
                    f"{name} is tied to other elements by its constraint, so {fit.method} cannot "
                    "hold it. Make it a field of its own."
                )
            else:
                curve = self._simulated(fit, parameters, model, data, own, bar.update)
            value_at = functools.partial(
                values_along, parameters, model, fit._aside.found.point, row
            )
            profile = conclude(name, curve, value_at if own >= 0 else np.asarray)
        check_height(fit, profile, curve)
        return profile

    def intervals(self, fit: Estimate) -> np.ndarray:
        """Wald's 95% intervals, but a profile's on a bound and where Wald's would mislead."""
        assert fit.intervals is not None
        intervals, found, names = fit.intervals.copy(), fit._aside.found, fit.to_frame().index
        simulated = self.method.offers("profile_heights")
        with precision_of(self.method), holding_warnings():
            model, data, _ = check_data(self.model, self.y)
            parameters = Parameters(model, self.free)
            own, skewed = parameters.own_coordinates, found.skewed
            if not simulated:
                objective = objective_of(self.method, parameters, self.key, model, data)
                skewed = find_skewed(lambda points: [objective(u)[0] for u in points], found)
        on_bound = found.on_boundary & parameters.bounded
        wrong = np.where(own >= 0, (on_bound | skewed)[own], np.isnan(intervals[:, 0]))
        rows = np.flatnonzero(wrong & ((own >= 0) | (not simulated)))
        if len(rows) * len(found.point) > _MAX_PROFILED:
            warn(
                f"Wald intervals do not suit {', '.join(names[rows])}, which are too many to "
                "profile unasked. Call estimate.profile(field) for those that matter."
            )
            return intervals
        for row in rows.tolist():
            try:
                with holding_warnings() as held:
                    intervals[row] = self(fit, row, None).interval
            except ValueError as error:  # the rest of the table still holds
                warn(f"The interval of {names[row]} is unreliable, as its profile failed. {error}")
                continue
            # An open interval speaks for itself in the table.
            release_warnings(held if np.isfinite(intervals[row]).all() else [])
        return intervals

    def _exact(
        self, fit: Estimate, parameters: Parameters, model: Any, data: Any, row: int, tick: Callable
    ) -> Curve:
        found, own = fit._aside.found, int(parameters.own_coordinates[row])
        element = jax.jit(jax.value_and_grad(lambda u: parameters.elements(model, u)[row]))

        def position(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = (u[own], np.eye(len(u))[own]) if own >= 0 else element(u)
            return float(value), np.asarray(slope, float)

        place, slope = position(found.point)
        has_boundary = own >= 0 and bool(parameters.bounded[own])
        sd = np.sqrt(max(slope @ found.cov @ slope, 0))
        step = sd / 2 if sd > 0 else 0.5 if has_boundary else 0.1 * (abs(place) or 1)
        objective = objective_of(self.method, parameters, self.key, model, data)
        step = min(step, 1.0) if has_boundary else step
        inside = parameters.start[own] if has_boundary else None
        return follow(objective, position, found.point, parameters.bounded, step, inside, tick)

    def _simulated(
        self, fit: Estimate, parameters: Parameters, model: Any, data: Any, own: int, tick: Callable
    ) -> Curve:
        found, rounds = fit._aside.found, itertools.count(2**20)
        cov = found.cov
        centre, variance, bounded = found.point[own], cov[own, own], bool(parameters.bounded[own])
        slopes = cov[own] / variance if variance > 0 else np.eye(len(cov))[own]
        sds = np.sqrt(np.maximum(np.diagonal(cov) - slopes**2 * variance, 0))
        free, stuck = free_fields(model, self.free), found.on_boundary & parameters.bounded
        stuck[own] = False

        def evaluate(positions: np.ndarray) -> np.ndarray:
            # The ridge is straight only near the top.
            gaps = np.clip(positions - centre, -reach, reach)
            starts = found.point[None] + gaps[:, None] * slopes[None]
            starts[:, own] = positions
            key = jax.random.fold_in(self.key, next(rounds))
            climb = functools.partial(self.method.profile_heights, key, model, data, free)
            heights = climb(starts, own, sds, tick)
            if stuck.any():  # they may leave their bounds, but no search finds its way off one
                starts[:, stuck] = parameters.start[stuck]
                heights = np.fmax(heights, climb(starts, own, np.where(stuck, 0.5, sds), tick))
            return heights

        reach = 3 * np.sqrt(variance) or (0.5 if bounded else 0.2 * (abs(centre) or 1))
        reach = min(reach, 3.0) if bounded else reach
        if bounded and found.on_boundary[own]:  # it falls somewhere between there and the start
            inside = parameters.start[own]
            return scatter(evaluate, (centre + inside) / 2, abs(centre - inside) / 2 + 1, True)
        return scatter(evaluate, centre, reach, bounded)


def check_height(fit: Estimate, profile: Profile, curve: Curve) -> None:
    """Warn of a profile that tops the estimate."""
    error = 3 * (fit.log_likelihood_se or 0) + curve.cutoff - CUTOFF + fit.approximate
    if (gain := curve.smooth.max() - fit.log_likelihood) > _HIGHER + error:
        warn(
            f"The profile reaches a log-likelihood {gain:.1f} above the estimate's, which is "
            f"therefore not the highest maximum. The interval allows for that. "
            f"Estimate again from {profile.field} = "
            f"{profile.curve[0, curve.smooth.argmax()]:.5g}."
        )


def values_along(
    parameters: Parameters, model: Any, point: np.ndarray, row: int, positions: np.ndarray
) -> np.ndarray:
    """One free element at these positions of its coordinate."""
    points = np.repeat(point[None], len(positions), axis=0)
    points[:, parameters.own_coordinates[row]] = np.clip(positions, -1e15, 1e15)
    values = np.asarray(
        jax.vmap(lambda u: parameters.elements(model, u)[row])(jnp.asarray(points)), float
    )
    ends = np.where(np.abs(values) > 1e14, np.copysign(np.inf, values), values.round(6))
    return np.where(np.isinf(positions), ends, values)
