"""Paths from Hamiltonian chains, run until their measured error is small or the work is spent."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.model import StateSpaceModel
from xmcjax.learning.coding import Coding
from xmcjax.methods.accuracy import MIN_RUNS, Effort, PathSample, distance, thinned
from xmcjax.methods.hmc.chains import NUM_START_PATHS, draw_stage, start_chains, warm_up
from xmcjax.methods.hmc.convergence import halves, judge
from xmcjax.methods.hmc.moves import MAX_LEAPFROG_STEPS, MOVES, log_terms
from xmcjax.runtime import devices
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.cost import count_operations
from xmcjax.runtime.noise import fold_in, subkeys

REACHABLE_ERROR = 0.045  # which chains, with their few thousand draws, can hope to beat
MAX_ERROR_FOR_MODE_WEIGHTS = 0.3  # up to which particles still know the modes and their weights
_TARGET_ERROR = 0.035  # at which chains stop, since each further draw costs many gradients
_NUM_CHAINS = 64  # enough to measure their own error, and to fill a vector unit
_MAX_CHAINS = 1024  # on an accelerator, where more chains cost less than longer ones
_WARM_STAGES, _FIRST_STAGES = 3, 4  # to adapt the moves, and to give the spreads enough draws
_USUAL_LEAPFROG_STEPS = 8  # of a move, for the budget
_GRADIENT = 4.0  # times the cost of the density


def sample_by_chains(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    coding: Coding,
    particles: PathSample | None,
    by_ensemble: Callable[[Array], PathSample | None],
    effort: Effort,
) -> PathSample | None:
    """Chains that start from the `particles`' paths if those are good, and else from an ensemble's.

    It is None if neither gives a start.
    """
    start_key, run_key = subkeys(key)
    if particles is not None and particles.error >= MAX_ERROR_FOR_MODE_WEIGHTS:
        particles = None
    start = particles if particles and _is_diverse(particles.paths) else None
    if (start := start or by_ensemble(start_key)) is None:
        return None
    effort = dataclasses.replace(effort, target=max(effort.target, _TARGET_ERROR))
    sample = _run_chains(run_key, model, y, coding, start, effort)
    if particles is None:
        return sample
    # All chains may have missed a mode or a tail that the particles found, and cannot see that.
    apart = distance(sample.paths, particles.paths).mean
    if particles.num_groups < MIN_RUNS:  # the particles' own error is then only a rough guess
        unexplained = apart - 2 * particles.error
    else:
        unexplained = math.sqrt(max(apart**2 - particles.error**2, 0.0))
    return sample._replace(error=max(sample.error, unexplained))


@quick_jit()
def _is_diverse(paths: Array) -> Array:
    """Whether each step that is not known has enough distinct states for a preconditioner."""
    ordered = jnp.sort(thinned(paths, NUM_START_PATHS).sum(axis=1), axis=1)
    distinct = 1 + jnp.sum(jnp.diff(ordered, axis=1) > 0, axis=1)
    return jnp.all((distinct == 1) | (distinct >= 4 * paths.shape[1]))


def _run_chains(
    key: Array, model: StateSpaceModel, y: Array, coding: Coding, start: PathSample, effort: Effort
) -> PathSample:
    """From the paths of `start`, whose error the chains keep as far as they remember them."""
    kept = max(effort.num_paths, effort.chain_paths)
    one = jax.ShapeDtypeStruct((*start.paths.shape[:2], 64), y.dtype)
    cost = count_operations(jax.make_jaxpr(log_terms, static_argnums=2)(model, y, coding, one))
    affordable = effort.operations / (_GRADIENT * cost / 64)  # leapfrog steps, over all chains
    min_moves = (_WARM_STAGES + _FIRST_STAGES) * MOVES
    most_chains = min(affordable / (min_moves * _USUAL_LEAPFROG_STEPS), _most_chains(kept))
    count = 2 ** int(math.log2(max(most_chains, _NUM_CHAINS // 2)))
    max_leapfrog_steps = int(
        np.clip(affordable / (count * min_moves), _USUAL_LEAPFROG_STEPS, MAX_LEAPFROG_STEPS)
    )
    guesses = thinned(start.paths, NUM_START_PATHS)
    chains = start_chains(model, y, coding, guesses, count, max_leapfrog_steps)
    warm_key, draw_key = subkeys(key)
    chains, stages = warm_up(warm_key, chains, _WARM_STAGES), list[Array]()
    # The spreads need the first stages' draws, however good the mean is.
    min_stages = -(-effort.min_paths // (MOVES * count))
    wanted = max(_FIRST_STAGES * max(_NUM_CHAINS // count, 1), min_stages)
    while len(stages) < wanted:
        chains, stage = draw_stage(fold_in(draw_key, len(stages)), chains)
        stages.append(stage.paths)
        effort.advance(MOVES * _USUAL_LEAPFROG_STEPS * count / affordable)
        if len(stages) < wanted:
            continue
        # Chains that still drift were not warm, so their first moves go.
        firsts = {0, min(len(stages) // 4, len(stages) - min_stages)}
        tried = {i: halves(stages, i * MOVES) for i in firsts}
        tried, leapfrog_steps, log_density = jax.device_get(
            (tried, stage.leapfrog_steps, stage.log_density)
        )
        judged = [(judge(statistics), i) for i, statistics in tried.items()]
        found, first = min(judged, key=lambda pair: pair[0].error(start.error))
        each = float(leapfrog_steps) * count
        error = found.error(start.error) if np.isfinite(log_density).all() else np.inf
        most = min(affordable / each - _WARM_STAGES, kept / (MOVES * count))
        needed = len(stages) * (error / effort.target) ** 2
        hopeful = found.memory * start.error < MAX_ERROR_FOR_MODE_WEIGHTS and np.isfinite(error)
        if hopeful and min(most, needed) > 1.2 * wanted:
            wanted = int(min(most, needed, 2 * wanted))
    source = f"{count} Hamiltonian chains of {MOVES * (len(stages) - first)} moves"
    return PathSample(_by_chain(stages[first:]), error, source, found.worst_step, count)


def _most_chains(num_paths: int) -> float:
    kept = num_paths / (MOVES * _FIRST_STAGES)
    return _NUM_CHAINS if devices.on_cpu() else np.clip(kept, _NUM_CHAINS, _MAX_CHAINS)


@quick_jit()
def _by_chain(stages: list[Array]) -> Array:
    return jax.lax.collapse(jnp.concatenate(stages).transpose(1, 2, 3, 0), 2)
