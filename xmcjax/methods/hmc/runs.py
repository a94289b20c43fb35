"""Paths from Hamiltonian chains, run until their measured error is small or the work is spent."""

import jax
import numpy as np
from jax import Array

from xmcjax.core.model import StateSpaceModel
from xmcjax.learning.coding import Coding
from xmcjax.methods.accuracy import Effort, Sample
from xmcjax.methods.hmc.chains import GROUPS, draw_stage, start_chains, warm_up
from xmcjax.methods.hmc.convergence import measure
from xmcjax.methods.hmc.moves import MOVES, log_terms
from xmcjax.runtime.cost import count_operations
from xmcjax.xmc import defaults

GUESSES = 2048  # paths that give the first preconditioner
_GRADIENT = 4.0  # times the cost of the density


def run_chains(
    key: Array, model: StateSpaceModel, y: Array, coding: Coding, start: Sample, effort: Effort
) -> Sample:
    """From the paths of `start`, whose error the chains keep as far as they remember them."""
    one = jax.ShapeDtypeStruct((*start.paths.shape[:2], 64), y.dtype)
    cost = count_operations(jax.make_jaxpr(log_terms, static_argnums=2)(model, y, coding, one))
    affordable = effort.operations / (_GRADIENT * cost / 64)  # leaps, over all chains
    least = (defaults.WARM_STAGES + defaults.FIRST_STAGES) * MOVES
    count = (
        defaults.NUM_CHAINS
        if affordable > defaults.NUM_CHAINS * least * defaults.USUAL_LEAPS
        else defaults.NUM_CHAINS // 2
    )
    most_leaps = int(
        np.clip(affordable / (count * least), defaults.USUAL_LEAPS, defaults.MOST_LEAPS)
    )
    guesses = start.paths[..., np.arange(GUESSES) * start.paths.shape[2] // GUESSES]
    chains = start_chains(model, y, coding, guesses, count, most_leaps)  # type: ignore[arg-type]
    warm_key, draw_key = jax.random.split(key)
    chains, stages = warm_up(warm_key, chains, defaults.WARM_STAGES), list[np.ndarray]()
    wanted = (
        defaults.FIRST_STAGES * defaults.NUM_CHAINS // count
    )  # spreads need the draws, however good the mean is
    while len(stages) < wanted:
        chains, stage = draw_stage(jax.random.fold_in(draw_key, len(stages)), chains)
        stages.append(np.asarray(stage.paths))
        each = float(stage.leaps) * count
        effort.advance(each / affordable)
        if len(stages) < wanted:
            continue
        # Chains that still drift were not warm, so their first moves go.
        tried = [(measure(np.concatenate(stages[i:])), i) for i in {0, len(stages) // 4}]
        found, first = min(tried, key=lambda pair: pair[0].error(start.error))
        error = found.error(start.error) if np.isfinite(stage.log_density).all() else np.inf
        most = min(affordable / each - defaults.WARM_STAGES, effort.num_paths / (MOVES * count))
        needed = len(stages) * (error / effort.target) ** 2
        hopeful = found.memory * start.error < defaults.SOUND and np.isfinite(error)
        if hopeful and min(most, needed) > 1.2 * wanted:
            wanted = int(min(most, needed, 2 * wanted))
    paths = np.concatenate(stages[first:]).transpose(1, 2, 3, 0)
    source = f"{GROUPS * -(-count // GROUPS)} Hamiltonian chains of {paths.shape[3]} moves"
    return Sample(paths.reshape(*paths.shape[:2], -1), error, source, found.worst_step)
