"""The M-steps, and the quasi-Newton step that speeds EM up."""

import jax
import numpy as np

from xmcjax.parameters.em_problem import EMProblem
from xmcjax.parameters.em_statistics import Statistics
from xmcjax.parameters.optimise import maximise
from xmcjax.runtime.extras import import_extra
from xmcjax.runtime.noise import numpy_generator

_objectives = jax.jit(jax.vmap(EMProblem.objective, (None, 0, None)))
# Curvature granted to a transformed coordinate, so that it rests once its boundary is near enough.
_MIN_CURVATURE = 0.1
_MEMORY = 8
_CLEAR_GAIN = 0.5


def maximise_by_gradients(
    problem: EMProblem, point: np.ndarray, statistics: Statistics
) -> np.ndarray:
    """The M-step, by the optimiser that `xj.estimate` uses for exact likelihoods."""

    def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = problem.objective_and_gradient(u, statistics)
        return float(value), np.asarray(gradient, float)

    return maximise(objective, point, problem.parameters.bounded, 200, lambda _: None).point


def maximise_by_cma(problem: EMProblem, point: np.ndarray, statistics: Statistics) -> np.ndarray:
    """The M-step by CMA-ES (Hansen and Ostermeier, 2001), with the population of Nguyen et al."""
    cma, rng = import_extra("cma", "cma", 'm_step="cma"'), numpy_generator(problem.key)
    scale = np.where(problem.parameters.bounded, 1.0, np.maximum(np.abs(point), 1.0))
    options = {"popsize": 100, "CMA_mu": 20, "tolfun": 1e-6, "maxiter": 10_000, "verbose": -9}
    # NaN as the seed leaves NumPy's global generator alone.
    options |= {"seed": np.nan, "randn": lambda *shape: rng.standard_normal(shape)}  # type: ignore[dict-item]
    # cma needs two dimensions; a second that nothing reads does no harm.
    search = cma.CMAEvolutionStrategy(np.zeros(max(len(point), 2)), 0.005, options)
    best, top = point, float(problem.objective(point, statistics))
    while not search.stop():
        steps = search.ask()
        trials = point + scale * np.array(steps)[:, : len(point)]
        values = np.nan_to_num(_objectives(problem, trials, statistics), nan=-1e300, neginf=-1e300)
        search.tell(steps, list(-values))
        if values.max() > top:
            best, top = trials[values.argmax()], values.max()
    return best


class Newton:
    """Newton's steps on the E-step's score (Meilijson, 1989).

    The curvature is the outer product of the scores, which is right only for a true model at its
    true values, corrected by BFGS updates along the last few steps.
    """

    def __init__(self, bounded: np.ndarray) -> None:
        self._bounded = bounded
        self._history: list[tuple[np.ndarray, np.ndarray]] = []

    def step(self, point: np.ndarray, score: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The step from `point`, where the rows of `terms` are the scores of the time steps."""
        # A transform's own curvature is about the score, so this holds its steps near 1 or less.
        curvature = terms.T @ terms + np.diag(self._bounded * (np.abs(score) + _MIN_CURVATURE))
        self._history = [*self._history[-_MEMORY:], (point, score)]
        points, scores = zip(*self._history, strict=True)
        for move, fall in zip(np.diff(points, axis=0), -np.diff(scores, axis=0), strict=True):
            expected = curvature @ move
            # A pair far from what was expected is Monte Carlo noise, or from another region.
            if 0.1 * move @ expected < move @ fall < 10 * move @ expected:
                curvature += np.outer(fall, fall) / (move @ fall)
                curvature -= np.outer(expected, expected) / (move @ expected)
        return invert(curvature)[0] @ score


def carry_on(problem: EMProblem, point: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The farthest point towards `target` whose likelihood is no lower, within its noise."""
    level, noise = _level(problem, point)
    for share in 0.5 ** np.arange(10):
        trial = point + share * (target - point)
        if _height(problem, trial, problem.key) >= level - noise:
            return trial
    return point


def escape(problem: EMProblem, point: np.ndarray, flat: np.ndarray) -> np.ndarray | None:
    """A clearly better point along a flat coordinate: next to a boundary, a slope can hide."""
    level, noise = _level(problem, point)
    best, top = None, level + noise + _CLEAR_GAIN
    for direction in np.vstack([np.eye(len(point))[flat], -np.eye(len(point))[flat]]):
        for length in range(1, 25):
            height = _height(problem, trial := point + length * direction, problem.key)
            if not height > level - noise - 1:
                break
            if height > top:
                best, top = trial, height
    return best


def _height(problem: EMProblem, point: np.ndarray, key: jax.Array) -> float:
    return problem.log_likelihood(point, key) + float(problem.barrier(point))


def _level(problem: EMProblem, point: np.ndarray) -> tuple[float, float]:
    """The height of a point, and how far Monte Carlo noise may move one estimate of it."""
    repeats = [_height(problem, point, key) for key in jax.random.split(problem.key, 4)]
    return float(np.mean(repeats)), 3 * float(np.std(repeats, ddof=1))


def invert(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse, in any units, without the directions that carry no information; and those."""
    diagonal = np.diagonal(information)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    vectors, firm = scale[:, None] * vectors, values > 1e-10
    return (vectors[:, firm] / values[firm]) @ vectors[:, firm].T, vectors[:, ~firm]
