"""How far a steady state can be extrapolated, tried on paths far longer than those of the fit."""

import functools
import inspect
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import check_model
from xmcjax.core.model import Model
from xmcjax.core.shapes import model_shapes
from xmcjax.runtime.arrays import full_precision
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.task import Task
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.simulation.fresh import FreshPaths
from xmcjax.xmc.simulation.simulator import Simulator

_NUMBERS = 2**19


def trusted_steps(
    key: Array, simulator: Simulator, gaps: Gaps, task: Task, rule: Any, asked: int
) -> int | None:
    """The length up to which the loss stays at its level; `None` if it seems to do so for ever."""
    fitted = gaps.num_steps
    length = max(
        defaults.STEADY_TRIAL_STEPS if rule.traceable else defaults.STEADY_TRIAL_HOST_STEPS,
        4 * fitted,
    )
    if not can_simulate(simulator.model, length):
        length = min(asked, length)
    if length <= fitted:
        return fitted
    size = int(np.clip(_NUMBERS // (length * gaps.observed.shape[1]), 16, 256))
    run = _trial if rule.traceable else inspect.unwrap(_trial)
    losses, states = map(np.asarray, run(task, size, key, simulator, gaps.resized(length), rule))
    # A smoother's last steps know less than the others, so they are left out.
    end = length - min(rule.timing.lookahead + (task.lag is None) * fitted // 4, fitted // 2)
    pivot = min(rule.timing.pivot, end - 1)
    reference = losses[pivot - pivot // 4 : pivot + 1].mean(axis=0)
    start = fitted
    while start < end:
        gaps_in_loss = (
            losses[start : min(2 * start, end)].mean(axis=0)
            - defaults.STEADY_LOSS_RATIO * reference
        )
        # Ranks keep one path that runs far away from hiding the others.
        worse = np.mean(~(gaps_in_loss <= 0)) > 0.5 + 2 / np.sqrt(size)
        if not np.isfinite(gaps_in_loss).all() or (worse and gaps_in_loss.mean() > 0):
            return start
        start *= 2
    early, late = (np.quantile(states[t], [0.1, 0.9], axis=1) for t in (0, 1))
    moved = np.abs(late - early) > (1.5 + 8 / np.sqrt(size)) * (early[1] - early[0])
    return length if moved.any() else None


def can_simulate(model: Model, num_steps: int) -> bool:
    """Whether the model's inputs reach that far."""
    try:
        model_shapes(check_model(model, num_steps), num_steps)
    except Exception:  # a user's simulator may fail in any way
        return False
    return True


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _trial(
    task: Task, size: int, key: Array, model: Model, gaps: Gaps, rule: Any
) -> tuple[Array, Array]:
    """The losses `(T, N)`, and the states at the last fitted step and at the end."""
    path_key, gap_key = jax.random.split(key)
    x, _, y, constants = FreshPaths(model, gaps).draw(path_key, gap_key, size)
    estimates = rule.estimate(y, constants)
    losses = jax.vmap(task.losses)(task.select(x)[:, None] - estimates)
    return losses, x[np.array([rule.timing.num_steps - 1, -1])]
