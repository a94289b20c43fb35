"""The Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017)."""

from collections.abc import Callable

import numpy as np

from xmcjax.core.errors import warn
from xmcjax.parameters.profiles.result import CUTOFF, FAR, Curve

_POINTS, _MAX_ROUNDS = 16, 6  # of one round
_SPAN = 0.6  # the share of the points on which each local quadratic rests
_FALL, _MIN_FALL, _MAX_FALL = 5.0, 2.8, 9.0  # at the ends: aimed at, needed and still of use


def scatter(
    evaluate: Callable[[np.ndarray], np.ndarray], centre: float, reach: float, has_boundary: bool
) -> Curve:
    """Spread noisy points over a range, and move that until the profile falls at both its ends."""
    low, high, positions, heights = centre - reach, centre + reach, np.zeros(0), np.zeros(0)
    fresh = np.linspace(low, high, _POINTS)
    for _ in range(_MAX_ROUNDS):
        positions, heights = np.append(positions, fresh), np.append(heights, evaluate(fresh))
        positions, heights = positions[order := np.argsort(positions)], heights[order]
        if not np.isfinite(heights).any():
            raise ValueError("The likelihood is zero wherever the profile was tried.")
        falls = np.nanmax(heights) - np.nan_to_num(heights, nan=-np.inf)
        first, last = np.flatnonzero(falls < _FALL)[[0, -1]]
        low, high = positions[max(first - 1, 0)], positions[min(last + 1, len(positions) - 1)]
        used = (positions >= low) & (positions <= high) & (falls < 2 * _MAX_FALL)
        wider = [
            np.linspace(end, end + side * (high - low), _POINTS // 2 + 1)[1:]
            for end, side, fall in ((low, -1, falls[:2]), (high, 1, falls[-2:]))
            if fall.mean() < _MIN_FALL and not (has_boundary and side * (end - centre) > FAR / 2)
        ]
        if not wider and used.sum() >= 1.5 * _POINTS:
            break
        fresh = np.concatenate(wider) if wider else np.linspace(low, high, _POINTS + 2)[1:-1]
    if used.sum() < 6:
        raise ValueError("The profile is too rough to follow. Estimate with more particles.")
    return adjust(positions[used], heights[used])


def adjust(positions: np.ndarray, heights: np.ndarray) -> Curve:
    """Smooth the points, and widen the cutoff by the Monte Carlo variance of the curve's top."""
    grid = np.linspace(positions.min(), positions.max(), 401)
    smooth = np.array([_local_quadratic(positions - at, heights)[0][0] for at in grid])
    (_, slope, bend), cov = _local_quadratic(positions - grid[smooth.argmax()], heights)
    cutoff = CUTOFF
    if bend < 0 and 0 < smooth.argmax() < len(grid) - 1:
        gradient = np.array([0, 1, -slope / bend]) / (2 * bend)  # of the top's position
        cutoff *= 1 - 2 * bend * gradient @ cov @ gradient
    noise = np.sqrt(np.mean((heights - np.interp(positions, grid, smooth)) ** 2))
    if noise > CUTOFF / 2:
        warn(
            f"The profile's points scatter by {noise:.1f} of log-likelihood, so its interval is "
            "unreliable. Estimate with more particles or iterations."
        )
    return Curve(positions, heights, grid, smooth, float(cutoff))


def _local_quadratic(gaps: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cleveland's (1979) fit about 0: the coefficients, and their covariance."""
    width = 1.001 * np.sort(np.abs(gaps))[min(max(int(_SPAN * len(gaps)), 6), len(gaps)) - 1]
    weights = np.maximum(1 - np.abs(gaps / width) ** 3, 0) ** 3
    terms = np.vander(gaps / width, 3, increasing=True)
    solver = np.linalg.pinv(terms.T @ (weights[:, None] * terms)) @ (weights[:, None] * terms).T
    coefficients = solver @ heights
    left = np.eye(len(gaps)) - terms @ solver
    variance = weights @ (left @ heights) ** 2 / max(weights @ np.sum(left**2, axis=1), 1e-9)
    units = width ** -np.arange(3.0)
    return coefficients * units, variance * solver @ solver.T * np.outer(units, units)
