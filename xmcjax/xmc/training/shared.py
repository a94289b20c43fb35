"""The trainer of every shared network: on fresh paths, by truncated backpropagation."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.learning import training
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.devices import to_host
from xmcjax.runtime.pytrees import take
from xmcjax.xmc.approximations.shared import NetworkInputs, SharedNetwork
from xmcjax.xmc.simulation.fresh import FreshPaths
from xmcjax.xmc.simulation.simulator import part_of
from xmcjax.xmc.training.problem import Problem

_NUM_CHECKS = 20  # of the validation loss
_CHUNK = 25  # steps that one gradient looks back over
_GROUP_STEPS = 2**16  # steps of paths that are simulated at once, for several batches
_NUMBERS = 80  # held for each of those steps, and each column of y
_VALIDATION_STEPS = 2**17


class TrainingSet(Protocol):
    """What a network learns from, as a pytree. Its arrays have time first and paths last."""

    def examples(self, key: Array, paths: FreshPaths, size: int) -> tuple[NetworkInputs, Any]:
        """The inputs and the targets of new paths."""
        ...

    def losses(self, outputs: dict[str, Array], targets: Any, times: Array) -> Array:
        """`(steps, N)`, for the heads' outputs at `times`."""
        ...

    def validation_losses(self, outputs: dict[str, Array], targets: Any) -> Array:
        """`(T, N)`, as the report gives them."""
        ...


class Trained(NamedTuple):
    """The network of least validation loss, that loss at each step, and its mean at each check."""

    network: SharedNetwork
    losses: np.ndarray
    curve: np.ndarray
    num_paths: int


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Between two checks come `num_groups` simulations, of `group` batches, cut into chunks."""

    num_steps: int
    length: int  # of a chunk
    batch_size: int
    group: int
    num_groups: int
    learning_rate: float

    @property
    def num_chunks(self) -> int:
        return math.ceil(self.num_steps / self.length)

    @property
    def num_paths(self) -> int:
        return _NUM_CHECKS * self.num_groups * self.group * self.batch_size

    @property
    def validation_size(self) -> int:
        return int(np.clip(_VALIDATION_STEPS // self.num_steps, 32, 2048))


def make_schedule(settings: Any, problem: Problem, two_way: bool) -> Schedule:
    """For the `settings` of a shared estimator. It refuses a batch that does not fit in memory.

    An update takes the whole series if a GRU also reads backwards, or if there is none to truncate.
    Every path is used once, so the problem's `num_paths`, if it is given, sets the updates.
    """
    num_steps = problem.num_steps
    chunk = math.ceil(num_steps / math.ceil(num_steps / _CHUNK))
    length = num_steps if two_way or not settings.memory_size else chunk
    batch_size = problem.devices.round_up(max(8, settings.batch_size * chunk // length))
    problem.require(
        max(batch_size, 32) * num_steps * _NUMBERS * problem.design.num_series, "One batch of paths"
    )
    batches = settings.num_updates / math.ceil(num_steps / length)
    if problem.num_paths is not None:
        batches = problem.num_paths / batch_size
    per_check = math.ceil(batches / _NUM_CHECKS)
    num_groups = math.ceil(per_check / max(1, _GROUP_STEPS // (batch_size * num_steps)))
    group = math.ceil(per_check / num_groups)
    return Schedule(num_steps, length, batch_size, group, num_groups, settings.learning_rate)


class _Setup(NamedTuple):
    network: SharedNetwork
    training_set: TrainingSet
    paths: FreshPaths


class _Progress(NamedTuple):
    state: training.Training
    best: Any  # the weights of least validation loss
    losses: np.ndarray  # theirs, at each step
    curve: np.ndarray


def train_shared(
    key: Array, settings: Any, problem: Problem, network: SharedNetwork, training_set: TrainingSet
) -> Trained:
    """Train from the network's present weights, on the steps before any steady state."""
    validation_key, training_key = jax.random.split(key)
    problem = problem.shortened()
    schedule = make_schedule(settings, problem, network.encoder.backward is not None)
    network, training_set = jax.tree.map(to_host, (network, training_set))
    setup, held_out = (
        _Setup(network, training_set, FreshPaths(model, problem.gaps, problem.devices))
        for model in (part_of(problem.model, held_out=flag) for flag in (False, True))
    )
    validation = _examples(held_out, validation_key, schedule.validation_size)
    progress = _Progress(_start(network.weights), network.weights, np.array([np.inf]), np.empty(0))
    progress = problem.checkpoint.restore("shared network", progress) or progress
    problem.advance(len(progress.curve) / _NUM_CHECKS)
    for check in range(len(progress.curve), _NUM_CHECKS):
        # On the host the state has one layout, fresh or resumed, so one program serves.
        state = jax.tree.map(to_host, progress.state)
        state = jax.tree.map(to_host, run_updates(schedule, training_key, setup, state, check))
        losses = to_host(_validate(setup, state.params, *validation))
        progress = progress._replace(state=state, curve=np.append(progress.curve, losses.mean()))
        if losses.mean() < progress.losses.mean():
            progress = progress._replace(best=state.params, losses=losses)
        problem.checkpoint.keep("shared network", progress)
        problem.advance(1 / _NUM_CHECKS)
    if not np.isfinite(progress.losses).all():
        raise ValueError(
            "Training gave no finite validation loss. Check that the model's simulations stay "
            "well inside the floating point range, or lower the learning rate."
        )
    best = network.with_weights(progress.best)
    return Trained(best, progress.losses, progress.curve, schedule.num_paths)


@functools.partial(jax.jit, static_argnums=0)
def run_updates(
    schedule: Schedule, key: Array, setup: _Setup, state: training.Training, check: Array
) -> training.Training:
    """The updates before one check, with each batch divided among the devices."""
    num_steps, length, size, group, num_groups, rate = dataclasses.astuple(schedule)
    num_chunks, devices = schedule.num_chunks, setup.paths.devices

    def mean_loss(weights: Any, hidden: Array, batch: Any, times: Array) -> tuple[Array, Array]:
        inside = jnp.minimum(times, num_steps - 1)
        inputs, targets = take(batch, inside) if num_chunks > 1 else batch
        outputs, hidden = setup.network.with_weights(weights).outputs(hidden, inputs, inside)
        losses = setup.training_set.losses(outputs, targets, inside)
        return jnp.where((times < num_steps)[:, None], losses, 0.0).mean(), hidden

    def cut(b: Array, rows: Array) -> Array:
        """Batch `b`, with an equal part from each device's own rows."""
        parts = rows.reshape(*rows.shape[:-1], devices.count, group, size // devices.count)
        return jnp.take(parts, b, axis=-2, mode="clip").reshape(*rows.shape[:-1], size)

    def on_group(g: Array, state: training.Training) -> training.Training:
        examples = _examples(setup, jax.random.fold_in(key, check * num_groups + g), group * size)

        def on_batch(b: Array, state: training.Training) -> training.Training:
            batch = devices.split(jax.tree.map(functools.partial(cut, b), examples), axis=-1)

            def on_chunk(c: Array, carry: tuple) -> tuple:
                times = c * length + jnp.arange(length)
                gradient, hidden = jax.grad(mean_loss, has_aux=True)(
                    carry[0].params, carry[1], batch, times
                )
                within = ((g * group + b) * num_chunks + c) / (num_groups * group * num_chunks)
                done = (check + within) / _NUM_CHECKS
                gradient = devices.replicate(gradient)
                return training.descend(training.MUON, carry[0], gradient, rate, done), hidden

            hidden = setup.network.encoder.initial_state(size)
            return jax.lax.fori_loop(0, num_chunks, on_chunk, (state, hidden))[0]

        return jax.lax.fori_loop(0, group, on_batch, state)

    return devices.replicate(jax.lax.fori_loop(0, num_groups, on_group, state))


@functools.partial(jax.jit, static_argnums=2)
@full_precision
def _examples(setup: _Setup, key: Array, size: int) -> tuple[NetworkInputs, Any]:
    return setup.paths.devices.split(setup.training_set.examples(key, setup.paths, size), axis=-1)


@jax.jit
@full_precision
def _validate(setup: _Setup, weights: Any, inputs: NetworkInputs, targets: Any) -> Array:
    network, (steps, _, size) = setup.network.with_weights(weights), inputs.encoder.shape
    outputs = network.outputs(network.encoder.initial_state(size), inputs, jnp.arange(steps))[0]
    return setup.training_set.validation_losses(outputs, targets).mean(axis=1)


_start = jax.jit(functools.partial(training.start, training.MUON))
