"""Training networks that all steps share, on fresh paths, by truncated backpropagation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.model import Model
from xmcjax.core.simulate import simulate_paths
from xmcjax.xmc import training
from xmcjax.xmc.coding import as_columns
from xmcjax.xmc.covariates import Design, History, Update, summarise
from xmcjax.xmc.gaps import Gaps
from xmcjax.xmc.trees import take

NUM_CHECKS = 20  # of the validation loss
_PATIENCE = 10  # checks without a new best; the last gains come only as the rate falls
_CHUNK = 25  # steps that one gradient looks back over
_GROUP = 4  # batches simulated at once

# (params, hidden state, examples of some steps, those steps) -> (losses (steps, N), hidden state)
Loss = Callable[[Any, Array, Any, Array], tuple[Array, Array]]


def fresh_paths(
    key: Array, model: Model, design: Design, updates: Update | None, gaps: Gaps, size: int
) -> tuple[Array, Array, History]:
    """New states and observations, as columns and with NaN in the gaps, and their summaries."""
    path_key, gap_key = jax.random.split(key)
    x, y = (as_columns(part) for part in simulate_paths(path_key, model, gaps.num_steps, size))
    observed = gaps.draw(gap_key, size)
    return x, jnp.where(observed, y, jnp.nan), summarise(design, updates, y, observed)


def chunk_length(num_steps: int, whole: bool) -> int:
    """The steps in one update. A network that also reads backwards needs the `whole` series."""
    return num_steps if whole else math.ceil(num_steps / math.ceil(num_steps / _CHUNK))


def run_updates(
    key: Array,
    state: training.Training,
    loss: Loss,
    simulate: Callable[[Array, int], Any],
    hidden: Array,
    *,
    length: int,
    num_updates: int,
    learning_rate: float,
    check: Array,
) -> training.Training:
    """The updates between two checks, of `num_updates` in all. To be called under `jit`.

    `simulate(key, size)` gives examples whose leaves have time first and paths last.
    """
    batch_size = hidden.shape[-1]
    num_steps = len(jax.tree.leaves(jax.eval_shape(lambda: simulate(key, 1)))[0])
    num_chunks = math.ceil(num_steps / length)
    group = min(_GROUP, math.ceil(num_updates / NUM_CHECKS / num_chunks))
    per_group = group * num_chunks
    num_groups = math.ceil(num_updates / NUM_CHECKS / per_group)

    def mean_loss(params: Any, hidden: Array, batch: Any, times: Array) -> tuple[Array, Array]:
        inside = jnp.minimum(times, num_steps - 1)
        losses, hidden = loss(params, hidden, take(batch, inside), inside)
        return jnp.where((times < num_steps)[:, None], losses, 0.0).mean(), hidden

    def on_group(g: Array, state: training.Training) -> training.Training:
        examples = simulate(jax.random.fold_in(key, g), group * batch_size)

        def on_batch(b: Array, state: training.Training) -> training.Training:
            cut = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=batch_size, axis=-1)
            batch = jax.tree.map(lambda a: cut(a, b * batch_size), examples)

            def on_chunk(c: Array, carry: tuple) -> tuple:
                times = c * length + jnp.arange(length)
                gradient, hidden = jax.grad(mean_loss, has_aux=True)(
                    carry[0].params, carry[1], batch, times
                )
                within = (g * per_group + b * num_chunks + c) / (num_groups * per_group)
                done = (check + within) / NUM_CHECKS
                return training.descend(carry[0], gradient, learning_rate, done), hidden

            return jax.lax.fori_loop(0, num_chunks, on_chunk, (state, hidden))[0]

        return jax.lax.fori_loop(0, group, on_batch, state)

    return jax.lax.fori_loop(0, num_groups, on_group, state)


def train_shared(
    params: Any,
    update: Callable[[training.Training, int], training.Training],
    validate: Callable[[Any], Array],
    advance: Callable[[float], None],
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The best parameters, their validation loss at each step, and its mean at each check."""
    state, best, curve = training.start(params), None, []
    for check in range(NUM_CHECKS):
        state = update(state, check)
        losses = np.asarray(validate(state.params))
        curve.append(losses.mean())
        if np.isfinite(curve[-1]) and (best is None or curve[-1] < best[2]):
            best = state.params, losses, curve[-1], check
        advance(1 / NUM_CHECKS)
        if best is not None and check - best[3] >= _PATIENCE:
            break
    if best is None:
        raise ValueError(
            "Training gave no finite validation loss. Check that the model's simulations stay "
            "well inside the floating point range, or lower the learning rate."
        )
    return best[0], best[1], np.array(curve)
