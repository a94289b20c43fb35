"""Backward conditionals, fitted to paths near y: a linear start, and experts where they gain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from xmcjax.learning.blocks import Blocks
from xmcjax.learning.coding import Coding
from xmcjax.learning.experts import (
    BLOCKS,
    ExpertMixture,
    ExpertTrial,
    fit_experts,
    padded,
    standard_experts,
)
from xmcjax.learning.mixture import MAX_COUPLED
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import ONE_DEVICE
from xmcjax.runtime.noise import numpy_generator
from xmcjax.runtime.pytrees import stack, take
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.conditionals import Conditionals
from xmcjax.xmc.approximations.heads import linear_losses
from xmcjax.xmc.features.covariates import Design
from xmcjax.xmc.features.linear_start import LinearStart, Rows, fit_linear_start

_BLOCK_BYTES = 4e8  # beside the paths themselves


class _FittedStep(NamedTuple):
    start: LinearStart
    experts: ExpertMixture
    loss: np.ndarray


def near_design(coding: Coding, num_series: int) -> Design:
    """x[t + 1] is the only covariate. Plain least squares keeps the paths' means and variances."""
    return Design(
        coding, num_series, window=0, summaries=0, observations_ahead=0, states_ahead=1,
        robust=False, gaussian=False, focused=True, steady=False, near=True,
    )  # fmt: skip


def fit_conditionals(
    key: Array, coding: Coding, paths: np.ndarray, num_series: int, *, linear: bool = False
) -> tuple[Conditionals, np.ndarray]:
    """The conditionals, and each step's loss on the last eighth of the paths."""
    design = near_design(coding, num_series)
    num_steps, _, size = paths.shape
    # Few sizes of block, so that another fit finds its programs compiled.
    unit = max(1, 2 ** int(np.log2(size / BLOCKS)) // 4)
    block, rng = size // BLOCKS // unit * unit, numpy_generator(key)
    held = size - size // BLOCKS
    order = np.concatenate(
        [rng.permutation(held)[: (BLOCKS - 1) * block], held + rng.permutation(size - held)[:block]]
    )
    burden = len(coding.elements) * max(1, num_steps / defaults.EXPERT_STEPS) ** 0.5
    counts = () if linear or len(coding.numeric) > MAX_COUPLED else defaults.EXPERT_UPDATES
    blocks = Blocks.of(num_steps, 2 * len(order) * len(coding.elements), ONE_DEVICE, _BLOCK_BYTES)
    keys = jax.random.split(key, num_steps)

    def fit_block(times: np.ndarray) -> _FittedStep:
        pair = (
            paths[at].take(order, axis=2) for at in (times, np.minimum(times + 1, num_steps - 1))
        )
        starts, rows, levels, losses = _linear_starts(design, blocks, keys, times, *pair)
        best = [standard_experts(rows.shape[1], logs) for logs in np.asarray(starts.level_logits)]
        gains, wanted = np.zeros(len(times)), np.r_[True, np.diff(times) > 0]
        for count in counts:
            updates = max(int(defaults.EXPERT_UPDATES[count] / burden), defaults.MIN_EXPERT_UPDATES)
            block = times, wanted, rows, levels
            trials = jax.device_get(
                _trials(coding.num_features, count, blocks, keys, updates, block)
            )
            for i in np.flatnonzero(wanted & (trials.gain > np.maximum(gains, trials.gain_se / 2))):
                best[i], gains[i] = take(trials.experts, i), trials.gain[i]
            if not (wanted := wanted & (gains >= defaults.EXPERT_GAIN * burden**2)).any():
                break
        sizes = np.array([one.num_components for one in best])
        experts = stack([padded(one, sizes.max()) for one in best])
        return _FittedStep(starts, experts, np.asarray(losses) - gains)

    starts, experts, losses = zip(*blocks.map(range(num_steps), np.copy, fit_block), strict=True)
    index, count = jnp.arange(num_steps), max(one.num_components for one in experts)
    heads = (stack([padded(one, count) for one in experts]), index) if count > 1 else ()
    return Conditionals(design, None, stack(starts), index, *heads), np.array(losses)


@quick_jit(0, 1)
@full_precision
def _linear_starts(
    design: Design, blocks: Blocks, keys: Array, times: Array, x: Array, following: Array
) -> tuple:
    def one_step(step: tuple[Array, Array, Array]) -> tuple:
        return _linear_start(keys[step[0]], design, step[1], step[2], step[0] + 1 < len(keys))

    return blocks.scan(one_step, (times, x, following))


@quick_jit(0, 1, 2)
def _trials(
    num_covariates: int, count: int, blocks: Blocks, keys: Array, updates: int, block: tuple
) -> ExpertTrial:
    """So many experts for each step of the block that wants them; zeros for the others."""

    def one_step(step: tuple) -> ExpertTrial:
        def fit() -> ExpertTrial:
            return fit_experts(keys[step[0]], *step[2:], num_covariates, count, updates)

        return jax.lax.cond(step[1], fit, lambda: optax.tree.zeros_like(jax.eval_shape(fit)))

    return blocks.scan(one_step, block)


def _linear_start(key: Array, design: Design, x: Array, following: Array, has_next: Array) -> tuple:
    """The linear start, the whitened rows, their level indicators, and the held-out loss."""
    future = jnp.where(has_next, design.coding.features(following), 0.0)
    start, examples = fit_linear_start(key, design, Rows(x[:0], future, x, has_next))
    rows = jnp.concatenate([start.innovation.whiten(future, x[:0]), examples.z])
    counts = zip(examples.levels, design.coding.level_counts, strict=True)
    levels = jnp.concatenate(
        [x[:0], *(jax.nn.one_hot(a, k, axis=0, dtype=x.dtype) for a, k in counts)]
    )
    return (
        start,
        rows,
        levels,
        linear_losses(design, start, examples)[-x.shape[1] // BLOCKS :].mean(),
    )
