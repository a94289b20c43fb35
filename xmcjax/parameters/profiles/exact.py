"""The profile of a smooth log-likelihood, followed outwards from its maximum."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.interpolate

from xmcjax.parameters.optimise import MAX_RESTARTS, Objective, maximise
from xmcjax.parameters.profiles.result import FAR, Curve

# A root is √(2 × the fall from the top), which grows evenly where the profile is quadratic.
_LAST_ROOT, _ROOT_STEPS = 2.7, (0.3, 0.8)
_MAX_STEPS, _ITERATIONS = 100, 1000
_LEVEL = 0.002  # a step that changes the log-likelihood by less finds it level
_HIGHER = 0.01  # the log-likelihood by which another point must top the first to replace it
_SLACK = 0.05  # of a step, by which the penalty lets the position stray


class ProfilePoint(NamedTuple):
    position: float
    height: float
    coordinates: np.ndarray


def follow(
    objective: Objective,
    position: Objective,
    top: np.ndarray,
    bounded: np.ndarray,
    first_step: float,
    inside: float | None,
    tick: Callable[[], object],
) -> Curve:
    """`position` gives the profiled function of the coordinates, and its gradient.

    If its range has a boundary, `inside` is a position that is clear of it, and else None.
    A penalty holds it near each target. Whatever position results, the point lies exactly on the
    profile, since all points of that position have the same penalty.
    """

    def solve(start: np.ndarray, target: float | None, slack: float) -> ProfilePoint:
        def penalised(u: np.ndarray) -> tuple[float, np.ndarray]:
            (value, gradient), (place, slope) = objective(u), position(u)
            gap = 0.0 if target is None else (place - target) / slack
            return value - gap**2 / 2, gradient - gap / slack * slope

        u = maximise(penalised, start, bounded, _ITERATIONS, lambda _: None).point
        tick()
        return ProfilePoint(position(u)[0], objective(u)[0], u)

    first = ProfilePoint(position(top)[0], objective(top)[0], top)
    return walk_outwards(solve, first, first_step, inside)


def walk_outwards(
    solve: Callable[[np.ndarray, float | None, float], ProfilePoint],
    first: ProfilePoint,
    first_step: float,
    inside: float | None,
) -> Curve:
    """`solve(start, target, slack)` maximises near a position, or freely if that is None."""

    def outwards(first: ProfilePoint, side: int) -> Iterator[ProfilePoint]:
        last, step = first, first_step
        for _ in range(_MAX_STEPS):
            point = solve(last.coordinates, last.position + side * step, _SLACK * step)
            roots = np.sqrt(2 * np.abs(first.height - np.array([last.height, point.height])))
            if (rise := roots[1] - roots[0]) > _ROOT_STEPS[1] and point.height < last.height:
                step /= 2
                continue
            if side * (point.position - last.position) < step / 100:  # the edge of the domain
                return
            yield point
            if first.height - point.height > _LAST_ROOT**2 / 2:
                return
            step *= 1 + (rise < _ROOT_STEPS[0])
            if inside is not None:
                far = side * point.position > FAR + max(side * inside, 0)
                if far and abs(point.height - last.height) < _LEVEL:
                    return
                # An estimate on a bound lies any distance out on a plateau.
                step = min(step, max(3.0, abs(point.position) / 2))
            last = point

    for _ in range(1 + MAX_RESTARTS):
        points = [first, *outwards(first, -1), *outwards(first, 1)]
        best = max(points, key=lambda point: point.height)
        if best.height < first.height + _HIGHER:
            break
        # The cutoff counts from the highest point, so the profile starts again from there.
        first = solve(best.coordinates, None, 1.0)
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
