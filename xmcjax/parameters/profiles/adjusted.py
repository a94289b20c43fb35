"""The Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017)."""

from collections.abc import Callable

import numpy as np

from xmcjax.core.errors import warn
from xmcjax.parameters.profiles.result import CUTOFF, FAR, Curve

_POINTS, _MAX_ROUNDS = 16, 10  # of one round
_SPANS = 0.6, 0.4, 0.25, 0.1  # shares of the points on which a local quadratic may rest
_CLEARLY_LESS = 0.7  # the share of the error in prediction that a narrower span must reach
_MAX_ERROR = 0.2 * CUTOFF  # of the smooth curve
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
        fresh = np.concatenate(wider) if wider else _filling(positions, falls, low, high)
        # Beside a plateau, most points say nothing of where the profile falls.
        sloping = np.sum(used & (falls > CUTOFF / 4)) >= _POINTS / 2 or falls.max() < CUTOFF
        enough = not wider and sloping and used.sum() >= 1.5 * _POINTS
        if enough and _choose_span(positions[used], heights[used])[1] < _MAX_ERROR:
            break
    if used.sum() < 6:
        raise ValueError("The profile is too rough to follow. Estimate with more particles.")
    return adjust(positions[used], heights[used])


def _filling(positions: np.ndarray, falls: np.ndarray, low: float, high: float) -> np.ndarray:
    """More points: half of them evenly, and half where the profile falls, if it has a plateau."""
    shown = (positions >= low) & (positions <= high)
    positions, falls = positions[shown], np.minimum(falls[shown], _FALL)
    top = falls.argmin()
    rises = np.r_[-np.maximum.accumulate(falls[top::-1])[:0:-1], np.maximum.accumulate(falls[top:])]
    share = (positions - low) / (high - low)
    share += (rises - rises[0]) / max(np.ptp(rises), _FALL)
    return np.interp(np.linspace(0, share[-1], _POINTS + 2)[1:-1], share, positions)


def adjust(positions: np.ndarray, heights: np.ndarray) -> Curve:
    """Smooth the points, and widen the cutoff by the Monte Carlo variance of the curve's top."""
    grid = np.linspace(positions.min(), positions.max(), 401)
    count, error = _choose_span(positions, heights)
    smooth = np.array([_local_quadratic(positions - at, heights, count)[0][0] for at in grid])
    (_, slope, bend), cov = _local_quadratic(positions - grid[smooth.argmax()], heights, count)
    cutoff = CUTOFF
    # On a plateau the top has no position, and noise alone would set the widening.
    if bend < 0 and smooth.max() - smooth[[0, -1]].max() > 3 * error:
        gradient = np.array([0, 1, -slope / bend]) / (2 * bend)  # of the top's position
        cutoff *= 1 - 2 * bend * gradient @ cov @ gradient
    if error > _MAX_ERROR:
        warn(
            f"After {len(positions)} points the profile is still uncertain by {error:.1f} of "
            "log-likelihood, so its interval is unreliable. Estimate with more particles."
        )
    return Curve(positions, heights, grid, smooth, float(cutoff))


def _choose_span(positions: np.ndarray, heights: np.ndarray) -> tuple[int, float]:
    """The points for each local quadratic, by cross-validation; and the error of the curve."""
    count, least = 0, np.inf
    for span in _SPANS:
        tried, misses = max(int(span * len(positions)), 6), []
        for i in range(1, len(positions) - 1):
            others = np.delete(positions, i) - positions[i], np.delete(heights, i)
            misses.append(_local_quadratic(*others, tried)[0][0] - heights[i])
        # Far below the cutoff a miss does not move the interval.
        near = heights[1:-1] >= min(heights.max() - _FALL, np.median(heights[1:-1]))
        if (miss := np.sqrt(np.mean(np.square(misses)[near]))) < _CLEARLY_LESS * least:
            count, least = tried, miss
    return count, least * np.sqrt(2 / count)


def _local_quadratic(
    gaps: np.ndarray, heights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cleveland's (1979) fit to the `count` points nearest 0: coefficients, and covariance."""
    width = 1.001 * np.sort(np.abs(gaps))[min(count, len(gaps)) - 1]
    weights = np.maximum(1 - np.abs(gaps / width) ** 3, 0) ** 3
    terms = np.vander(gaps / width, 3, increasing=True)
    solver = np.linalg.pinv(terms.T @ (weights[:, None] * terms)) @ (weights[:, None] * terms).T
    coefficients = solver @ heights
    left = np.eye(len(gaps)) - terms @ solver
    variance = weights @ (left @ heights) ** 2 / max(weights @ np.sum(left**2, axis=1), 1e-9)
    units = width ** -np.arange(3.0)
    return coefficients * units, variance * solver @ solver.T * np.outer(units, units)
