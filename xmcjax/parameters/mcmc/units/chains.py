"""Many chains of the sweep, as the host drives them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.parameters.mcmc.chains import STRIDE
from xmcjax.parameters.mcmc.joint import JointInfo, JointState
from xmcjax.parameters.mcmc.units.kernel import UnitMove, UnitState, UnitTarget, UnitTuning, sweep
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.pytrees import take


class Sweeps(NamedTuple):
    """With the axes step, chain."""

    visited: UnitState
    moves: UnitMove
    hyper_taken: np.ndarray


@dataclasses.dataclass
class UnitChains:
    """To `recording.record` they look like `Chains`, with the units' seeds in place of a path."""

    key: Array
    target: UnitTarget
    tuning: UnitTuning
    state: UnitState
    calls: int = 0

    @property
    def states(self) -> JointState:
        return _flat(self.state)

    def advance(self) -> Sweeps:
        """Take `STRIDE` sweeps."""
        self.calls += 1
        given = self.key, self.calls, self.target, jax.device_put(self.tuning)
        own = Each(self.state), Each(np.arange(len(self.state.own)))
        parts = jax.device_get(list(map_batched(_advance, *given, *own)))
        found = Sweeps(*jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *parts))
        self.state = take(found.visited, -1)
        return found

    def stride(self) -> tuple[JointState, JointInfo]:
        visited, moves, _ = self.advance()
        acceptance, outside = (a.mean(axis=(2, 3)) for a in (moves.acceptance, moves.outside))
        failed = np.isnan(moves.log_likelihoods[:, :, -1]).any(axis=2)
        proposed, none = np.where(failed, np.nan, 0.0), np.full(failed.shape, np.nan)
        info = JointInfo(None, acceptance, None, proposed, none, True, outside)  # type: ignore[arg-type]
        return _flat(visited), info

    def refresh(self, rng: np.random.Generator) -> None:
        """Estimate the likelihoods anew where the chains stand."""
        rows = jax.vmap(self.target.rows)(self.state.common, self.state.own)
        seeds = fresh_seeds(rng, self.state.seeds.shape)
        values = evaluate(self.target, np.asarray(rows), seeds).astype(rows.dtype)
        self.state = self.state._replace(log_likelihoods=values, seeds=seeds)


def fresh_seeds(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.integers(2**32, size=shape, dtype=np.uint32)


def evaluate(target: UnitTarget, rows: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The units' log-likelihoods at each of several points; −inf where they have none."""
    values = np.array(list(map_batched(_evaluate, target, Each(rows), Each(seeds))), float)
    return np.where(np.isfinite(values), values, -np.inf)


def _flat(state: Any) -> JointState:
    own = state.own.reshape(*state.own.shape[:-2], -1)
    position = np.concatenate([state.common, own], axis=-1)
    return JointState(position, None, state.log_likelihoods.sum(axis=-1), state.seeds)  # type: ignore[arg-type]


@quick_jit(serial=True)
@full_precision
def _evaluate(target: UnitTarget, rows: Array, seeds: Array) -> Array:
    values, covered = target.log_likelihoods(rows, seeds)
    return jnp.where(covered | (not target.likelihood.approximate), values, -jnp.inf)


@quick_jit(serial=True)
def _advance(
    key: Array, call: int, target: UnitTarget, tuning: UnitTuning, state: UnitState, chain: Array
) -> tuple:
    def step(state: UnitState, key: Array) -> tuple[UnitState, tuple]:
        result = sweep(key, target, tuning, state)
        return result[0], result

    key = jax.random.fold_in(jax.random.fold_in(key, call), chain)
    return jax.lax.scan(step, state, jax.random.split(key, STRIDE))[1]
