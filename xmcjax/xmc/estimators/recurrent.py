"""One mixture density network for all steps, on a recurrent summary of the observations."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.model import Model
from xmcjax.xmc import recurrence, training
from xmcjax.xmc.conditionals import Conditionals, Head, make_mixture, make_network
from xmcjax.xmc.covariates import Design, Update
from xmcjax.xmc.estimators.mdn import HEAVY_TAIL, head_losses
from xmcjax.xmc.frame import Examples, Frame, Rows, express, fit_frame
from xmcjax.xmc.gaps import Gaps
from xmcjax.xmc.memory import Memory, new_memory
from xmcjax.xmc.problem import Fit, Problem, check_settings
from xmcjax.xmc.rows import stored_rows
from xmcjax.xmc.trees import stack, take


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recurrent:
    """A GRU summary of the past and of its gaps, with networks that the steps share.

    Every batch is newly simulated, and the cost hardly grows with T. A second network learns the
    filtering density at every step. It serves the last step, where each path starts, and teaches
    the GRU what to remember, of which the backward conditionals give only a faint signal.

    Attributes:
        memory_size: the units of the GRU.
        hidden: the sizes of the hidden layers after it.
        batch_size: the paths in one update, each over about 25 steps.
    """

    memory_size: int = 32
    hidden: tuple[int, ...] = (32, 32)
    num_components: int = 4
    num_updates: int = 4000
    batch_size: int = 128
    learning_rate: float = 0.006

    def __post_init__(self) -> None:
        check_settings(self)

    def fit(self, key: Array, problem: Problem) -> Fit:
        frame_key, start_key, validation_key, training_key = jax.random.split(key, 4)
        short, design = problem.shortened(), problem.design
        chunks = math.ceil(short.num_steps / _chunk_length(design, short.num_steps))
        if problem.num_paths is not None:  # each path is used once, so they set the updates
            count = math.ceil(problem.num_paths * chunks / self.batch_size)
            self = dataclasses.replace(self, num_updates=count)
        updates, frames = _fit_frames(frame_key, short)
        setup = _Setup(problem.model, updates, frames, short.gaps, None, None)
        setup, params = _start(self, design, problem.heavy_tails, start_key, setup)
        size = int(np.clip(2**17 // short.num_steps, 32, 2048))
        validation = _examples(design, setup, validation_key, size)
        params, losses, curve = recurrence.train_shared(
            params,
            lambda state, check: _update(self, design, training_key, setup, state, check),
            lambda params: _validate(design, setup, params, validation),
            lambda share: problem.advance(0.9 * share),
        )
        # Beyond the fitted steps, the last one that has a next state serves again.
        fitted, times = short.num_steps, np.arange(problem.num_steps)
        last = times == times[-1]
        index = np.where(last, fitted - 1, np.minimum(times, fitted - 2))
        heads = stack([setup.head.replace(params=params[name]) for name in ("backward", "filter")])
        conditionals = Conditionals(
            design,
            take(updates, np.minimum(times, fitted - 1)),
            jax.tree.map(lambda b, f: jnp.concatenate([b[:-1], f[-1:]]), *frames),
            jnp.asarray(index),
            heads,
            jnp.asarray(last.astype(int)),
            setup.memory.replace(**params["memory"]),
        )
        num_paths = (
            self.num_updates * len(curve) // recurrence.NUM_CHECKS * self.batch_size // chunks
        )
        steady = fitted - 2 if fitted < problem.num_steps else None
        return Fit(conditionals, num_paths, losses[index], curve, steady, fitted)


class _Setup(NamedTuple):
    model: Model
    updates: Update | None
    frames: tuple[Frame, Frame]  # of the backward conditionals and of the filter
    gaps: Gaps
    memory: Any
    head: Any


class _Batch(NamedTuple):
    memory_inputs: Array
    backward: Examples
    filter: Examples


def _fit_frames(key: Array, problem: Problem) -> tuple[Update | None, tuple[Frame, Frame]]:
    source_key, frame_key = jax.random.split(key)
    source, pairs = problem.source(source_key, min(problem.size(2**15), 2**15)), []
    for t in range(problem.num_steps):
        rows, step_key = source.rows(t), jax.random.fold_in(frame_key, t)
        both = rows, _without_future(rows, problem.design)
        pairs.append(tuple(fit_frame(step_key, problem.design, part)[0] for part in both))
        problem.advance(0.1 / problem.num_steps)
    backward, filtering = stack(pairs)
    # One scaling for all steps lets the shared networks see levels, not only departures.
    scalers = jax.tree.map(
        lambda a: jnp.broadcast_to(
            np.median(a[len(a) // 2 - 1 :][: max(len(a) // 2, 1)], axis=0), a.shape
        ),
        {"context": backward.context, "future": backward.future},
    )
    return source.updates(), (
        backward.replace(**scalers),
        filtering.replace(context=scalers["context"]),
    )


@functools.partial(jax.jit, static_argnums=1)
def _without_future(rows: Rows, design: Design) -> Rows:
    ahead = design.observations_ahead * design.num_series
    context = rows.context.at[len(rows.context) - ahead :].set(0.0)
    return Rows(context, jnp.zeros_like(rows.future), rows.state, rows.has_next & False)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _start(
    settings: Recurrent, design: Design, heavy_tails: bool, key: Array, setup: _Setup
) -> tuple[_Setup, dict]:
    path_key, memory_key, *head_keys = jax.random.split(key, 4)
    _, y, series = recurrence.fresh_paths(
        path_key, setup.model, design, setup.updates, setup.gaps, 128
    )
    memory = new_memory(memory_key, design, series, y, settings.memory_size)
    tail = jnp.asarray(HEAVY_TAIL if heavy_tails else 0.0, y.dtype)
    setup = setup._replace(
        memory=memory, head=Head(None, tail, settings.hidden, settings.num_components)
    )
    widths = (
        jax.eval_shape(lambda: memory.read(design, series, y)).shape[1],
        jax.eval_shape(lambda: _examples(design, setup, key, 1)).backward.inputs.shape[1],
    )
    network = make_network(make_mixture(design, settings.num_components), settings.hidden)
    backward, filtering = (network.init(k, [jnp.zeros((sum(widths), 1))]) for k in head_keys)
    return setup, {"memory": memory.weights, "backward": backward, "filter": filtering}


@functools.partial(jax.jit, static_argnums=(0, 3))
def _examples(design: Design, setup: _Setup, key: Array, size: int) -> _Batch:
    path_key, spread_key = jax.random.split(key)
    with jax.default_matmul_precision("highest"):
        x, y, series = recurrence.fresh_paths(
            path_key, setup.model, design, setup.updates, setup.gaps, size
        )

        def one_step(t: Array, backward: Frame, filtering: Frame) -> tuple[Examples, Examples]:
            rows, key = stored_rows(design, series, x, t), jax.random.fold_in(spread_key, t)
            alone = _without_future(rows, design)
            return express(key, design, backward, rows), express(key, design, filtering, alone)

        examples = jax.vmap(one_step)(jnp.arange(len(y)), *setup.frames)
    return _Batch(setup.memory.inputs(design, series, y), *examples)


def _losses(
    design: Design, setup: _Setup, params: dict, hidden: Array, batch: _Batch, times: Array
) -> tuple[Array, Array, Array]:
    """The backward and the filtering losses `(steps, N)`, and the GRU's state after them."""
    memory: Memory = setup.memory.replace(**params["memory"])
    covariates, hidden = memory.covariates(hidden, batch.memory_inputs, times)

    def losses(name: str, frames: Frame, covariates: Array) -> Array:
        # With the features first, each layer is one matrix product over all steps and paths.
        covariates, examples = jax.tree.map(
            lambda a: jnp.moveaxis(a, 0, -2), (covariates, getattr(batch, name))
        )
        examples = examples._replace(inputs=jnp.concatenate([covariates, examples.inputs]))
        one_step = functools.partial(head_losses, design, setup.head.replace(params=params[name]))
        time_axes = jax.tree.map(lambda a: a.ndim - 2, examples)
        return jax.vmap(one_step, (0, time_axes))(take(frames, times), examples)

    past = covariates
    if memory.backward is not None:  # the last step has nothing after it to read
        past = covariates.at[:, -memory.size :].set(0.0)
    return (
        losses("backward", setup.frames[0], covariates),
        losses("filter", setup.frames[1], past),
        hidden,
    )


def _chunk_length(design: Design, num_steps: int) -> int:
    return recurrence.chunk_length(num_steps, whole=design.observations_ahead > 0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _update(
    settings: Recurrent,
    design: Design,
    key: Array,
    setup: _Setup,
    state: training.Training,
    check: Array,
) -> training.Training:
    num_steps = setup.gaps.num_steps
    length = _chunk_length(design, num_steps)
    batch_size = max(8, settings.batch_size * recurrence.chunk_length(num_steps, False) // length)

    def loss(params: dict, hidden: Array, batch: _Batch, times: Array) -> tuple[Array, Array]:
        backward, filtering, hidden = _losses(design, setup, params, hidden, batch, times)
        return jnp.where((times < num_steps - 1)[:, None], backward, 0.0) + filtering, hidden

    return recurrence.run_updates(
        jax.random.fold_in(key, check),
        state,
        loss,
        functools.partial(_examples, design, setup),
        jnp.zeros((settings.memory_size, batch_size), setup.memory.clock.dtype),
        length=length,
        num_updates=settings.num_updates,
        learning_rate=settings.learning_rate,
        check=check,
    )


@functools.partial(jax.jit, static_argnums=0)
def _validate(design: Design, setup: _Setup, params: dict, batch: _Batch) -> Array:
    inputs = batch.memory_inputs
    hidden = jnp.zeros((setup.memory.size, inputs.shape[-1]), inputs.dtype)
    backward, filtering, _ = _losses(design, setup, params, hidden, batch, jnp.arange(len(inputs)))
    return jnp.concatenate([backward[:-1], filtering[-1:]]).mean(axis=1)
