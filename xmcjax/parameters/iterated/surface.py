"""The maximum and the curvature of a noisy log-likelihood, from a quadratic fitted around it.

Each round evaluates it about two standard errors from the present point, as the last round's fit
has those, and moves towards the top of the new fit (Box and Wilson, 1951). With many parameters
the points are too few for the curvature. What they leave open comes from the outer products of
each step's slopes (Berndt, Hall, Hall and Hausman, 1974).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MAX_ROUNDS, _SETTLED_ROUNDS = 9, 3
_CHANGE = 1 / 9, 16  # the range of curvatures, in the last fit's units, that one round may believe
_MAX_STEP = 2.0  # in standard errors
_LEVEL = 0.2  # a lesser curvature at the widest allowed spread is taken for none


class Surface(NamedTuple):
    """`cov` inverts the curvature, and means nothing along the `level` columns."""

    point: np.ndarray
    cov: np.ndarray
    level: np.ndarray
    misfit: float  # what the quadratic leaves of the log-likelihood beyond its noise
    settled: bool  # whether the last round's points lay at about the right distances


def round_size(num_parameters: int) -> int:
    """The evaluations of one round."""
    return 4 * num_parameters + 12


def fit_surface(
    evaluate: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    point: np.ndarray,
    sds: np.ndarray,
    widest: np.ndarray,
    noise: float,
) -> Surface | None:
    """From a guess of the standard errors, and their bound. None if too many evaluations fail.

    `evaluate` gives each step's term of the log-likelihood, `(points, steps)`.
    """
    size, root, found = len(point), np.diag(np.minimum(sds, widest)), None
    radius = max(2, math.sqrt(size / 2)) * max(1, math.sqrt(noise))
    kept: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MAX_ROUNDS):
        points = point[None] + radius * _design(rng, size) @ root.T
        values = evaluate(points)
        if np.mean(sound := np.isfinite(values).all(axis=1)) < 0.75:
            root = root / 3
            continue
        kept.append((points[sound], values[sound]))
        points, values = map(np.concatenate, zip(*kept, strict=True))
        slope, curvature, left = _quadratic(
            np.linalg.solve(root, (points - point[None]).T).T, values
        )
        heights, axes = np.linalg.eigh(curvature)
        believed = np.clip(heights, *_CHANGE)
        step = axes @ (axes.T @ slope / np.maximum(believed, 0.5))
        point = point + root @ step * min(1, _MAX_STEP / max(float(np.linalg.norm(step)), 1e-12))
        wanted = root @ axes / np.sqrt(believed)[None]
        following = _capped(wanted, widest)
        flat = (heights < _LEVEL) & (np.linalg.norm(wanted / widest[:, None], axis=0) > 1)
        misfit = math.sqrt(max(left**2 - 2 * noise**2, 0))
        change = np.exp(np.abs(np.log(np.linalg.svdvals(np.linalg.solve(root, following)))).max())
        # Noise tilts a level direction a little towards every parameter.
        along = np.abs(wanted[:, flat]) > 2 * np.linalg.norm(wanted[:, ~flat], axis=1)[:, None]
        found = Surface(point, wanted @ wanted.T, wanted[:, flat] * along, misfit, change < 2.5)
        if change > 1.7 or np.linalg.norm(step) > _MAX_STEP:
            kept.clear()  # these points lie at the wrong distances for the next fit
        root = following
        if len(kept) == _SETTLED_ROUNDS:
            break
    return found


def _design(rng: np.random.Generator, size: int) -> np.ndarray:
    """Mirrored pairs on the unit sphere, and a quarter near its centre."""
    count = round_size(size) // 2
    z = np.concatenate([np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(count)])
    z = z[:count] * np.where(np.arange(count) % 4 == 3, 0.3, 1)[:, None]
    return np.concatenate([z, -z])


def _quadratic(z: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The slope and minus the Hessian at 0 by least squares, and the residuals' sd."""
    size = z.shape[1]
    i, j = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])
    slopes = np.linalg.lstsq(terms[:, : size + 1], steps)[0][1:]
    guess = slopes @ slopes.T
    rest = (values := steps.sum(axis=1)) - values.mean() + np.sum(z @ guess * z, axis=1) / 2
    ridge = np.diag(np.where(np.arange(terms.shape[1]) > size, 0.3, 1e-6))
    solver = np.linalg.solve(terms.T @ terms + ridge, terms.T)
    coefficients = solver @ rest
    upper = np.zeros((size, size))
    upper[i, j] = coefficients[size + 1 :]
    left = np.sum((rest - terms @ coefficients) ** 2) / max(len(z) - np.trace(terms @ solver), 1)
    return coefficients[1 : size + 1], guess - upper - upper.T, math.sqrt(left)


def _capped(root: np.ndarray, widest: np.ndarray) -> np.ndarray:
    axes, lengths, _ = np.linalg.svd(root / widest[:, None])
    return widest[:, None] * axes * np.minimum(lengths, 1)[None]
