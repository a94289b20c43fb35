"""Reweight, resample and move (Chopin, 2002; Chopin, Jacob and Papaspiliopoulos, 2013).

New rows reweight the members. Once these are worth too few, they are resampled and moved by the
chains' own kind of step. Where weights cannot do it, as after a revision or a surprise, new members
are drawn from the chains' kind of proposal, which tempering first brings to the new posterior.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special
from jax import Array

from xmcjax.core.errors import MethodFailedError
from xmcjax.parameters.mcmc.population import GROUPS, ParameterPopulation
from xmcjax.parameters.mcmc.proposal import Proposal, fit_proposal
from xmcjax.parameters.mcmc.updating.estimates import Estimates, Members
from xmcjax.parameters.mcmc.warmup import tempered
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.pytrees import take

# Effective sample sizes, as shares of the members: below which they are drawn anew, below which
# they are moved, and at which the moves end.
_REDRAW_BELOW, _MOVE_BELOW, _MOVE_UNTIL = 0.1, 1 / 3, 2 / 3
_MAX_MOVES, _MAX_STAGES = 12, 150
_LEAST_PER_DIMENSION = 128  # members
_STAGE_SHARE = 4  # a stage of tempering draws one in so many members
_FEW_ACCEPTED = 0.15  # of the independent proposals, below which most steps are a random walk
_NOISE_POINTS, _NOISE_REPEATS, _MAX_GROWTH = 16, 8, 8


def population_size(num_draws: int, dimension: int) -> int:
    """The members that stand behind so many draws. A proposal must be fitted to them."""
    return GROUPS * -(-max(num_draws, _LEAST_PER_DIMENSION * (dimension + 1)) // GROUPS)


@dataclasses.dataclass
class Updater:
    """One update of `size` members. It may enlarge the `estimates`, and it refits the `proposal`.

    `tick` is told of each pass over the series.
    """

    rng: np.random.Generator
    estimates: Estimates
    proposal: Proposal
    size: int
    tick: Callable[[], Any]

    def run(self, before: ParameterPopulation | None, first_new: int | None) -> ParameterPopulation:
        """The members for the new posterior, from any that hold for the rows before `first_new`."""
        population = self._reweight(before, first_new)
        if population is None or _even_share(population) < _REDRAW_BELOW:
            population = self._redraw()
        if population.useful_share() < _MOVE_BELOW and self._enlarge(population):
            population = self._redraw()
        if population.useful_share() < _MOVE_BELOW:
            population = self._move(population)
        self._refit(population)
        return population

    def seeds(self, count: int) -> np.ndarray:
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)

    def _reweight(
        self, before: ParameterPopulation | None, first_new: int | None
    ) -> ParameterPopulation | None:
        if before is None or first_new is None:
            return None
        if (before.size, before.source) != (self.size, self.estimates.source):
            return None
        if (members := self.estimates.extended(before.members, first_new)) is None:
            return None
        now, then = members["log_likelihood"], before.members["log_likelihood"]
        with np.errstate(invalid="ignore"):
            log_weights = _or_impossible(before.log_weights + now - then)
        failed = before.stats["failed"] | (np.isnan(now) & np.isfinite(then))
        stats = before.stats | {"failed": failed}
        return before.replace(members=members, log_weights=log_weights, stats=stats)

    def _redraw(self) -> ParameterPopulation:
        """An importance sample, after as many stages of tempering as the proposal needs.

        Each stage refits the proposal to its own draws under tempered weights, as the warm-up does.
        """
        population, scores = self._draw(self.size), list[float]()
        if _even_share(population) >= _REDRAW_BELOW:
            return population
        while len(scores) < _MAX_STAGES and _even_share(population) < 2 * _REDRAW_BELOW:
            # Up to a constant, a score is minus a robust form of the proposal's divergence.
            scores.append(self._temper(population))
            if len(scores) > 3 and max(scores[-3:]) < max(scores[:-3]) + 0.5:
                break  # what is left is noise, or a shape that the moves must mend
            population = self._draw(self.size // _STAGE_SHARE)
        self._temper(population)
        return self._draw(self.size)

    def _temper(self, population: ParameterPopulation) -> float:
        """Move the proposal towards the posterior; returns the median log weight."""
        positions = population.members["position"]
        if (possible := np.isfinite(population.log_weights)).sum() <= 3 * (positions.shape[1] + 1):
            raise MethodFailedError(
                "The likelihood of the new y is zero or undefined at nearly all parameters that "
                "the earlier posterior allows. Check the new values, and raise num_draws if the "
                "likelihood is estimated. Or leave out resume=, and start from values that suit y."
            )
        self._refit(population)
        return float(np.median((population.log_weights + population.stats["log_weight"])[possible]))

    def _draw(self, count: int) -> ParameterPopulation:
        start = np.tile(self.proposal.mean, (count, 1))
        members, _, _, log_weights = self._propose(self.proposal.walking(0.0), start)
        total = scipy.special.logsumexp(log_weights) - np.log(count)
        total = total if np.isfinite(total) else 0.0
        drawn = ParameterPopulation(members, log_weights - total, {}, self.estimates.source)
        acceptance = np.zeros(count)
        if np.isfinite(log_weights).any():  # as a move from the resampled members would have it
            others = self.rng.permutation(drawn.resampled(count, 0.5))
            acceptance = np.exp(np.minimum(log_weights - log_weights[others], 0))
        failed = np.isnan(members["log_likelihood"])
        # The members' own weights hold all the error of this estimate of p(y).
        stats = {"acceptance": acceptance, "failed": failed, "log_weight": np.full(count, total)}
        return drawn.replace(stats=stats)

    def _move(self, population: ParameterPopulation) -> ParameterPopulation:
        """Resample, and take Metropolis–Hastings steps until the copies have parted."""
        self._refit(population)
        members = take(population.members, population.resampled(self.size, self.rng.random()))
        walk_share = 0.05
        for _ in range(_MAX_MOVES):
            proposal = self.proposal.walking(walk_share)
            new, correction, walked, log_weights = self._propose(proposal, members["position"])
            log_ratio = _or_impossible(_log_target(new) - _log_target(members) + correction)
            acceptance = np.exp(np.minimum(log_ratio, 0))
            members = _chosen(self.rng.random(self.size) < acceptance, new, members)
            # The independent proposals estimate p(y) afresh, so no error is handed on.
            stats = {
                "acceptance": acceptance,
                "failed": np.isnan(new["log_likelihood"]),
                "log_weight": np.where(walked, np.nan, log_weights),
            }
            population = ParameterPopulation(
                members, np.zeros(self.size), stats, self.estimates.source
            )
            if (share := population.useful_share()) >= _MOVE_UNTIL:
                break
            if share >= _REDRAW_BELOW:
                self._refit(population)
            walk_share = 0.6 if acceptance[~walked].mean() < _FEW_ACCEPTED else 0.05
        return population

    def _enlarge(self, population: ParameterPopulation) -> bool:
        """Give an estimate more draws or particles, if the series has made it too noisy."""
        likelihood = self.estimates.kernel.likelihood
        if likelihood.size is None or likelihood.sizes is None or not likelihood.tunable:
            return False
        points = population.members["position"][population.resampled(_NOISE_POINTS, 0.5)]
        points = np.repeat(points, _NOISE_REPEATS, axis=0)
        repeats = self.estimates.at(points, self.seeds(len(points)))["log_likelihood"]
        with np.errstate(invalid="ignore"):
            variances = np.var(repeats.astype(float).reshape(_NOISE_POINTS, -1), axis=1, ddof=1)
        variance = np.median(np.where(np.isnan(variances), np.inf, variances))
        size = likelihood.tuned(min(float(variance), _MAX_GROWTH)).size
        if size is None or size <= likelihood.size:
            return False
        self._refit(population)
        self.estimates = self.estimates.sized(size)
        return True

    def _refit(self, population: ParameterPopulation) -> None:
        possible = np.isfinite(population.log_weights)
        points, log_weights = population.members["position"], population.log_weights
        if len(np.unique(points[possible, 0])) > 3 * (points.shape[1] + 1):
            self.proposal = fit_proposal(points[possible], tempered(log_weights[possible]))

    def _propose(self, proposal: Proposal, positions: np.ndarray) -> tuple[Any, ...]:
        """New members; log q(back) − log q(forth); whether they walked; and their log weights."""
        seed, count = self.seeds(1)[0], len(positions)
        positions = np.resize(positions, (self.size, positions.shape[1]))  # for one program
        found = take(jax.device_get(_proposals(seed, proposal, positions)), slice(count))
        members = self.estimates.at(found[0], self.seeds(count))
        self.tick()
        return members, *found[1:3], _or_impossible(_log_target(members) - found[3])


def _even_share(population: ParameterPopulation) -> float:
    """The effective sample size of the weights alone, as a share of the members."""
    if not np.isfinite(population.log_weights).any():
        return 0.0
    return float(1 / np.sum(scipy.special.softmax(population.log_weights) ** 2) / population.size)


def _log_target(members: Members) -> np.ndarray:
    return _or_impossible(members["log_prior"].astype(float) + members["log_likelihood"])


def _or_impossible(log_values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(log_values), log_values, -np.inf)


def _chosen(accepted: np.ndarray, new: Members, old: Members) -> Members:
    return jax.tree.map(lambda a, b: np.where(accepted, a.T, b.T).T, new, old)


@jax.jit
@full_precision
def _proposals(seed: Array, proposal: Proposal, positions: Array) -> tuple[Array, ...]:
    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), len(positions))
    found = jax.vmap(proposal.propose)(keys, positions)
    return *found, jax.vmap(proposal.log_density)(found[0])
