"""An updated population in the form of chains, so that it is reported and resumed as they are."""

from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.parameters.mcmc.chains import STRIDE, Chains
from xmcjax.parameters.mcmc.joint import JointState
from xmcjax.parameters.mcmc.population import ParameterPopulation
from xmcjax.parameters.mcmc.recording import thinning_for
from xmcjax.parameters.mcmc.updating.following import Updater
from xmcjax.runtime.pytrees import take


def as_chains(
    key: Array,
    update: Updater,
    population: ParameterPopulation,
    shape: tuple[int, int],
    num_paths: int,
    calls: int,
) -> tuple[Chains, dict[str, Any]]:
    """Chains at the last of `shape`, (chains, steps), draws of equal weight; and those draws.

    They are laid out as `record` has them. `calls` is the count of the run that was updated.
    """
    (num_chains, num_samples), count = shape, shape[0] * shape[1]
    rows = population.resampled(count, update.rng.random()).reshape(shape).T
    thinning = thinning_for(num_samples, num_paths / num_chains)
    steps = np.arange(0, num_samples, thinning) if thinning else np.zeros(0, int)
    traced = rows[np.append(steps, -1)].ravel()
    paths = update.estimates.paths(take(population.members, traced), update.seeds(len(traced)))
    if paths is not None:
        paths = paths.reshape(-1, num_chains, *paths.shape[1:])
    drawn = {name: population.members[name][rows] for name in JointState._fields[:-1]}
    stats = population.stats | {"log_weight": population.stats["log_weight"] + population.log_gain}
    stats = jax.tree.map(lambda a: a[:count].reshape(shape).T, stats)
    stats |= {"log_likelihood": drawn["log_likelihood"], "outside": np.zeros(rows.shape)}
    draws = {
        "position": drawn["position"],
        "stats": stats,
        "path": None if paths is None else paths[:-1],
        "path_steps": steps,
    }
    last = JointState(**take(drawn, -1), path=None if paths is None else paths[-1])
    kernel = update.estimates.kernel.replace(proposal=update.proposal)
    return Chains(key, kernel, last, calls + 1 + num_samples // STRIDE), draws
