"""Backward conditionals, fitted to paths near y: a linear start, and experts where they gain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.learning.blocks import CPU_BLOCKS
from xmcjax.learning.coding import Coding
from xmcjax.learning.experts import BLOCKS, ExpertTrial, fit_experts, padded, standard_experts
from xmcjax.learning.mixture import MAX_COUPLED
from xmcjax.runtime import devices
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.batching import Each, map_batched
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import fold_in
from xmcjax.runtime.pytrees import gather, take
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.conditionals import Conditionals
from xmcjax.xmc.approximations.heads import linear_losses
from xmcjax.xmc.features.covariates import Design
from xmcjax.xmc.features.linear_start import Examples, LinearStart, Rows, express, fit_linear_start

_NUMBERS_PER_ELEMENT = 32  # of a row, that the fit of one step holds


class _TrainingPaths(NamedTuple):
    """All paths, the `order` in which some of them are a step's rows, and the fit's key."""

    key: Array
    paths: Array
    order: Array


def near_design(coding: Coding, num_series: int) -> Design:
    """x[t + 1] is the only covariate. Plain least squares keeps the paths' means and variances."""
    return Design(
        coding, num_series, window=0, summaries=0, observations_ahead=0, states_ahead=1,
        robust=False, gaussian=False, focused=True, steady=False, near=True,
    )  # fmt: skip


def fit_conditionals(
    key: Array, coding: Coding, paths: Array, num_series: int, *, linear: bool = False
) -> tuple[Conditionals, np.ndarray]:
    """The conditionals, on the host, and each step's loss on the last eighth of the paths."""
    design, num_steps = near_design(coding, num_series), len(paths)
    given = _TrainingPaths(key, paths, jax.device_put(_order(paths.shape[2])))
    burden = len(coding.elements) * max(1, num_steps / defaults.EXPERT_STEPS) ** 0.5
    sizes = [
        (count, max(int(updates / burden), defaults.MIN_EXPERT_UPDATES))
        for count, updates in defaults.EXPERT_UPDATES.items()
        if not linear and len(coding.numeric) <= MAX_COUPLED
    ]
    wanted, gains = np.arange(num_steps, dtype=np.int32), np.zeros(num_steps)
    starts, losses, trials = _over_steps(_start, design, next(iter(sizes), None), given, wanted)
    experts = standard_experts(coding.num_features + len(coding.numeric), starts.level_logits)
    for size in sizes:
        if size != sizes[0]:
            trials = _over_steps(_try_more, design, size, given, (wanted, take(starts, wanted)))
        if (better := trials.gain > np.maximum(gains[wanted], trials.gain_se / 2)).any():
            experts = padded(experts, trials.experts.num_components)
            for own, new in zip(*map(jax.tree.leaves, (experts, trials.experts)), strict=True):
                own[wanted[better]] = new[better]
            gains[wanted[better]] = trials.gain[better]
        if not len(wanted := wanted[gains[wanted] >= defaults.EXPERT_GAIN * burden**2]):
            break
    index = np.arange(num_steps, dtype=np.int32)
    heads = (experts, index) if experts.num_components > 1 else ()
    return Conditionals(design, None, starts, index, *heads), losses - gains  # type: ignore[arg-type]


def _order(size: int) -> np.ndarray:
    """The runs or chains mixed, but for the last eighth of the paths, which is held out."""
    # Few sizes of block, so that another fit finds its programs compiled.
    unit = max(1, 2 ** int(np.log2(size / BLOCKS)) // 4)
    block, held = size // BLOCKS // unit * unit, size - size // BLOCKS
    rng = np.random.default_rng(0)  # any order serves
    parts = (
        rng.permutation(held)[: (BLOCKS - 1) * block],
        held + rng.permutation(size - held)[:block],
    )
    return np.concatenate(parts, dtype=np.int32)


def _over_steps(fit: Callable, design: Design, size: Any, given: _TrainingPaths, steps: Any) -> Any:
    """The stacked results for the rows of `steps`, on the host. A core takes several a call."""
    count = len(jax.tree.leaves(steps)[0])
    length = -(-len(given.paths) // CPU_BLOCKS) if devices.on_cpu() else 1
    rows = np.minimum(np.arange(count + -count % length), count - 1).reshape(-1, length)
    numbers = _NUMBERS_PER_ELEMENT * given.paths.shape[1] * len(given.order)
    arguments = fit, design, size, given, Each(take(steps, rows))
    parts = list(map_batched(_fit_steps, *arguments, static=(0, 1, 2), numbers=numbers))
    return jax.tree.map(lambda *a: np.concatenate(a)[:count], *jax.device_get(parts))


@quick_jit(0, 1, 2)
@full_precision
def _fit_steps(fit: Callable, design: Design, size: Any, given: _TrainingPaths, steps: Any) -> Any:
    return jax.lax.map(lambda step: fit(design, size, given, step), steps)


def _start(design: Design, size: tuple[int, int] | None, given: _TrainingPaths, t: Array) -> tuple:
    """The linear start, its held-out loss, and the first experts if any are wanted."""
    key = fold_in(given.key, t)
    start, examples = fit_linear_start(key, design, _rows(design, given, t))
    loss = linear_losses(design, start, examples)[-len(given.order) // BLOCKS :].mean()
    return start, loss, size and _trial(key, design, size, examples)


def _try_more(
    design: Design, size: tuple[int, int], given: _TrainingPaths, step: tuple[Array, LinearStart]
) -> ExpertTrial:
    (t, start), key = step, fold_in(given.key, step[0])
    return _trial(key, design, size, express(key, design, start, _rows(design, given, t)))


def _rows(design: Design, given: _TrainingPaths, t: Array) -> Rows:
    last = len(given.paths) - 1
    x, following = (gather(given.paths[i], given.order, -1) for i in (t, jnp.minimum(t + 1, last)))
    return Rows(x[:0], jnp.where(t < last, design.coding.features(following), 0.0), x, t < last)


def _trial(key: Array, design: Design, size: tuple[int, int], examples: Examples) -> ExpertTrial:
    """Of so many experts and updates, on the whitened rows and the indicators of their levels."""
    z, counts = examples.z, zip(examples.levels, design.coding.level_counts, strict=True)
    levels = [z[:0], *(jax.nn.one_hot(a, k, axis=0, dtype=z.dtype) for a, k in counts)]
    rows = jnp.concatenate([examples.inputs, z])
    return fit_experts(key, rows, jnp.concatenate(levels), design.coding.num_features, *size)
