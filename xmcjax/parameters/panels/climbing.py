"""Newton's method for all units at once, in which each unit has a line search of its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xmcjax.parameters.panels.arrow import NewtonStep, Quadratics, newton_step
from xmcjax.parameters.panels.surfaces import UnitSurface, reach_of

_SHARES = 1.0, 0.4, 0.1, 0.01, 1e-3  # of a step, that are tried in turn
_PROBES = 12  # points on the way back from a boundary
_MAX_STALLS = 3


class Summit(NamedTuple):
    """Where a climb ended, and the log-likelihood's shape there."""

    points: np.ndarray
    local: Quadratics
    converged: bool
    trace: list[float]


def climb(
    surface: UnitSurface,
    start: np.ndarray,
    own: np.ndarray,
    active: np.ndarray,
    bounded: np.ndarray,
    limit: int,
    *,
    inside: np.ndarray | None = None,
    report: Callable[[float], None] = lambda _: None,
    rough: bool = False,
) -> Summit:
    """For at most `limit` steps. A `rough` climb wants only the top, and not its curvature.

    A slope can hide on the plateau next to a boundary, so the way to `inside` is tried at the end.
    """
    points, fine, stalls = start, False, 0
    trace = [float(surface.values(start).sum())]
    while True:
        local = surface.local(points, active, fine)
        step = newton_step(local, own, active, reach_of(points, bounded))
        gain = max(step.shared_gain, step.unit_gains.max())
        near = local.settled and gain < surface.tolerance
        # Rounding may hide the last of the gain from a line search.
        if near or (stalls and gain < 1e3 * surface.tolerance and not surface.is_noisy):
            if not (fine or rough):
                fine = True
                continue
            if surface.is_noisy:
                points = _line_search(surface, points, local.values, step)[0]
            flat = local.flat(own, surface.flat) & bounded & active
            if inside is None or (better := _probe(surface, points, own, flat, inside)) is None:
                return Summit(points, local, True, trace)
            moved, values, fine = better, surface.values(better), False
        elif len(trace) > limit or stalls == _MAX_STALLS:
            return Summit(points, local, False, trace)
        else:
            now = surface.values(points) if surface.is_noisy else local.values
            moved, values = _line_search(surface, points, now, step)
        stalls = (stalls + 1) * (not surface.is_noisy and values.sum() <= trace[-1])
        points = moved
        trace.append(float(values.sum()))
        report(trace[-1])
        if len(trace) > limit + 1:
            return Summit(points, local, False, trace)


def _line_search(
    surface: UnitSurface, points: np.ndarray, values: np.ndarray, step: NewtonStep
) -> tuple[np.ndarray, np.ndarray]:
    """The longest share of the common step that gains, with each unit's best share of its own."""
    slack = 4 * surface.noise * np.ones(len(points))
    for share in (*_SHARES, 0.0) if step.together.any() else (0.0,):
        base = points + share * step.together
        # What a unit has without a step of its own, if the common one were all that it lost by.
        floor = surface.values(base) if share else values
        best, heights, waiting = base, floor, np.ones(len(points), bool)
        for own_share in _SHARES:
            found = surface.values(trial := base + own_share * step.apart)
            taken = waiting & (found >= floor - slack) & np.isfinite(found)
            best, heights = np.where(taken[:, None], trial, best), np.where(taken, found, heights)
            waiting &= ~taken & (step.unit_gains > surface.tolerance / 10)
            if not waiting.any():
                break
        if heights.sum() >= values.sum() - np.linalg.norm(slack) and np.isfinite(heights).all():
            break
    return best, heights


def _probe(
    surface: UnitSurface, points: np.ndarray, own: np.ndarray, flat: np.ndarray, inside: np.ndarray
) -> np.ndarray | None:
    """A clearly better point between a flat coordinate and `inside`, if there is one."""
    if not flat.any():
        return None
    best, heights = points, surface.values(points)
    margins = 6 * surface.noise * np.ones(len(points))
    least = 10 * surface.tolerance * (not surface.is_noisy)
    for j in np.flatnonzero(flat.any(axis=0)):
        for share in np.linspace(0, 1, _PROBES + 1)[1:]:
            trial = best.copy()
            trial[:, j] = points[:, j] + share * flat[:, j] * (inside - points)[:, j]
            found = surface.values(trial)
            taken = flat[:, j] & (found > heights + margins + least)
            if not own[j]:
                taken[:] = found.sum() > heights.sum() + np.linalg.norm(margins) + least
            best, heights = np.where(taken[:, None], trial, best), np.where(taken, found, heights)
    return None if np.array_equal(best, points) else best
