"""The maximum and the curvature of a noisy log-likelihood, from a quadratic fitted around it.

Each round evaluates it around the present point, as near as its noise allows, and moves towards
the top of the new fit (Box and Wilson, 1951). With many parameters
the points are too few for the curvature. What they leave open comes from the outer products of
each step's slopes (Berndt, Hall, Hall and Hausman, 1974).
"""

import itertools
import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

USUAL_ROUNDS, _MAX_ROUNDS, _SETTLED_ROUNDS = 9, 27, 3
_CHANGE = 1 / 9, 100  # the range of curvatures, in the last fit's units, that one round may believe
_MAX_STEP = 2.0  # in standard errors; it doubles while the fits promise more
_LEVEL = 0.2  # a lesser curvature at the widest allowed spread is taken for none
# The fall of the quadratic at the points, over the noise: aimed at, and the least that will do.
_SIGNAL, _MIN_SIGNAL = 6.0, 3.0
_MIN_NOISE = 0.005  # which stands for rounding
_MAX_MISFIT = 0.15  # over that fall
_MAX_CUBIC = 8  # parameters, beyond which the cubic terms far outnumber the points


class Surface(NamedTuple):
    """`cov` inverts the curvature, and means nothing along the `level` columns."""

    point: np.ndarray
    cov: np.ndarray
    level: np.ndarray
    settled: bool  # whether the last round's points lay at about the right distances from the top


# One fit, which yields each round's points and is sent their terms.
_Rounds = Generator[np.ndarray, np.ndarray, Surface | None]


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
    rough: bool = False,
) -> Surface | None:
    """From a guess of the standard errors, and their bound. None if too many evaluations fail.

    `evaluate` gives each step's term of the log-likelihood, `(points, steps)`. A `rough` fit ends
    as soon as it has the top.
    """
    rounds = _rounds(rng, point, sds, widest, noise, rough)
    return _in_step([rounds], lambda points: {0: evaluate(points[0])})[0]


def fit_surfaces(
    evaluate: Callable[[dict[int, np.ndarray]], dict[int, np.ndarray]],
    rng: np.random.Generator,
    problems: list[tuple[np.ndarray, np.ndarray, np.ndarray, float]],
) -> list[Surface | None]:
    """Several at once, each from its point, sds, their bound and its noise.

    `evaluate` takes and gives one entry for each fit that is still under way.
    """
    return _in_step([_rounds(rng, *problem, False) for problem in problems], evaluate)


def _in_step(fits: list[_Rounds], evaluate: Callable) -> list[Surface | None]:
    points, found = dict(enumerate(map(next, fits))), {}
    while points:
        for i, values in evaluate(points).items():
            try:
                points[i] = fits[i].send(values)
            except StopIteration as end:
                found[i] = end.value
                del points[i]
    return [found[i] for i in range(len(fits))]


def _rounds(
    rng: np.random.Generator,
    point: np.ndarray,
    sds: np.ndarray,
    widest: np.ndarray,
    noise: float,
    rough: bool,
) -> _Rounds:
    size, root, found = len(point), np.diag(np.minimum(sds, widest)), None
    noise, base = max(noise, _MIN_NOISE), max(2, math.sqrt(size / 2))
    radius = base * math.sqrt(min(_SIGNAL * noise / 2, max(noise, 1)))
    least, max_step = min(radius, base * math.sqrt(_MIN_SIGNAL * noise / 2)), _MAX_STEP
    kept: list[tuple[np.ndarray, np.ndarray]] = []
    for i in range(_MAX_ROUNDS):
        points = point[None] + radius * _design(rng, size) @ root.T
        values = yield points
        if np.mean(sound := np.isfinite(values).all(axis=1)) < 0.75:
            root = root / 3
            continue
        kept.append((points[sound], values[sound]))
        points, values = map(np.concatenate, zip(*kept, strict=True))
        # The points lie at the distance `base` in these units, for which the prior is set.
        z, unit = np.linalg.solve(root, (points - point[None]).T).T, base / radius
        slope, curvature, left = _quadratic(unit * z, values)
        heights, axes = np.linalg.eigh(curvature * unit**2)
        misfit = math.sqrt(max(left**2 - 2 * noise**2, 0)) / (radius**2 / 2)
        # A curvature that is lost in the misfit is no reason to spread the points, or to move far.
        believed = np.clip(heights, min(max(_CHANGE[0], misfit), 1), _CHANGE[1])
        step = axes @ (axes.T @ slope * unit / np.maximum(heights, max(0.5, misfit)))
        length = float(np.linalg.norm(step))
        point = point + root @ step * min(1, max_step / max(length, 1e-12))
        max_step = 2 * max_step if length > max_step and misfit < 1 else _MAX_STEP
        wanted = root @ axes / np.sqrt(believed)[None]
        following = _capped(wanted, widest)
        flat = (heights < _LEVEL) & (np.linalg.norm(wanted / widest[:, None], axis=0) > 1)
        change = np.exp(np.abs(np.log(np.linalg.svdvals(np.linalg.solve(root, following)))).max())
        # Noise tilts a level direction a little towards every parameter.
        along = np.abs(wanted[:, flat]) > 2 * np.linalg.norm(wanted[:, ~flat], axis=1)[:, None]
        settled = bool(change < 2.5 and length < _MAX_STEP)
        found = Surface(point, wanted @ wanted.T, wanted[:, flat] * along, settled)
        if change > 1.7 or length > radius:
            kept.clear()  # these points lie at the wrong distances for the next fit
        elif misfit > _MAX_MISFIT and radius > least:
            kept, radius = [], least
        root = following
        if len(kept) == (1 if rough else _SETTLED_ROUNDS) or (settled and i + 1 >= USUAL_ROUNDS):
            break
    return found


def _design(rng: np.random.Generator, size: int) -> np.ndarray:
    """Mirrored pairs, half of them on the unit sphere and the rest inside it."""
    count = round_size(size) // 2
    z = np.concatenate([np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(count)])
    z = z[:count] * np.resize([1, 0.6, 1, 0.3], count)[:, None]
    return np.concatenate([z, -z])


def _quadratic(z: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The slope and minus the Hessian at 0 by least squares, and the residuals' sd.

    Cubic terms take up the skew, which would else shift the top, and the curvature with it.
    """
    size = z.shape[1]
    i, j = np.triu_indices(size)
    triples = list(itertools.combinations_with_replacement(range(size * (size <= _MAX_CUBIC)), 3))
    cubes = z[:, np.reshape(triples, (-1, 3)).astype(int)].prod(axis=2)
    terms = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j], cubes])
    slopes = np.linalg.lstsq(terms[:, : size + 1], steps)[0][1:]
    guess = slopes @ slopes.T
    rest = (values := steps.sum(axis=1)) - values.mean() + np.sum(z @ guess * z, axis=1) / 2
    ridge = np.diag(np.repeat([1e-6, 0.3, 3.0], [1 + size, len(i), len(triples)]))
    solver = np.linalg.solve(terms.T @ terms + ridge, terms.T)
    coefficients = solver @ rest
    upper = np.zeros((size, size))
    upper[i, j] = coefficients[size + 1 :][: len(i)]
    left = np.sum((rest - terms @ coefficients) ** 2) / max(len(z) - np.trace(terms @ solver), 1)
    return coefficients[1 : size + 1], guess - upper - upper.T, math.sqrt(left)


def _capped(root: np.ndarray, widest: np.ndarray) -> np.ndarray:
    axes, lengths, _ = np.linalg.svd(root / widest[:, None])
    return widest[:, None] * axes * np.minimum(lengths, 1)[None]
