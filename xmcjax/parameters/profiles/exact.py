"""The profile of a smooth log-likelihood, followed outwards from its maximum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.interpolate

from xmcjax.parameters.optimise import Objective, maximise
from xmcjax.parameters.profiles.result import FAR, Curve

# A root is √(2 × the fall from the top), which grows evenly where the profile is quadratic.
_LAST_ROOT, _ROOT_STEPS = 2.7, (0.3, 0.8)
_MAX_STEPS, _ITERATIONS = 60, 200
_SLACK = 0.05  # of a step, by which the penalty lets the position stray


class _ProfilePoint(NamedTuple):
    position: float
    height: float
    coordinates: np.ndarray


def follow(
    objective: Objective,
    position: Objective,
    top: np.ndarray,
    bounded: np.ndarray,
    first_step: float,
    has_boundary: bool,
    tick: Callable[[], object],
) -> Curve:
    """`position` gives the profiled function of the coordinates, and its gradient.

    A penalty holds it near each target. Whatever position results, the point lies exactly on the
    profile, since all points of that position have the same penalty.
    """

    def solve(start: np.ndarray, target: float, slack: float) -> _ProfilePoint:
        def penalised(u: np.ndarray) -> tuple[float, np.ndarray]:
            (value, gradient), (place, slope) = objective(u), position(u)
            gap = (place - target) / slack
            return value - gap**2 / 2, gradient - gap / slack * slope

        u = maximise(penalised, start, bounded, _ITERATIONS, lambda _: None).point
        tick()
        return _ProfilePoint(position(u)[0], objective(u)[0], u)

    def root(point: _ProfilePoint) -> float:
        return np.sqrt(2 * max(first.height - point.height, 0))

    points = [first := _ProfilePoint(position(top)[0], objective(top)[0], top)]
    for side in (-1, 1):
        last, step = first, first_step
        for _ in range(_MAX_STEPS):
            point = solve(last.coordinates, last.position + side * step, _SLACK * step)
            if (rise := root(point) - root(last)) > _ROOT_STEPS[1]:
                step /= 2
                continue
            if side * (point.position - last.position) < step / 100:  # the edge of the domain
                break
            points.append(last := point)
            beyond = side * (last.position - first.position) > FAR and side * last.position > FAR
            if root(last) > _LAST_ROOT or (has_boundary and beyond):
                break
            step *= 1 + (rise < _ROOT_STEPS[0])
            step = min(step, 3.0) if has_boundary else step
    positions, heights = np.array(sorted(point[:2] for point in points)).T
    if len(positions) == 1:
        return Curve(positions, heights, positions, heights)
    grid = np.interp(np.arange(0, len(positions) - 0.99, 1 / 40), range(len(positions)), positions)
    # The signed root is nearly straight, where the profile itself is bent.
    sides = np.sign(positions - positions[heights.argmax()])
    roots = scipy.interpolate.pchip_interpolate(
        positions, sides * np.sqrt(heights.max() - heights), grid
    )
    return Curve(positions, heights, grid, heights.max() - roots**2)
