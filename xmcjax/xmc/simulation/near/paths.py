"""Paths near y, by the method of least measured error.

A pilot of particle smoothers forecasts what particles can reach. If that is not enough, Hamiltonian
chains run too. An ensemble is the last resort.
"""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import StateSpaceModel
from xmcjax.densities.fitting import LearnedLaw
from xmcjax.densities.learning import MAX_MISFIT
from xmcjax.learning.coding import Coding
from xmcjax.methods.accuracy import Effort, PathSample
from xmcjax.methods.ensemble.following import sample_of
from xmcjax.methods.hmc.chains import NUM_START_PATHS
from xmcjax.methods.hmc.method import require_gradient
from xmcjax.methods.hmc.runs import REACHABLE_ERROR, sample_by_chains
from xmcjax.methods.particle.local_runs import LocalRuns
from xmcjax.runtime.batching import map_tasks
from xmcjax.runtime.noise import fold_in, subkeys
from xmcjax.xmc import defaults
from xmcjax.xmc.simulation.near.laws import Laws, NoPathsError

_LOG = logging.getLogger("xmcjax")


class Near(NamedTuple):
    """A sample, the model with the densities that it rests on, and what was learned for those."""

    sample: PathSample
    model: StateSpaceModel
    fits: dict[str, LearnedLaw]
    has_transition: bool  # whether that law's density may be read
    measured: bool = True  # an ensemble's error is not

    @property
    def error(self) -> float:
        return float(np.linalg.norm([self.sample.error, *map(_law_error, self.fits.values())]))


def _law_error(fit: LearnedLaw) -> float:
    """A network's errors go the same way at neighbouring steps, so they count twice."""
    return fit.misfit * (1 + (fit.density.networks is not None))


def paths_near(key: Array, laws: Laws, coding: Coding, effort: Effort) -> Near:
    """`coding` tells what kinds of element the state has."""
    pilot_key, chain_key, last_key = subkeys(key, 3)
    particles = _particles(pilot_key, laws, coding, effort)
    pilot = particles.pilot()
    if (
        pilot.error < defaults.MAX_ERROR_TO_BEAT_ENSEMBLE
        and laws.can_move
        and not laws.hold_at(pilot.paths)
    ):
        laws.move_to(pilot.paths)
        particles = _particles(fold_in(pilot_key, 1), laws, coding, effort)
        pilot = particles.pilot()
    forecast, candidates = particles.forecast(), list[PathSample]()
    _LOG.debug("%s: error %.3f, and %.3f within reach", pilot.source, pilot.error, forecast)
    smooth = coding.continuous and not particles.by_ancestry
    enough = max(REACHABLE_ERROR, effort.target) if smooth else np.inf
    if forecast > enough:
        candidates += _chains(chain_key, laws, coding, pilot, effort)
    if not candidates or forecast < defaults.PARTICLES_AFTER_CHAINS * candidates[0].error:
        candidates.append(finished := particles.finish())
        if forecast <= enough < finished.error / defaults.MAX_MISS_OF_FORECAST:
            candidates += _chains(chain_key, laws, coding, finished, effort)
    best = min(candidates, key=lambda sample: sample.error)
    if (
        pilot.error >= defaults.MAX_ERROR_TO_BEAT_ENSEMBLE > best.error
        and laws.can_move
        and not laws.hold_at(best.paths)
    ):
        laws.move_to(best.paths)
        return paths_near(last_key, laws, coding, effort)
    near = Near(best, laws.model, laws.fits, not particles.by_ancestry)
    if np.isinf(best.error) and particles.failed_at is not None:
        raise NoPathsError(
            f"At step {particles.failed_at}, y is outside what {type(laws.given).__name__}."
            "observation gives any particle, so no path comes near it. Check that value and "
            "the model's parameters, or mark it as missing."
        )
    if "transition" in near.fits and _law_error(near.fits["transition"]) > defaults.ANCESTRY_FROM:
        near = _or_ancestry(last_key, near, laws, effort)
    if near.sample.error < defaults.MAX_ERROR_TO_BEAT_ENSEMBLE or not coding.continuous:
        return near
    if (last := sample_of(last_key, laws.ensemble, NUM_START_PATHS)) is None:
        return near
    return near._replace(sample=last._replace(worst_step=best.worst_step), measured=False)


def _particles(key: Array, laws: Laws, coding: Coding, effort: Effort) -> LocalRuns:
    def is_ready(law: str) -> bool:
        if law not in laws.missing:
            return True
        return _learn_transition(laws, coding) if law == "transition" else bool(laws.learn(law))

    _, has_transition = map_tasks(is_ready, ("observation", "transition"))
    return LocalRuns(key, laws.model, laws.y, not has_transition, effort, laws.blocks)


def _learn_transition(laws: Laws, coding: Coding) -> bool:
    """Counts keep their ancestry, since no learned law would rule out every impossible move."""
    if not coding.numeric or any(element.whole for element in coding.elements):
        return False
    try:
        fit = laws.learn("transition")
    except UnsupportedModelError as error:
        _LOG.debug("%s", error)
        return False
    if fit.misfit > MAX_MISFIT or not np.any(fit.density.free) or laws.is_singular("transition"):
        del laws.fits["transition"]
    return "transition" in laws.fits


def _chains(
    key: Array, laws: Laws, coding: Coding, pilot: PathSample, effort: Effort
) -> list[PathSample]:
    try:
        if "initial" in laws.missing:
            laws.learn("initial")
        require_gradient(laws.model, laws.y)
    except UnsupportedModelError as error:
        _LOG.debug("%s", error)
        return []

    def by_ensemble(key: Array) -> PathSample | None:
        return sample_of(key, laws.ensemble, NUM_START_PATHS)

    if (
        sample := sample_by_chains(key, laws.model, laws.y, coding, pilot, by_ensemble, effort)
    ) is None:
        return []
    _LOG.debug("%s: error %.3f", sample.source, sample.error)
    return [sample]


def _or_ancestry(key: Array, near: Near, laws: Laws, effort: Effort) -> Near:
    """Do without the learned transition, if that is measured to be better."""
    fits = {law: fit for law, fit in near.fits.items() if law == "observation"}
    model = dataclasses.replace(laws, fits=fits).model
    particles = LocalRuns(key, model, laws.y, True, effort, laws.blocks)
    particles.pilot()
    if particles.forecast() >= near.error:
        return near
    return min(near, Near(particles.finish(), model, fits, False), key=lambda one: one.error)
