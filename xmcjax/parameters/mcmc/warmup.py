"""Warm-up: find the posterior, fit the proposal to it, and settle the effort of an estimate.

Every independent proposal of every chain is an importance draw, accepted or not. The proposal is
refitted to those in rounds, with weights that are tempered while they are uneven (Koblents and
Míguez, 2015). This needs no gradient, and a noisy likelihood does not shrink it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax import Array

from xmcjax.parameters.mcmc.chains import STRIDE, Chains
from xmcjax.parameters.mcmc.joint import JointInfo, JointKernel
from xmcjax.parameters.mcmc.proposal import Proposal, fit_proposal
from xmcjax.parameters.mcmc.space import Space
from xmcjax.runtime.noise import numpy_generator

# Rounds: of the search, at least and at most; before each refinement; and at the end.
_SEARCH, _LONGEST_SEARCH, _GATHER, _FINAL = 9, 150, 3, 8
_CLOUD = 1000


def plan_warmup(
    num_warmup: int | None, size: int, num_chains: int, num_refinements: int
) -> tuple[int, int]:
    """The strides of one round, and the steps of the whole warm-up, for `size` parameters."""
    rounds = _SEARCH + _GATHER * max(num_refinements, 1) + _FINAL + 1
    steps = max(160, 6 * size**2) / num_chains if num_warmup is None else num_warmup / rounds
    # Fewer draws than this in a round would collapse the proposal.
    strides = math.ceil(max(steps, 20 * (size + 1) / num_chains) / STRIDE)
    return strides, rounds * strides * STRIDE


def first_spreads(key: Array, space: Space, model: Any) -> tuple[np.ndarray, ...]:
    """Positions from the prior; a spread to start with; and the prior's own middle and spread."""
    draws = np.clip(np.nan_to_num(np.asarray(_prior_draws(key, space), float)), -1e30, 1e30)
    low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    wide = np.maximum((high - low) / 2, 1e-6 * np.abs(middle) + 1e-30)
    # A vague prior would put every draw where the likelihood is nothing.
    return draws, np.minimum(wide, np.maximum(1.0, np.abs(space.start(model)) / 3)), middle, wide


def start_keys(key: Array) -> Array:
    """For the prior, the scatter, and the chains themselves."""
    return jax.random.split(key, 3)


def start_chains(key: Array, kernel: JointKernel, num_chains: int) -> Chains:
    """One chain at the model's own values, and the others scattered around it."""
    prior_key, scatter_key, key = start_keys(key)
    start = kernel.space.start(kernel.model)
    _, near, middle, wide = first_spreads(prior_key, kernel.space, kernel.model)
    covs = [np.diag(near**2), np.diag(wide**2)]
    proposal = Proposal.of([0.5, 0.5], [start, middle], covs, covs[0] / 10)
    offsets = numpy_generator(scatter_key).uniform(-1, 1, (num_chains, len(start))) * near[None]
    offsets[0] = 0
    positions = (start[None] + offsets).astype(start.dtype)
    chains = Chains.at(key, kernel.replace(proposal=proposal), positions)
    chains.refresh()
    if not np.isfinite(np.asarray(chains.states.log_likelihood)[0]):
        kernel.refuse_start(key, kernel.model)
    return chains


def warm_up(
    key: Array,
    chains: Chains,
    strides: int,
    num_refinements: int,
    refine: Callable[[Array, JointKernel, np.ndarray], JointKernel],
    tick: Callable[[int], Any],
) -> None:
    """Tune the chains' kernel, and bring them to the posterior.

    `refine(key, kernel, positions)` trains a network further, and `tick` counts the steps.
    """
    _search(chains, strides, tick)
    history: list[JointInfo] = []
    if not num_refinements:
        _gather(chains, _GATHER, strides, tick, history)
    for _ in range(num_refinements):
        points, weights = _gather(chains, _GATHER, strides, tick, [])
        cloud_key, fit_key, key = jax.random.split(key, 3)
        cloud = points[numpy_generator(cloud_key).choice(len(points), _CLOUD, p=weights)]
        chains.kernel = refine(fit_key, chains.kernel, cloud)
        chains.refresh()
    size = chains.kernel.likelihood.size
    _settle_effort(chains)
    # Draws that were weighed with another effort may be far noisier than those to come.
    _gather(chains, _FINAL, strides, tick, history if chains.kernel.likelihood.size == size else [])
    _share_steps(chains, strides, tick)
    if not np.isfinite(np.asarray(chains.states.log_likelihood)).all():
        raise ValueError(
            "A chain found no point of positive density in the warm-up. Start from values nearer "
            "to the data, narrow the prior, or raise num_warmup."
        )


def _search(chains: Chains, strides: int, tick: Callable[[int], Any]) -> None:
    """Refit the proposal to each round alone, until it stops nearing the posterior."""
    scores: list[float] = []  # up to a constant, minus a robust form of its divergence
    while len(scores) < _LONGEST_SEARCH:
        planned = len(scores) < _SEARCH
        if not planned and np.isfinite(scores[-1]) and max(scores[-3:]) < max(scores[:-3]) + 0.5:
            return
        draws = _joined([chains.stride()[1] for _ in range(strides)])
        _refit(chains, draws)
        found = draws.log_weight[~draws.walked & np.isfinite(draws.log_weight)]
        scores.append(float(np.median(found)) if len(found) else -np.inf)
        tick(STRIDE * strides * planned)


def _gather(
    chains: Chains, rounds: int, strides: int, tick: Callable[[int], Any], history: list[JointInfo]
) -> tuple[np.ndarray, np.ndarray]:
    """Refit the proposal after each round to all the `history`; returns its weighted draws."""
    for _ in range(rounds):
        history += [chains.stride()[1] for _ in range(strides)]
        weighted = _refit(chains, _joined(history))
        tick(STRIDE * strides)
    return weighted


def _refit(chains: Chains, draws: JointInfo) -> tuple[np.ndarray, np.ndarray]:
    usable = np.asarray(~draws.walked & np.isfinite(draws.log_weight))
    points, weights = np.asarray(draws.position[usable]), tempered(draws.log_weight[usable])
    if len(points) > 3 * (points.shape[1] + 1):
        proposal = fit_proposal(points, weights)
    else:  # nearly all were impossible: close in on the best chain
        best = np.asarray(chains.states.position)[np.argmax(chains.states.log_likelihood)]
        root = np.asarray(chains.kernel.proposal.walk_root, float)
        cov = root @ root.T * len(root) / 25
        proposal = Proposal.of([1.0], [best], [cov], cov)
    chains.kernel = chains.kernel._proposing(proposal)
    return points, weights


def tempered(log_weights: Any) -> np.ndarray:
    """Normalised weights, raised to the highest power up to 1 that leaves a fifth useful."""
    if not len(log_weights):
        return np.zeros(0)
    gaps = np.asarray(log_weights, float) - np.max(log_weights)

    def surplus(log_power: float) -> float:
        weights = np.exp(math.exp(log_power) * gaps)
        return weights.sum() ** 2 - len(gaps) / 5 * np.sum(weights**2)

    log_power = 0.0 if surplus(0.0) >= 0 else scipy.optimize.brentq(surplus, -700, 0, xtol=0.01)
    weights = np.exp(math.exp(log_power) * gaps)
    return weights / weights.sum()


def _settle_effort(chains: Chains) -> None:
    """Measure the noise of the estimate where the chains are, and size it to suit."""
    likelihood = chains.kernel.likelihood
    if likelihood.size is None or not likelihood.tunable:
        return
    estimates = np.concatenate([chains.refresh() for _ in range(2)])
    with np.errstate(invalid="ignore"):
        variances = np.var(estimates.astype(float), axis=0, ddof=1)
    tuned = likelihood.tuned(float(np.median(np.where(np.isnan(variances), np.inf, variances))))
    if tuned.size != likelihood.size:
        chains.kernel = chains.kernel.replace(likelihood=tuned)
        chains.refresh()


def _share_steps(chains: Chains, strides: int, tick: Callable[[int], Any]) -> None:
    """Give most steps to the kind of proposal that moves the chains further."""
    proposal, moved, tried = chains.kernel.proposal, np.full(2, 1e-9), np.ones(2)
    for _ in range(strides):
        before = np.asarray(chains.states.position)
        visited, info = chains.stride(proposal=proposal.walking(0.5))
        jumps = info.position - np.concatenate([before[None], visited.position[:-1]])
        lengths = np.sum((jumps @ np.linalg.inv(proposal.walk_root).T) ** 2, axis=2)
        kinds = np.ravel(info.walked).astype(int)
        moved += np.bincount(kinds, np.ravel(info.acceptance * lengths), 2)
        tried += np.bincount(kinds, minlength=2)
        tick(STRIDE)
    merit = (moved / tried) ** 2
    share = float(np.clip(merit[1] / merit.sum(), 0.05, 0.8))
    chains.kernel = chains.kernel.replace(proposal=proposal.walking(share))


def _joined(history: list[JointInfo]) -> Any:
    return jax.tree.map(lambda *a: np.concatenate(a).reshape(-1, *a[0].shape[2:]), *history)


@jax.jit
def _prior_draws(key: Array, space: Space) -> Array:
    return jax.vmap(space.draw)(jax.random.split(key, 256))
