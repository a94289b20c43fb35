"""Linear fits on more paths than fit in memory: one fit a chunk, and then their mean.

The mean has the variance of one fit to all paths, and a bias of the order of one over a chunk's
size (Zhang, Duchi and Wainwright, 2013).
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.runtime import devices
from xmcjax.runtime.batching import map_tasks
from xmcjax.xmc.checkpoint import Checkpoint
from xmcjax.xmc.training.problem import Fit, Problem

_CPU_CHUNK = 2**17  # paths; beyond it a CPU only waits longer for its memory


def fit_in_chunks(
    key: Array, problem: Problem, size: int, fit_chunk: Callable[[Array, Problem, int], Fit]
) -> Fit:
    """The mean over chunks of `fit_chunk(key, problem, size)`, whose float leaves must line up."""
    largest = _CPU_CHUNK if devices.on_cpu() else np.inf
    if problem.chunks(size, largest=largest)[0] == 1:
        return fit_chunk(key, problem, size)
    # The chunks depend on the budget alone, so that the result does not depend on the cores.
    count, chunk = problem.chunks(size, largest=largest, at_once=2)
    part = dataclasses.replace(problem.share(1 / count), checkpoint=Checkpoint())

    def fit_one(number: int) -> Fit:
        return fit_chunk(jax.random.fold_in(key, number), part, chunk)

    first = fit_one(0)
    mean, done = problem.checkpoint.restore("mean", (_numbers(first), 0)) or (_numbers(first), 1)
    problem.advance((int(done) - 1) / count)
    rest = map_tasks(fit_one, range(int(done), count), problem.devices, most=2)
    for number, fit in enumerate(rest, int(done) + 1):
        mean = [old + (new - old) / number for old, new in zip(mean, _numbers(fit), strict=True)]
        problem.checkpoint.keep("mean", (mean, np.int64(number)))
    leaves, structure = jax.tree.flatten((first.fitted, first.validation_losses))
    means = iter(mean)
    fitted, losses = jax.tree.unflatten(
        structure, [next(means).astype(leaf.dtype) if _is_float(leaf) else leaf for leaf in leaves]
    )
    return first._replace(fitted=fitted, validation_losses=losses, num_paths=count * chunk)


def _numbers(fit: Fit) -> list[np.ndarray]:
    leaves = jax.tree.leaves((fit.fitted, fit.validation_losses))
    return [np.asarray(leaf, np.float64) for leaf in leaves if _is_float(leaf)]


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
