"""One mixture density network a step (Bishop, 1994), as in Moussa (2024)."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from xmcjax.core.arrays import full_precision
from xmcjax.xmc import training
from xmcjax.xmc.conditionals import Conditionals, Head, make_mixture, make_network
from xmcjax.xmc.covariates import Design
from xmcjax.xmc.estimators.linear import linear_losses
from xmcjax.xmc.frame import Examples, Frame
from xmcjax.xmc.problem import Fit, Problem, check_settings
from xmcjax.xmc.stepwise import StepFit, fit_stepwise, split
from xmcjax.xmc.trees import stack, take

HEAVY_TAIL = 3.0  # the warp for heavy tails leaves about this many standard deviations alone
_CPU_BLOCK = 1  # a core gains nothing from a wider block, which would wait for its slowest step
_BLOCK_NUMBERS = 2**28  # in the rows of one block on an accelerator


@dataclasses.dataclass(frozen=True, kw_only=True)
class MDN:
    """A mixture density network for each step, trained by `vmap` over steps.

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
        design, share = problem.design, problem.validation_share
        source_key, step_key, training_key = jax.random.split(key, 3)
        size, block_keys = problem.size(2**17), itertools.count()

        def train(block: list[tuple[Frame, Examples]], number: int, width: int) -> list[StepFit]:
            padded = tuple(block + block[:1] * (width - len(block)))
            keys = jax.random.split(jax.random.fold_in(training_key, number), width)
            heads, losses, curves = jax.device_get(
                _train_block(self, design, share, problem.heavy_tails, keys, padded)
            )
            return [
                StepFit(frame, take(heads, i), float(losses[i]), curves[i])
                for i, (frame, _) in enumerate(block)
            ]

        def fit_examples(framed: Iterator[tuple[Frame, Examples]]) -> Iterator[StepFit]:
            if (first := next(framed, None)) is None:
                return
            width = min(_block_width(first[1]), problem.num_steps)
            framed = itertools.chain([first], framed)
            blocks = iter(lambda: list(itertools.islice(framed, width)), [])
            jobs = ((block, next(block_keys), width) for block in blocks)
            for fits in training.map_on_cores(lambda job: train(*job), jobs):
                yield from fits

        def loss(fit: StepFit, examples: Examples) -> float:
            return float(_validation_loss(design, share, fit.frame, fit.fitted, examples))

        source = problem.source(source_key, size)
        fits, index, steady = fit_stepwise(step_key, problem, source, fit_examples, loss)
        frames, heads = stack([(fit.frame, fit.fitted) for fit in fits])
        positions = jnp.asarray(index)
        conditionals = Conditionals(design, source.updates(), frames, positions, heads, positions)
        losses = np.array([fits[i].loss for i in index])
        curve = np.mean([fit.curve for fit in fits], axis=0)
        return Fit(conditionals, size, losses, curve, steady, len(fits))


def _block_width(examples: Examples) -> int:
    if jax.default_backend() == "cpu":
        return _CPU_BLOCK
    return max(1, _BLOCK_NUMBERS // sum(part.size for part in examples))


def head_losses(design: Design, head: Head, frame: Frame, examples: Examples) -> Array:
    """Each row's negative log density under a network in a frame."""
    mixture = make_mixture(design, head.num_components)
    outputs: Any = make_network(mixture, head.hidden).apply(head.params, [examples.inputs])
    law = frame.target.free, frame.level_logits, head.tail
    return -mixture.log_prob(outputs, examples.z, examples.levels, *law) - examples.log_jacobian


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _validation_loss(
    design: Design, share: float, frame: Frame, head: Head, examples: Examples
) -> Array:
    return head_losses(design, head, frame, split(examples, share)[1]).mean()


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _train_block(
    settings: MDN, design: Design, share: float, heavy_tails: bool, keys: Array, block: tuple
) -> tuple[Head, Array, Array]:
    frames, examples = jax.tree.map(lambda *leaves: jnp.stack(leaves), *block)
    train = functools.partial(_train_step, settings, design, share, heavy_tails)
    return jax.vmap(train)(keys, frames, examples)


def _train_step(
    settings: MDN,
    design: Design,
    share: float,
    heavy_tails: bool,
    key: Array,
    frame: Frame,
    examples: Examples,
) -> tuple[Head, Array, Array]:
    """One step's network, its validation loss, and that loss after each round."""
    train, validation = split(examples, share)
    batch_at = _batches(train, settings.batch_size)
    network = make_network(make_mixture(design, settings.num_components), settings.hidden)
    far_rows = jnp.max(jnp.abs(train.z), initial=0.0) > 10
    tail = HEAVY_TAIL * (design.robust & (heavy_tails | far_rows)).astype(train.z.dtype)
    start = network.init(key, [train.inputs[:, :1]])
    head = Head(start, tail, settings.hidden, settings.num_components)

    def loss(params: Any, rows: Examples) -> Array:
        return head_losses(design, head.replace(params=params), frame, rows).mean()

    def train_round(search: _Search) -> _Search:
        length = jnp.asarray(settings.num_updates)[search.round]

        def update(i: Array, state: training.Training) -> training.Training:
            gradient = jax.grad(loss)(state.params, batch_at(i))
            return training.descend(state, gradient, settings.learning_rate, i / length)

        params = jax.lax.fori_loop(0, length, update, training.start(search.params)).params
        trained = head.replace(params=params)
        losses = head_losses(design, trained, frame, validation)
        gains = jnp.minimum(search.losses - losses, 1e6)
        noise = gains.std() / np.sqrt(len(gains))
        # The linear start has fewer parameters to get wrong, so it takes a clear gain to oust it.
        first = search.round == 0
        better = (gains.mean() > jnp.where(first, 1.5 * noise, 0.0)) | (first & must_replace)
        better &= jnp.isfinite(losses.mean())
        best, losses = optax.tree.where(better, (trained, losses), (search.best, search.losses))
        go_on = better & (first | (gains.mean() > noise))
        curve = jnp.where(jnp.arange(len(search.curve)) > search.round, losses.mean(), search.curve)
        return _Search(search.round + 1, go_on, params, best, losses, curve)

    # Far rows call for heavy tails, whether or not one of them fell among the validation rows.
    must_replace = far_rows | (not design.linear_start)
    neutral = head.replace(params=network.neutral(head.params), tail=0 * tail)
    linear = linear_losses(design, frame, validation)
    curve = jnp.full(len(settings.num_updates) + 1, linear.mean())
    search = jax.lax.while_loop(
        lambda search: search.go_on & (search.round < len(settings.num_updates)),
        train_round,
        _Search(jnp.asarray(0), jnp.asarray(True), head.params, neutral, linear, curve),
    )
    return search.best, search.losses.mean(), search.curve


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


class _Search(NamedTuple):
    round: Array
    go_on: Array
    params: Any
    best: Head
    losses: Array  # of the best head, on each validation row
    curve: Array
