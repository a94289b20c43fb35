"""Warm-up: climb to where the data are, then refit the sweep's approximations in rounds."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from xmcjax.parameters.mcmc import convergence
from xmcjax.parameters.mcmc.chains import STRIDE
from xmcjax.parameters.mcmc.units.chains import Sweeps, UnitChains, evaluate, fresh_seeds
from xmcjax.parameters.mcmc.units.kernel import UnitState, UnitTarget, UnitTuning
from xmcjax.parameters.panels.arrow import Quadratics, invert
from xmcjax.parameters.panels.climbing import climb
from xmcjax.parameters.panels.surfaces import Regressed, fit_quadratics, reach_of
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.noise import numpy_generator

_NEWTON_STEPS = 20
_ROUNDS = 1, 1, 2, 2, 4, 6  # their strides, in proportion
_MORE_ROUNDS, _AGREED = 8, 1.15  # of the last size, while the shared values' R-hat is above this
_HYPER_ROUNDS = 4
_NOISE_RUNS = 12
_UNIT_RATE, _COMMON_RATE, _HYPER_RATE = 0.5, 0.4, 0.3  # of acceptance, that the steps aim at
_LEAST_UNIT_STEP, _LEAST_COMMON_STEP = 0.2, 0.01  # an estimate's noise refuses short steps too


def plan_rounds(num_warmup: int | None, sizes: tuple[int, int], num_chains: int) -> list[int]:
    """The strides of each round, for so many shared values and coordinates in a unit's row."""
    draws = max(1280, 40 * sizes[0] ** 2, 12 * sizes[1] ** 2)
    steps = max(draws / num_chains, 160) if num_warmup is None else num_warmup
    return [math.ceil(share * max(steps, 1) / STRIDE / sum(_ROUNDS)) for share in _ROUNDS]


def start_chains(
    key: Array, target: UnitTarget, common: np.ndarray, own: np.ndarray, num_chains: int
) -> UnitChains:
    """Around the top of the likelihood, which a weak prior keeps finite."""
    rng, shared, dtype = numpy_generator(key), target.prior.num_shared, float_dtype()
    start = np.asarray(target.rows(common, own)).astype(float)
    is_own, active = np.arange(start.shape[1]) >= shared, np.ones(start.shape, bool)
    bounded = _bounded(target, start)
    reach, weight = reach_of(start, bounded), [1.0]

    def heights(points: np.ndarray) -> np.ndarray:
        values = evaluate(target, points.astype(dtype), fresh_seeds(rng, points.shape[:2]))
        # The hyperparameters are not known yet, so a Cauchy law around the start stands for the
        # units' prior.
        weak = -np.log1p(((points - start) / reach)[..., shared:] ** 2).sum(axis=2)
        if target.prior.fields is not None:
            weak += np.asarray(_shared_prior(target.prior.fields, points[..., :shared])) / len(own)
        return values + weight[0] * weak

    surface = Regressed(heights, rng, start, reach / 10, bounded)
    top = climb(surface, start, is_own, active, bounded, _NEWTON_STEPS, rough=True)
    if target.likelihood.guide is not None:  # it was made for the start, which may be far off
        target = with_guides(target, top.points)
        top = climb(surface, top.points, is_own, active, bounded, _NEWTON_STEPS, rough=True)
    weight[0] = 0.0
    local, points = surface.local(top.points, active, False), top.points
    firm = _positive(top.local.curvatures, 1 / reach_of(points, bounded) ** 2, is_own)
    cov = invert(firm, is_own, active, 0.0)
    roots = np.linalg.cholesky(cov.apart[:, shared:, shared:])
    moves = cov.follow @ np.linalg.cholesky(cov.shared)
    target = _with_effort(rng, with_guides(target, points), points, moves)

    scatter = np.einsum("kdp,cp->ckd", moves, rng.normal(size=(num_chains, shared)))
    scatter[..., shared:] += (roots @ rng.normal(size=(num_chains, *own.shape, 1)))[..., 0]
    rows = points + scatter
    commons = np.hstack([rows[:, 0, :shared], np.tile(common[shared:], (num_chains, 1))])
    seeds = fresh_seeds(rng, rows.shape[:2])
    allowed = np.isfinite(_own_prior(target.prior, commons, rows[..., shared:]))
    allowed &= np.isfinite(evaluate(target, rows.astype(dtype), seeds))
    owns = np.where(allowed[..., None], rows[..., shared:], own)
    state = UnitState(commons.astype(dtype), owns.astype(dtype), None, seeds)
    root = np.diag(0.1 * np.maximum(np.abs(common), 1.0))
    root[:shared, :shared] = moves[0, :shared]
    tuning = UnitTuning(
        *_expansion(points, local, roots), np.append(points[0, :shared], common[shared:]), root,
        np.linalg.inv(root), np.ones(len(own)), 0.3, root[shared:, shared:],
    )  # fmt: skip
    chains = UnitChains(key, target, _typed(tuning), state)
    chains.refresh(rng)
    if target.prior.hyper is not None:
        _find_hyper(chains)
    return chains


def warm_up(
    chains: UnitChains,
    rounds: list[int],
    may_go_on: bool,
    refinements: int,
    refine: Callable[[np.ndarray], None],
    tick: Callable[[int], Any],
) -> None:
    """`refine(rows)` trains a network further around the rows `(draws, units, coordinates)`."""
    for strides in rounds[:-1]:
        visited = _round(chains, strides, tick)
    for _ in range(refinements):
        flat = jax.tree.map(lambda a: a.reshape(math.prod(a.shape[:2]), *a.shape[2:]), visited)
        refine(np.asarray(jax.vmap(chains.target.rows)(flat.common, flat.own)))
        visited = _round(chains, rounds[-2], lambda _: None)
    for i in range(1 + _MORE_ROUNDS * may_go_on):
        visited = _round(chains, rounds[-1], tick if i == 0 else lambda _: None)
        watched = [*visited.common.T, visited.log_likelihoods.sum(axis=2).T]
        if max(map(convergence.r_hat, watched)) < _AGREED:
            break
    if not np.isfinite(chains.state.log_likelihoods).all():
        raise ValueError(
            "A chain found no point of positive density in the warm-up. Start from values nearer "
            "to the data, narrow the prior, or raise num_warmup."
        )


def with_guides(target: UnitTarget, rows: np.ndarray) -> UnitTarget:
    """With the work that each unit's estimates start from, done at its row."""
    likelihood = target.likelihood
    if likelihood.size is None or not likelihood.method.offers("guide"):
        return target
    return target.replace(
        likelihood=likelihood.replace(guide=_guides(target, rows.astype(float_dtype())))
    )


@jax.jit
def _guides(target: UnitTarget, rows: Array) -> list:
    method, unused = target.likelihood.method, jnp.zeros(len(rows), jnp.uint32)
    return target.over_units(lambda _, own, y, __: method.guide(own, y), rows, unused, False)


@jax.jit
def _shared_prior(space: Any, positions: Array) -> Array:
    return jax.vmap(jax.vmap(space.log_prior))(positions)


@jax.jit
def _own_prior(prior: Any, commons: Array, owns: Array) -> Array:
    return jax.vmap(prior.own_log_prior)(commons, owns)


@jax.jit
def _row_values(prior: Any, rows: Array) -> Array:
    return jax.vmap(lambda row: ravel_pytree(prior.row_values(row))[0])(rows)


def _bounded(target: UnitTarget, start: np.ndarray) -> np.ndarray:
    """Whether each coordinate is on a log or logit scale, where its field is not linear in it."""
    steps = np.eye(start.shape[1]) * np.maximum(np.abs(start[0]), 1)
    points = start[None] + np.concatenate([0 * steps[:1], steps, -steps])[:, None]
    here, *others = np.asarray(_row_values(target.prior, points), float)
    ahead, back = np.split(np.array(others) - here, 2)
    return ~(np.abs(ahead + back).max(axis=1) < 1e-3 * np.abs(ahead - back).max(axis=1))


def _positive(curvatures: np.ndarray, least: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Without the directions that curve up, and with `least` added for each coordinate."""
    return _clipped(curvatures) + (least / np.where(own, 1, len(least)))[..., None] * np.eye(
        len(own)
    )


def _clipped(curvatures: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(np.diagonal(curvatures, axis1=1, axis2=2))) + 1e-30
    outer = scale[:, None] * scale[..., None]
    heights, axes = np.linalg.eigh(curvatures / outer)
    return axes * np.maximum(heights, 0)[:, None] @ axes.mT * outer


def _with_effort(
    rng: np.random.Generator, target: UnitTarget, points: np.ndarray, moves: np.ndarray
) -> UnitTarget:
    """Size the estimates for the noisiest unit, and for what noise a shared move leaves."""
    likelihood, dtype = target.likelihood, float_dtype()
    if likelihood.size is None or not likelihood.tunable:
        return target
    seeds = fresh_seeds(rng, (_NOISE_RUNS, len(points)))
    both = points, points + moves.sum(axis=2) / math.sqrt(max(moves.shape[2], 1))
    here, there = (
        evaluate(target, np.tile(at, (_NOISE_RUNS, 1, 1)).astype(dtype), seeds) for at in both
    )
    with np.errstate(invalid="ignore"):
        unit, shared = (np.nan_to_num(a.var(axis=0, ddof=1), nan=4.0) for a in (here, there - here))
    variance = max(np.quantile(unit, 0.99), shared.sum() / 2)
    return target.replace(likelihood=likelihood.tuned(float(variance)))


def _expansion(
    centres: np.ndarray, local: Quadratics, roots: np.ndarray
) -> tuple[Any, Any, Any, Any]:
    """The first fields of a `UnitTuning`."""
    shared = centres.shape[1] - roots.shape[1]
    curvatures = local.curvatures[:, shared:].copy()
    curvatures[..., shared:] = _clipped(curvatures[..., shared:])
    return centres, local.slopes[:, shared:], curvatures, np.stack([roots, np.linalg.inv(roots)])


def _find_hyper(chains: UnitChains) -> None:
    """Bring the hyperparameters to the units before these can be drawn to them."""
    tuning, shared = chains.tuning, chains.target.prior.num_shared
    chains.tuning = _typed(tuning._replace(unit_steps=0 * tuning.unit_steps, common_step=0.0))
    for _ in range(_HYPER_ROUNDS):
        drawn = chains.advance().visited.common[STRIDE // 2 :, :, shared:]
        root = _root(drawn.reshape(-1, drawn.shape[2]), chains.tuning.hyper_root / 5)
        chains.tuning = _typed(chains.tuning._replace(hyper_root=root))
    mean, whole = np.array(tuning.mean), np.array(tuning.root)
    mean[shared:], whole[shared:, shared:] = drawn.mean(axis=(0, 1)), root
    found = {"mean": mean, "root": whole, "whitener": np.linalg.inv(whole), "hyper_root": root}
    chains.tuning = _typed(tuning._replace(**found))


def _round(chains: UnitChains, strides: int, tick: Callable[[int], Any]) -> UnitState:
    """The steps adapt after each stride, and the approximations at the end."""
    history = []
    for _ in range(strides):
        history.append(found := chains.advance())
        rates, tuning = found.moves.acceptance.mean(axis=(0, 1)), chains.tuning
        units = tuning.unit_steps * np.exp(2 * (rates[0] - _UNIT_RATE))
        common = tuning.common_step * np.exp(2 * (rates[-1, 0] - _COMMON_RATE))
        chains.tuning = _typed(
            tuning._replace(
                unit_steps=np.clip(units, _LEAST_UNIT_STEP, 1),
                common_step=np.clip(common, _LEAST_COMMON_STEP, 1),
                hyper_root=tuning.hyper_root * np.exp(2 * (found.hyper_taken.mean() - _HYPER_RATE)),
            )
        )
        tick(STRIDE)
    whole = jax.tree.map(lambda *arrays: np.concatenate(arrays), *history)
    chains.tuning = _typed(_refitted(chains.tuning, whole, chains.target.prior.num_shared))
    return whole.visited


def _refitted(tuning: UnitTuning, sweeps: Sweeps, shared: int) -> UnitTuning:
    def flat(a: np.ndarray) -> np.ndarray:
        return np.asarray(a, float).reshape(math.prod(a.shape[:2]), *a.shape[2:])

    visited, moves = jax.tree.map(flat, (sweeps.visited, sweeps.moves))
    if visited.common.size:
        root = _root(visited.common, tuning.root * tuning.common_step / 5)
        # The hyperparameters' steps keep their size, and take the shape of their posterior.
        shape = np.linalg.cholesky(root[shared:, shared:] @ root[shared:, shared:].T)
        ratios = np.diagonal(tuning.hyper_root) / np.diagonal(shape)
        size = np.exp(np.log(ratios).mean()) if len(ratios) else 1.0
        tuning = tuning._replace(
            mean=visited.common.mean(axis=0), root=root, whitener=np.linalg.inv(root),
            hyper_root=size * shape,
        )  # fmt: skip
    # The units' own proposals say most of their shape. Those far out must not bend the fit.
    owns, commons = (
        np.concatenate([a, b[:, 0]])
        for a, b in ((visited.own, moves.own), (visited.common, moves.common))
    )
    values = np.concatenate([visited.log_likelihoods, moves.log_likelihoods[:, 0]])
    weights = np.concatenate([np.ones(visited.own.shape[:2]), np.sqrt(moves.acceptance[:, 0])])
    weights = np.where(np.isfinite(values), weights, 0.0) + 1e-300 * np.isfinite(values)
    rows = np.concatenate([np.repeat(commons[:, None, :shared], owns.shape[1], 1), owns], axis=2)
    if len(rows) < 3 * (rows.shape[2] + 1) * (rows.shape[2] + 2) or not weights.any(axis=0).all():
        return tuning
    shares = (weights / weights.sum(axis=0))[..., None]
    centres = np.sum(shares * np.nan_to_num(rows), axis=0)
    gaps = np.where(shares > 0, rows - centres, 0.0)
    cov = np.einsum("nka,nkb->kab", (shares * gaps)[..., shared:], gaps[..., shared:])
    roots = np.linalg.cholesky(
        cov + 1e-2 * (before := np.asarray(tuning.roots[0], float)) @ before.mT
    )
    sds = np.sqrt(np.sum(shares * gaps**2, axis=0))
    sds = np.where(sds > 1e-12 * np.abs(centres), sds, np.inf)  # a coordinate that never moved
    fit = fit_quadratics(gaps / sds, values, weights, skewed=False)
    local = Quadratics(fit.values, fit.slopes / sds, fit.curvatures / sds[:, None] / sds[..., None])
    return UnitTuning._make((*_expansion(centres, local, roots), *tuning[4:]))


def _root(draws: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Of the draws' covariance, which stays positive if the chains have hardly moved."""
    least = np.asarray(least, float)
    return np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)) + least @ least.T)


def _typed(tuning: UnitTuning) -> UnitTuning:
    return UnitTuning._make(np.asarray(part, float_dtype()) for part in tuning)
