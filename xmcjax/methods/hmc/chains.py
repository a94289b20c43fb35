"""Running the chains: a warm-up that tunes them together, and then the draws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.model import StateSpaceModel
from xmcjax.learning.backward import fit_backward
from xmcjax.learning.coding import Coding
from xmcjax.methods.accuracy import thinned
from xmcjax.methods.hmc.moves import MOVES, Stage, Tuning, decode, encode, run_stage
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.batching import Each, map_batched, num_groups
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import fold_in, subkeys, uniform_index

_ROWS_PER_ELEMENT = 12  # that a new preconditioner needs, lest its noise slow the chains
NUM_START_PATHS = 2048  # that give the first preconditioner


class PathChains(NamedTuple):
    """The chains' paths `(T, elements, chains)` on the real line, and their tuning."""

    model: StateSpaceModel
    y: Array
    coding: Coding
    paths: Array
    tuning: Tuning


def start_chains(
    model: StateSpaceModel,
    y: Array,
    coding: Coding,
    guesses: Array,
    count: int,
    max_leapfrog_steps: int,
) -> PathChains:
    """From paths `(T, elements, N)` near the answer, which also give the first preconditioner."""
    count = num_groups() * -(-count // num_groups())
    coded, paths = _prepare(guesses, coding, count)
    log_step, rate = np.array([-0.25 * math.log(paths.size / count), 0], float_dtype())
    tuning = Tuning(fit_backward(coded), log_step, rate, np.int32(max_leapfrog_steps))  # type: ignore[arg-type]
    return PathChains(model, y, coding, paths, tuning)


def warm_up(key: Array, chains: PathChains, num_stages: int) -> PathChains:
    """Tune the step size and the preconditioner, and restart the chains that are stuck."""
    recent: list[Array] = []
    needed = -(-_ROWS_PER_ELEMENT * 2 * chains.paths.shape[1] // (MOVES * chains.paths.shape[2]))
    for i in range(num_stages):
        move_key, restart_key = subkeys(fold_in(key, i))
        left = num_stages - 1 - i
        stage, _ = _advance(move_key, _adapting(chains, 2.0 if i == 0 else 1.0 if left else 0.5))
        paths, last = _restart_stuck(restart_key, stage)
        tuning, recent = chains.tuning._replace(log_step=stage.log_step), [*recent[-needed:], paths]
        if left and len(recent) > needed:
            tuning = tuning._replace(backward=fit_backward(_pooled(recent)))
        chains = chains._replace(paths=last, tuning=tuning)
    return _adapting(chains, 0.0)


def _adapting(chains: PathChains, rate: float) -> PathChains:
    return chains._replace(tuning=chains.tuning._replace(rate=float_dtype().type(rate)))


def draw_stage(key: Array, chains: PathChains) -> tuple[PathChains, Stage]:
    """One stage, whose paths are in the model's own units."""
    stage, last = _advance(key, chains)
    return chains._replace(paths=last), stage._replace(paths=_decode(chains.coding, stage.paths))


def _advance(key: Array, chains: PathChains) -> tuple[Stage, Array]:
    """The stage, and its last paths."""
    groups = math.gcd(num_groups(), chains.paths.shape[2])
    keys, paths = subkeys(key, groups), _divide(chains.paths, groups)
    given = Each(keys), chains.model, chains.y, chains.coding, Each(paths), chains.tuning
    return _join(list(map_batched(run_stage, *given, static=(3,), fetch=False)))


@quick_jit(1)
def _divide(paths: Array, groups: int) -> list[Array]:
    return jnp.split(paths, groups, axis=2)


@quick_jit()
def _join(stages: list[Stage]) -> tuple[Stage, Array]:
    parts = list(zip(*stages, strict=True))
    by_chain = (jnp.concatenate(part, axis=-1) for part in parts[:3])
    stage = Stage(*by_chain, *(sum(part) / len(part) for part in parts[3:]))  # type: ignore[arg-type]
    return stage, stage.paths[-1]


@quick_jit()
def _restart_stuck(key: Array, stage: Stage) -> tuple[Array, Array]:
    """A chain that never moves, or whose density lies far below the others', copies another.

    It returns all of the stage's paths, and the last.
    """
    density = jnp.where(jnp.isfinite(stage.log_density), stage.log_density, jnp.nan)
    middle, high = jnp.nanquantile(density, jnp.array([0.5, 0.84]))
    spread = jnp.maximum(high - middle, (stage.paths[0, ..., 0].size / 2) ** 0.5)
    sound = (density > middle - 4 * spread - 5) & (stage.acceptance > stage.acceptance.mean() / 20)
    others = jnp.argsort(~sound)[uniform_index(key, sound.shape, jnp.maximum(sound.sum(), 1))]
    paths = stage.paths[..., jnp.where(sound, jnp.arange(len(sound)), others)]
    return paths, paths[-1]


@quick_jit(1, 2)
def _prepare(guesses: Array, coding: Coding, count: int) -> tuple[Array, Array]:
    coded = encode(coding, guesses)
    return _pooled([coded[None]]), thinned(coded, count)


@quick_jit()
def _pooled(stages: list[Array]) -> Array:
    """Few paths are repeated, so that one program fits every preconditioner."""
    paths = jax.lax.collapse(jnp.moveaxis(jnp.concatenate(stages), 0, 2), 2)
    return thinned(paths, max(paths.shape[2], NUM_START_PATHS))


_decode = jax.jit(decode, static_argnums=0)
