"""Running the chains: a warm-up that tunes them together, and then the draws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.model import StateSpaceModel
from xmcjax.learning.backward import fit_backward
from xmcjax.learning.coding import Coding
from xmcjax.methods.hmc.moves import MOVES, Stage, Tuning, decode, encode, run_stage
from xmcjax.runtime.batching import (
    Each,
    map_batched,
    num_groups,
)
from xmcjax.runtime.compiling import quick_jit

_ROWS_PER_ELEMENT = 12  # that a new preconditioner needs, lest its noise slow the chains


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
    coded, backward = _prepare(coding, guesses)
    log_step = -0.25 * jnp.log(jnp.asarray(coded[..., 0].size, coded.dtype))
    tuning = Tuning(
        backward, log_step, jnp.ones_like(log_step), jnp.asarray(max_leapfrog_steps, jnp.int32)
    )
    count = num_groups() * -(-count // num_groups())
    return PathChains(
        model, y, coding, coded[..., jnp.arange(count) * coded.shape[2] // count], tuning
    )


def warm_up(key: Array, chains: PathChains, num_stages: int) -> PathChains:
    """Tune the step size and the preconditioner, and restart the chains that are stuck."""
    recent: list[Array] = []
    needed = -(-_ROWS_PER_ELEMENT * 2 * chains.paths.shape[1] // (MOVES * chains.paths.shape[2]))
    for i in range(num_stages):
        move_key, restart_key = jax.random.split(jax.random.fold_in(key, i))
        left = num_stages - 1 - i
        rate = jnp.full_like(chains.tuning.rate, 2.0 if i == 0 else 1.0 if left else 0.5)
        stage = _advance(move_key, chains._replace(tuning=chains.tuning._replace(rate=rate)))
        stage = _restart_stuck(restart_key, stage)
        tuning, recent = chains.tuning._replace(log_step=stage.log_step), [*recent, stage.paths]
        if left and len(recent) > needed:
            tuning = tuning._replace(backward=_refit(recent[-needed - 1 :]))
        chains = chains._replace(paths=stage.paths[-1], tuning=tuning)
    return chains._replace(tuning=chains.tuning._replace(rate=jnp.zeros_like(chains.tuning.rate)))


def draw_stage(key: Array, chains: PathChains) -> tuple[PathChains, Stage]:
    """One stage, whose paths are in the model's own units."""
    stage = _advance(key, chains)
    paths = _decode(chains.coding, stage.paths)
    return chains._replace(paths=stage.paths[-1]), stage._replace(paths=paths)


def _advance(key: Array, chains: PathChains) -> Stage:
    keys, paths = _divide(key, chains.paths, math.gcd(num_groups(), chains.paths.shape[2]))
    given = Each(keys), chains.model, chains.y, chains.coding, Each(paths), chains.tuning
    return _join(list(map_batched(run_stage, *given, static=(3,))))


@quick_jit(2)
def _divide(key: Array, paths: Array, groups: int) -> tuple[list, list]:
    return list(jax.random.split(key, groups)), jnp.split(paths, groups, axis=2)


@quick_jit()
def _join(stages: list[Stage]) -> Stage:
    parts = list(zip(*stages, strict=True))
    by_chain = (jnp.concatenate(part, axis=-1) for part in parts[:3])
    return Stage(*by_chain, *(jnp.stack(part).mean() for part in parts[3:]))


@quick_jit()
def _restart_stuck(key: Array, stage: Stage) -> Stage:
    """A chain that never moves, or whose density lies far below the others', copies another."""
    density = jnp.where(jnp.isfinite(stage.log_density), stage.log_density, jnp.nan)
    middle, high = jnp.nanquantile(density, jnp.array([0.5, 0.84]))
    spread = jnp.maximum(high - middle, (stage.paths[0, ..., 0].size / 2) ** 0.5)
    sound = (density > middle - 4 * spread - 5) & (stage.acceptance > stage.acceptance.mean() / 20)
    others = jax.random.categorical(key, jnp.where(sound, 0.0, -1e9), shape=sound.shape)
    return stage._replace(paths=stage.paths[..., jnp.where(sound, jnp.arange(len(sound)), others)])


@quick_jit(0)
def _prepare(coding: Coding, guesses: Array) -> tuple:
    coded = encode(coding, guesses)
    return coded, fit_backward(coded)


@quick_jit()
def _refit(stages: list[Array]) -> tuple:
    paths = jnp.moveaxis(jnp.concatenate(stages), 0, 2)
    return fit_backward(paths.reshape(*paths.shape[:2], -1))


_decode = jax.jit(decode, static_argnums=0)
