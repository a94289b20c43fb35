"""Maximisation of a log-likelihood, and its curvature at the maximum.

The search runs on the host, so the log-likelihood is compiled once. Curvature comes from
differences of exact gradients, which serves methods that cannot be differentiated twice.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from xmcjax.runtime.arrays import float_dtype

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# A transformed coordinate with less information than this has run out to the boundary.
_FLAT = 1e-3
_MAX_RESCALINGS = 8
_STALLED = 1e-9  # the gain of an iteration at which BFGS stops
_LAST_STRETCH = 0.1  # of log-likelihood to gain, below which a run to a boundary is cut short
MAX_RESTARTS = 3  # of any search that stops short, unless the user has stated its budget


class _Tolerances(NamedTuple):
    gain: float  # the search has converged when Newton's step promises less log-likelihood
    step: float  # of the differences that give the curvature, in standard errors
    ridge: float  # an eigenvalue of the scaled information below which a direction is level


def _tolerances(value: float) -> _Tolerances:
    """For a log-likelihood of this size, in the precision in which it is computed."""
    if float_dtype() == np.float64:
        return _Tolerances(1e-6, 1e-3, 1e-6)
    return _Tolerances(max(1e-3, 4 * float(np.finfo(np.float32).eps) * abs(value)), 0.1, 1e-3)


class Maximum(NamedTuple):
    """The best point found. `cov` inverts the information except in the `undetermined` columns."""

    point: np.ndarray
    cov: np.ndarray
    undetermined: np.ndarray  # directions along which the log-likelihood is level
    on_boundary: np.ndarray
    converged: bool
    trace: list[float]
    skewed: np.ndarray | bool = False  # where Wald's intervals mislead, if the search checked


def after_stopping(max_iterations: int | None, advice: str) -> str:
    """What is left to do about a search that has stopped short."""
    if max_iterations:
        return "Raise max_iterations, or leave it out so that the search restarts itself."
    return f"{MAX_RESTARTS} restarts did not help. {advice}"


def scattered(rng: np.random.Generator, point: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Another start, a large change away from `point`."""
    return point + scales(point, bounded) * rng.uniform(-1, 1, len(point))


def scales(point: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """A large change in each coordinate: 1 on a log or logit scale, and else half its own size."""
    return np.where(bounded | (point == 0), 1.0, np.abs(point) / 2)


@np.errstate(invalid="ignore", over="ignore")  # a trial may lie outside the domain
def maximise(
    objective: Objective,
    start: np.ndarray,
    bounded: np.ndarray,
    max_iterations: int,
    report: Callable[[float], None],
) -> Maximum:
    """Climb by BFGS, restarted with fresh scales until Newton's step has nothing to gain.

    `objective` gives the value and the gradient, and may be not finite outside its domain.
    """
    point, trace = start, [objective(start)[0]]

    def record(value: float) -> None:
        trace.append(value)
        report(value)

    # A transformed coordinate has no units, and a step of 1 in it is already a long one.
    scale = np.where(bounded, 1.0, np.maximum(np.abs(start), 1.0))
    information = _information(objective, point, scale, rough=True)
    for _ in range(_MAX_RESCALINGS):
        scale = _conditional_sds(information, scale, bounded)
        left = max_iterations + 1 - len(trace)
        point, inferred = _climb(objective, point, scale, bounded, left, record)
        scale = _conditional_sds(inferred, scale, bounded)
        value, gradient = objective(point)
        trace[-1] = value  # the last iteration may have gone on to a boundary
        information = _information(objective, point, scale)
        sds = _conditional_sds(information, scale, bounded)
        if not np.allclose(np.log(sds / scale), 0, atol=2):
            scale = sds
            information = _information(objective, point, scale)
        flat = bounded & (np.abs(np.diagonal(information)) < _FLAT)
        cov, level, rising = _invert(information, flat)
        # A slope can hide on the plateau next to a boundary, or at a saddle.
        directions = np.hstack([np.eye(len(point))[:, flat], rising, level])
        probe = _probe(objective, point, information, directions)
        converged = (
            probe is None
            and not rising.size
            and gradient @ cov @ gradient / 2 < _tolerances(value).gain
        )
        if converged or len(trace) > max_iterations:
            break
        if probe is not None:
            point = probe
            record(objective(point)[0])
            information = _information(objective, point, scale, rough=True)
    return Maximum(point, cov, np.hstack([level, rising]), flat, bool(converged), trace)


def _climb(
    objective: Objective,
    origin: np.ndarray,
    scale: np.ndarray,
    bounded: np.ndarray,
    max_iterations: int,
    record: Callable[[float], None],
) -> tuple[np.ndarray, np.ndarray]:
    """The point that BFGS reaches, and the information that it has inferred on the way."""
    first, slope = objective(origin)
    values, points, slopes = [first], [origin], [slope]
    held = np.full(len(origin), np.nan)  # the coordinates that have been sent to a boundary
    latest = slope

    def place(z: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(held), origin + scale * z, held)

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal latest
        value, latest = objective(place(z))
        if not (np.isfinite(value) and np.isfinite(latest).all()):
            return -first + 1 + z @ z, 2 * z  # a finite wall sends the line search back
        return -value, -scale * latest * np.isnan(held)

    def callback(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        values.append(-float(intermediate_result.fun))
        points.append(place(intermediate_result.x))
        slopes.append(latest)
        record(values[-1])
        # A line search would spend dozens of trials on a gain that rounding hides.
        if values[-1] - values[-2] < _STALLED:
            raise StopIteration
        rest = _rest_of_run(np.array(points[-3:]), np.array(slopes[-3:]))
        if (running := bounded & (rest != 0)).any():
            value, slope = objective(end := points[-1] + running * rest)
            if value > values[-1] and np.all(slope[running] * rest[running] >= 0):
                held[running] = end[running]

    options = {"maxiter": max_iterations, "gtol": 1e-6}
    result = scipy.optimize.minimize(
        loss, np.zeros(len(origin)), jac=True, method="BFGS", callback=callback, options=options
    )
    inferred = np.linalg.pinv(np.nan_to_num(result.hess_inv), hermitian=True)
    return place(result.x), inferred / np.outer(scale, scale)


@np.errstate(divide="ignore")
def _rest_of_run(points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """How far each coordinate has yet to go, if three iterates show it running to a boundary.

    The log-likelihood nears its limit there exponentially, and BFGS would take some twenty steps
    that each gain half of what is left.
    """
    if len(points) < 3:
        return np.zeros(points.shape[1])
    sign = np.sign(slopes[-1])
    before, rate = np.log(slopes[:-1] / slopes[1:]) / (sign * np.diff(points, axis=0))
    left = np.abs(slopes[-1]) / rate
    steady = (np.abs(before / rate - 1) < 0.2) & (rate > 0.5) & (rate < 5)
    running = steady & (sign * (points[2] - points[0]) > 0.2) & (left < _LAST_STRETCH)
    negligible = 1e-3 * _tolerances(0).gain
    return np.where(running & (left > negligible), sign * np.log(left / negligible) / rate, 0.0)


def _conditional_sds(
    information: np.ndarray, previous: np.ndarray, bounded: np.ndarray
) -> np.ndarray:
    """Each coordinate's standard error with the others fixed, where the curvature gives one."""
    curvature = np.abs(np.diagonal(information))
    scale = np.where(curvature > 0, 1 / np.sqrt(np.where(curvature > 0, curvature, 1)), previous)
    return np.where(bounded, np.minimum(scale, 1.0), np.minimum(scale, 1e4 * previous))


def _information(
    objective: Objective, point: np.ndarray, scale: np.ndarray, *, rough: bool = False
) -> np.ndarray:
    """Minus the Hessian, by central differences; zero where a step leaves the domain.

    A `rough` one, by forward differences, is half the work and serves to scale a search.
    """
    least = max(1e-9, 32 * np.finfo(float_dtype()).eps) * np.abs(point)
    steps, back = np.maximum(_tolerances(0).step * scale, least), 0 if rough else 1
    rows = [objective(point - back * s)[1] - objective(point + s)[1] for s in np.diag(steps)]
    matrix = np.stack(rows) / ((1 + back) * steps[:, None])
    return np.nan_to_num((matrix + matrix.T) / 2, nan=0.0, posinf=0.0, neginf=0.0)


def _invert(information: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, ...]:
    """The covariance with some coordinates fixed, and the directions that are level or curve up."""
    curvature = np.abs(np.diagonal(information))
    basis = np.diag(1 / np.sqrt(np.where(curvature > 0, curvature, 1.0)))[:, ~fixed]
    values, vectors = np.linalg.eigh(basis.T @ information @ basis)
    ridge = _tolerances(0).ridge
    vectors, firm, rising = basis @ vectors, values > ridge, values < -100 * ridge
    cov = (vectors[:, firm] / values[firm]) @ vectors[:, firm].T
    return cov, vectors[:, ~firm & ~rising], vectors[:, rising]


def _probe(
    objective: Objective, point: np.ndarray, information: np.ndarray, directions: np.ndarray
) -> np.ndarray | None:
    """The best point along these directions, if it is better than this one."""
    lengths = np.concatenate([[0.1, 0.5], np.arange(2, 20, 2), np.geomspace(20, 1000, 12)])
    value = objective(point)[0]
    least = 10 * _tolerances(value).gain
    best, top = None, value + least
    for direction in directions.T:
        tail = _exponential_tail(objective, point, information, direction)
        for sign in (1, -1):
            # Where a transform nears its bound slowly, the plateau is longer than any of these.
            back = -sign * (point @ direction) / (direction @ direction)
            inwards = back * (1 - 0.5 ** np.arange(1, np.log2(max(back, 1)) + 1))
            tried = 0.0
            for step in sign * np.sort(np.append(lengths, inwards)):
                if tail is not None and abs(tail(step) - tail(tried)) < least:
                    continue
                found, tried = objective(trial := point + step * direction)[0], step
                if not value - 1 < found < np.inf:
                    break
                if found > top:
                    best, top = trial, found
    return best


def _exponential_tail(
    objective: Objective, point: np.ndarray, information: np.ndarray, direction: np.ndarray
) -> Callable[[float], float] | None:
    """The log-likelihood along a line, up to a constant, if its slope is seen to be exponential.

    It is so where a variance has run to 0 on a log scale, and then most of the line needs no trial.
    """
    if not (slope := objective(point)[1] @ direction):
        return None
    rate = -(direction @ information @ direction) / slope
    if not 0.5 < abs(rate) < 5:
        return None
    growth = objective(point + np.sign(rate) * 2 * direction)[1] @ direction / slope
    if not np.isclose(growth, np.exp(2 * abs(rate)), rtol=0.1):
        return None
    return lambda step: slope / rate * np.exp(rate * step)
