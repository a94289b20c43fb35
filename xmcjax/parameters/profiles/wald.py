"""Whether the log-likelihood is near enough to a quadratic for Wald's intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xmcjax.parameters.optimise import Maximum
from xmcjax.parameters.profiles.result import CUTOFF

_FACTOR = 1.5  # by which an end may be too near or too far, as the fall there implies


def find_skewed(
    evaluate: Callable[[np.ndarray], Any], found: Maximum, noise: float = 0.0
) -> np.ndarray:
    """The coordinates at whose Wald limits the log-likelihood has not fallen as a quadratic would.

    `evaluate` gives the log-likelihood at several points, with the Monte Carlo sd `noise`.
    """
    variances = np.diagonal(found.cov)
    known = (variances > 0) & ~found.on_boundary & ~found.undetermined.any(axis=1)
    steps = found.cov[known] * np.sqrt(2 * CUTOFF / variances[known])[:, None]
    heights = np.asarray(evaluate(np.vstack([0 * found.point, steps, -steps]) + found.point))
    skewed = np.zeros(len(known), bool)
    skewed[known] = ~is_quadratic((heights[0] - heights[1:]).reshape(2, -1), noise)
    return skewed


def is_quadratic(falls: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Whether the falls at both of Wald's limits, on the first axis, are about right."""
    slack = 3 * np.sqrt(2) * noise
    sound = (falls + slack > CUTOFF / _FACTOR**2) & (falls - slack < CUTOFF * _FACTOR**2)
    return sound.all(axis=0)
