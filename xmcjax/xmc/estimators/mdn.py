"""One mixture density network a step (Bishop, 1994), as in Moussa (2024)."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from xmcjax.learning import training
from xmcjax.learning.blocks import Blocks
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.pytrees import stack, take
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.conditionals import Conditionals
from xmcjax.xmc.approximations.heads import (
    Head,
    head_losses,
    linear_losses,
    make_mixture,
    make_network,
)
from xmcjax.xmc.estimators.base import Estimator, check_settings
from xmcjax.xmc.features.covariates import Design, Update
from xmcjax.xmc.features.linear_start import Examples, LinearStart
from xmcjax.xmc.training.problem import Fit, Problem
from xmcjax.xmc.training.stepwise import StepFit, StepRows, fit_stepwise, split, step_rows


@dataclasses.dataclass(frozen=True, kw_only=True)
class MDN(Estimator):
    """A mixture density network for each step, trained on blocks of steps.

    Attributes:
        hidden: the sizes of the hidden layers.
        num_components: of the mixture.
        num_updates: the gradient updates in each round of training. A step goes on to the next
            round only while its validation loss falls, so hard steps get the most work.
    """

    hidden: tuple[int, ...] = (24, 24)
    num_components: int = 4
    num_updates: tuple[int, ...] = (400, 1500, 5000)
    batch_size: int = 256
    learning_rate: float = 0.01

    def __post_init__(self) -> None:
        check_settings(self)

    def fit(self, key: Array, problem: Problem) -> Fit:
        count, size = problem.chunks(problem.size(defaults.PATHS))
        design, share, part = problem.design, problem.validation_share, problem.share(1 / count)
        source_key, step_key = jax.random.split(key)

        blocks, heavy_tails = problem.blocks(size), np.bool_(problem.heavy_tails)
        train = functools.partial(_train_block, self, design, share, blocks, heavy_tails)

        def loss(fit: StepFit, examples: Examples) -> float:
            return float(_validation_loss(design, share, fit.start, fit.fitted, examples))

        source = problem.source(source_key, size)
        fits, index, steady = fit_stepwise(step_key, part, source, blocks, train, loss)
        updates, curve = source.updates(), np.mean([fit.curve for fit in fits], axis=0)
        del source
        for chunk in range(1, count if problem.only_steps is None else 0):
            chunk_key = jax.random.fold_in(source_key, chunk)
            _train_further(chunk_key, f"chunk {chunk}", part, size, updates, fits, index, train)
        starts, heads = stack([(fit.start, fit.fitted) for fit in fits])
        positions = jnp.asarray(index)
        conditionals = Conditionals(design, updates, starts, positions, heads, positions)
        losses = np.array([fits[i].loss for i in index])
        return Fit(conditionals, count * size, losses, curve, steady, len(fits))

    def suggest(self, trial: Any) -> "MDN":
        return dataclasses.replace(
            self,
            hidden=(8 * trial.suggest_int("width / 8", 1, 8),) * trial.suggest_int("depth", 1, 3),
            num_components=trial.suggest_int("num_components", 1, 8),
            learning_rate=trial.suggest_float("learning_rate", 0.002, 0.03, log=True),
        )


def _train_further(
    key: Array,
    label: str,
    problem: Problem,
    size: int,
    updates: Update | None,
    fits: list[StepFit],
    index: np.ndarray,
    train: Callable[[StepRows, Head], StepFit],
) -> None:
    """Train `fits` further, in place, on one more chunk of paths under their linear starts."""
    source_key, step_key = jax.random.split(key)
    source, blocks = problem.source(source_key, size, updates), problem.blocks(size)
    own_steps = sorted({int(position): t for t, position in enumerate(index)}.values())

    def gather(times: np.ndarray) -> tuple:
        return times, source.rows(times), *stack([fits[index[t]][:2] for t in times])

    def work(steps: Iterable[int]) -> Iterator[StepFit]:
        rows = functools.partial(step_rows, problem.design, blocks, step_key)
        return blocks.map(steps, gather, lambda block: train(rows(*block[:3]), block[3]))

    for t, fit in zip(own_steps, problem.checkpoint.resume(label, work, own_steps), strict=True):
        fits[index[t]] = fit
        problem.advance(1 / len(own_steps))


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _validation_loss(
    design: Design, share: float, start: LinearStart, head: Head, examples: Examples
) -> Array:
    return head_losses(design, head, start, split(examples, share)[1]).mean()


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _train_block(
    settings: MDN,
    design: Design,
    share: float,
    blocks: Blocks,
    heavy_tails: Array,
    steps: StepRows,
    earlier: Head | None = None,
) -> StepFit:
    train = functools.partial(_train_step, settings, design, share, heavy_tails)
    return blocks.scan(lambda step: train(*step), (steps, earlier))


def _train_step(
    settings: MDN,
    design: Design,
    share: float,
    heavy_tails: Array,
    step: StepRows,
    earlier: Head | None,
) -> StepFit:
    """One step's network, trained from the start or from an `earlier` one."""
    key, start, examples = step
    train, validation = split(examples, share)
    batch_at = _batches(train, settings.batch_size)
    network = make_network(make_mixture(design, settings.num_components), settings.hidden)
    far_rows = jnp.max(jnp.abs(train.z), initial=0.0) > defaults.FAR_ROW
    tail = defaults.HEAVY_TAIL * (design.robust & (heavy_tails | far_rows)).astype(train.z.dtype)
    head = Head(
        network.init(key, [train.inputs[:, :1]]), tail, settings.hidden, settings.num_components
    )
    rate, first_round = settings.learning_rate, 0
    if earlier is not None:  # a step that kept the linear start has only zeros, and starts anew
        idle = optax.tree.norm(earlier.params["params"]["output"]["weights"]) == 0
        head = optax.tree.where(idle, head, earlier)
        rate, first_round = rate / 4, min(1, len(settings.num_updates) - 1)

    def loss(params: Any, rows: Examples) -> Array:
        return head_losses(design, head.replace(params=params), start, rows).mean()

    def train_round(search: _TrainingRound) -> _TrainingRound:
        length = jnp.asarray(settings.num_updates)[search.round]

        def update(i: Array, state: training.Training) -> training.Training:
            gradient = jax.grad(loss)(state.params, batch_at(i))
            return training.descend(training.ADAM, state, gradient, rate, i / length)

        state = training.start(training.ADAM, search.params)
        params = jax.lax.fori_loop(0, length, update, state).params
        trained = head.replace(params=params)
        losses = head_losses(design, trained, start, validation)
        gains = jnp.minimum(search.losses - losses, 1e6)
        noise = gains.std() / np.sqrt(len(gains))
        first = search.round == 0
        better = (gains.mean() > jnp.where(first, defaults.CLEAR_GAIN * noise, 0.0)) | (
            first & must_replace
        )
        better &= jnp.isfinite(losses.mean())
        best, losses = optax.tree.where(better, (trained, losses), (search.best, search.losses))
        go_on = better & (first | (gains.mean() > noise))
        curve = jnp.where(jnp.arange(len(search.curve)) > search.round, losses.mean(), search.curve)
        return _TrainingRound(search.round + 1, go_on, params, best, losses, curve)

    # Far rows call for heavy tails, whether or not one of them fell among the validation rows.
    must_replace = (far_rows | (not design.linear_start)) & (earlier is None)
    neutral = head.replace(params=network.neutral(head.params), tail=0 * tail)
    best, losses = neutral, linear_losses(design, start, validation)
    if earlier is not None:
        best, losses = earlier, head_losses(design, earlier, start, validation)
    curve = jnp.full(len(settings.num_updates) + 1, losses.mean())
    search = jax.lax.while_loop(
        lambda search: search.go_on & (search.round < len(settings.num_updates)),
        train_round,
        _TrainingRound(
            jnp.asarray(first_round), jnp.asarray(True), head.params, best, losses, curve
        ),
    )
    return StepFit(start, search.best, search.losses.mean(), search.curve)


def _batches(rows: Examples, batch_size: int) -> Callable[[Array], Examples]:
    """The batch of each update. Neighbouring rows may be relatives, so it draws on all parts."""
    size = min(batch_size, rows.z.shape[1])
    count = rows.z.shape[1] // size

    def regroup(a: Array) -> Array:
        return jnp.moveaxis(a[..., : size * count].reshape(*a.shape[:-1], size, count), -1, 0)

    batches = jax.tree.map(regroup, rows)
    # A stride that shares no factor with the count visits every batch, far from the last one.
    stride = next(s for s in itertools.count(int(0.618 * count) + 1) if np.gcd(s, count) == 1)
    return lambda i: take(batches, i % count * stride % count)


class _TrainingRound(NamedTuple):
    round: Array
    go_on: Array
    params: Any
    best: Head
    losses: Array  # of the best head, on each validation row
    curve: Array
