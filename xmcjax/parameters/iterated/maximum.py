"""From the end of a search to the maximum: inside the range with its curvature, or on a bound."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from xmcjax.parameters.iterated.likelihood import LikelihoodEstimate, Simulated
from xmcjax.parameters.iterated.surface import Surface, fit_surface, fit_surfaces
from xmcjax.parameters.optimise import Maximum, scales
from xmcjax.parameters.profiles.result import CUTOFF
from xmcjax.parameters.profiles.wald import find_skewed
from xmcjax.runtime.noise import numpy_generator

_WIDEST = 1.5  # standard error of a coordinate on a log or logit scale that a quadratic can give
_LOOSE = 0.5  # a standard error on such a scale from which its bound may fit as well
_TO_BOUND = 8.0  # on such a scale
_RUNS = 8


def refine(
    keys: Iterator[Array], problem: Simulated, point: np.ndarray, sds: np.ndarray, noise: float
) -> Maximum | None:
    """`sds` guess the standard errors, and `noise` is the sd of one filter's log-likelihood.

    The result has `converged` if its curvature was measured, and is None if the filters fail.
    """
    on_boundary = np.zeros(len(point), bool)
    while (surface := surface_of(keys, problem, point, sds, noise, ~on_boundary)) is not None:
        # The quadratic is the more precise, and gives way only to a point that is clearly better.
        top, before = problem.values(next(keys), np.stack([surface.point, point]), _RUNS)
        if before.log_likelihood - top.log_likelihood > _margin(top.error, before.error) + 0.5:
            surface, top = surface._replace(point=point, settled=False), before
        point, errors = surface.point, np.sqrt(np.diagonal(surface.cov))
        loose = (
            problem.parameters.bounded & ~on_boundary & ((errors > _LOOSE) | (not surface.settled))
        )
        bound = _bound(keys, problem, point, loose, top)
        if bound is None:
            found = Maximum(point, surface.cov, surface.level, on_boundary, surface.settled, [])
            skewed = find_skewed(lambda u: problem.runs(next(keys), u).sum((1, 2, 3)), found, noise)
            return found._replace(skewed=skewed | (not surface.settled))
        on_boundary[bound[0]], point, sds = True, bound[1], np.where(errors > 0, errors, sds)
    return None


def refine_blocks(
    keys: Iterator[Array],
    problem: Simulated,
    point: np.ndarray,
    sds: np.ndarray,
    noises: np.ndarray,
) -> Maximum | None:
    """Where each parameter belongs to one block: a quadratic for each, from the same filters."""
    assert problem.homes is not None
    homes, widest, point = np.unique(problem.homes), _widest(problem, point), point.copy()
    owns = [problem.homes == home for home in homes]

    def evaluate(designs: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        points = np.tile(point, (max(map(len, designs.values())), 1))
        for i, design in designs.items():
            points[: len(design), owns[i]] = design
        terms = problem.runs(next(keys), points)
        terms = terms.reshape(len(points), len(problem.data.y), len(noises), -1)
        return {i: terms[: len(a), :, homes[i]].reshape(len(a), -1) for i, a in designs.items()}

    each = [
        (point[own], sds[own], widest[own], noises[i]) for i, own in zip(homes, owns, strict=True)
    ]
    cov, levels, unsettled = np.zeros((len(point),) * 2), [], np.zeros(len(point), bool)
    for own, top in zip(
        owns, fit_surfaces(evaluate, numpy_generator(next(keys)), each), strict=True
    ):
        if top is None:
            return None
        point[own], cov[np.ix_(own, own)], unsettled[own] = top.point, top.cov, not top.settled
        levels.append(np.eye(len(point))[:, own] @ top.level)
    inside = np.zeros(len(point), bool)
    return Maximum(point, cov, np.hstack(levels), inside, not unsettled.any(), [], unsettled)


def surface_of(
    keys: Iterator[Array],
    problem: Simulated,
    point: np.ndarray,
    sds: np.ndarray,
    noise: float,
    moving: np.ndarray,
    rough: bool = False,
) -> Surface | None:
    """The quadratic in the `moving` coordinates, with the others held. See `fit_surface`."""
    basis, held = np.eye(len(point))[:, moving], point * ~moving
    if not moving.any():
        return Surface(point, basis @ basis.T, basis, True)

    def evaluate(points: np.ndarray) -> np.ndarray:
        return problem.runs(next(keys), held[None] + points @ basis.T).reshape(len(points), -1)

    widest = _widest(problem, point)
    given = point[moving], sds[moving], widest[moving], noise, rough
    if (found := fit_surface(evaluate, numpy_generator(next(keys)), *given)) is None:
        return None
    cov = basis @ found.cov @ basis.T
    return Surface(held + basis @ found.point, cov, basis @ found.level, found.settled)


def _widest(problem: Simulated, point: np.ndarray) -> np.ndarray:
    """The greatest standard errors that a quadratic at this point may give."""
    bounded = problem.parameters.bounded
    size = np.maximum(*(scales(u, bounded) for u in (point, problem.parameters.start)))
    room = np.minimum(point - problem.box[0], problem.box[1] - point) / 2
    return np.minimum(np.where(bounded, _WIDEST, 20 * size), room + 1e-9)


def _bound(
    keys: Iterator[Array],
    problem: Simulated,
    point: np.ndarray,
    loose: np.ndarray,
    top: LikelihoodEstimate,
) -> tuple[int, np.ndarray] | None:
    """A coordinate of which one bound, and not both, fits as well as `point`; and that bound."""
    for i in np.flatnonzero(loose):
        ends = point[None] + np.outer([-_TO_BOUND, _TO_BOUND], np.arange(len(point)) == i)
        values = problem.values(next(keys), ends, _RUNS)
        falls = [top.log_likelihood - end.log_likelihood for end in values]
        margin = _margin(top.error, top.error)
        if min(falls) < margin and max(falls) > 2 * margin + CUTOFF:
            return int(i), ends[np.argmin(falls)]
    return None


def _margin(*errors: float) -> float:
    """The difference between two log-likelihoods that their errors could explain."""
    return 0.01 + 2 * float(np.linalg.norm(np.nan_to_num(errors)))
