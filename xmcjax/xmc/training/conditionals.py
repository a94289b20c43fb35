"""The shared network of a sampler: how it starts, and what it learns from.

One head learns the backward conditionals. Another learns the filtering density at every step. It
serves the last step, where each path starts, and teaches the GRU what to remember, of which the
backward conditionals give only a faint signal.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.learning.mixture import Mixture
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.pytrees import stack, take
from xmcjax.runtime.records import Record
from xmcjax.xmc import defaults
from xmcjax.xmc.approximations.conditionals import Conditionals
from xmcjax.xmc.approximations.heads import Head, make_mixture, make_network, mixture_losses
from xmcjax.xmc.approximations.shared import FILTER, NetworkInputs, SharedNetwork
from xmcjax.xmc.features.covariates import Design, PastCovariates, Update, summarise
from xmcjax.xmc.features.encoder import Encoder, new_encoder
from xmcjax.xmc.features.linear_start import Examples, LinearStart, Rows, express, fit_linear_start
from xmcjax.xmc.features.stability import stabilised
from xmcjax.xmc.simulation.fresh import Batch, FreshPaths
from xmcjax.xmc.simulation.stored import stored_rows
from xmcjax.xmc.training.problem import Fit, Problem
from xmcjax.xmc.training.shared import make_schedule, train_shared

_BACKWARD = "backward"
_HEADS = _BACKWARD, FILTER  # in the order in which `Conditionals` stacks them
_SCALING_PATHS = 128
_START_SHARE = 0.1  # of the progress bar


class _Densities(Record):
    """A `TrainingSet` whose targets are states, in the coordinates of each head's linear start."""

    updates: Update | None
    starts: dict[str, LinearStart]
    tail: Array
    encoder: Encoder | None
    design: Design = struct.field(pytree_node=False)
    mixture: Mixture = struct.field(pytree_node=False)

    def draw(self, key: Array, paths: FreshPaths, size: int) -> tuple[Batch, PastCovariates]:
        path_key, gap_key = jax.random.split(key)
        batch = paths.draw(path_key, gap_key, size)
        return batch, summarise(self.design, self.updates, batch.complete, ~jnp.isnan(batch.y))

    def examples(self, key: Array, paths: FreshPaths, size: int) -> tuple[NetworkInputs, Any]:
        assert self.encoder is not None
        path_key, spread_key = jax.random.split(key)
        design, (batch, series) = self.design, self.draw(path_key, paths, size)

        def one_step(t: Array, starts: dict[str, LinearStart]) -> dict[str, Examples]:
            rows = _for_heads(stored_rows(design, series, batch.states, t), design)
            key = jax.random.fold_in(spread_key, t)
            return {name: express(key, design, starts[name], rows[name]) for name in _HEADS}

        examples = jax.vmap(one_step)(jnp.arange(len(batch.y)), self.starts)
        inputs = NetworkInputs(
            self.encoder.inputs(design, series, batch.y, batch.constants),
            {name: part.inputs for name, part in examples.items()},
        )
        return inputs, {name: part._replace(inputs=None) for name, part in examples.items()}  # type: ignore[arg-type]

    def losses(self, outputs: dict[str, Array], targets: Any, times: Array) -> Array:
        backward, filtering = (self._losses(name, outputs, targets, times) for name in _HEADS)
        has_next = times < len(self.starts[FILTER].level_logits) - 1
        return jnp.where(has_next[:, None], backward, 0.0) + filtering

    def validation_losses(self, outputs: dict[str, Array], targets: Any) -> Array:
        times = jnp.arange(outputs[FILTER].shape[1])
        backward, filtering = (self._losses(name, outputs, targets, times) for name in _HEADS)
        return jnp.concatenate([backward[:-1], filtering[-1:]])

    def _losses(self, name: str, outputs: dict[str, Array], targets: Any, times: Array) -> Array:
        examples = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), targets[name])
        time_axes = 1, 0, jax.tree.map(lambda a: a.ndim - 2, examples)
        one_step = functools.partial(mixture_losses, self.mixture, self.tail)
        return jax.vmap(one_step, time_axes)(
            outputs[name], take(self.starts[name], times), examples
        )


def fit_shared_conditionals(key: Array, settings: Any, problem: Problem) -> Fit:
    """For the `settings` of `Recurrent`, with none left open."""
    linear_key, network_key, training_key = jax.random.split(key, 3)
    short, design = problem.shortened(), problem.design
    make_schedule(settings, short, design.observations_ahead > 0)  # refuses what does not fit
    updates, starts = _fit_linear_starts(linear_key, short)
    if steady := short.num_steps < problem.num_steps:
        updates = stabilised(design, updates)
    tail = jnp.asarray(defaults.HEAVY_TAIL * problem.heavy_tails, float_dtype())
    mixture = make_mixture(design, settings.num_components)
    densities = _Densities(updates, starts, tail, None, design, mixture)
    paths = FreshPaths(problem.model, short.gaps)
    network = _untrained(settings, steady, network_key, densities, paths)
    densities = densities.replace(encoder=network.encoder)
    return _train(training_key, settings, problem.share(1 - _START_SHARE), network, densities)


def retrain(key: Array, settings: Any, problem: Problem, fitted: Conditionals) -> Fit:
    """Go on training a fit for any parameters, on the problem's paths."""
    assert fitted.encoder is not None and fitted.filter_starts is not None
    heads, mixture = fitted.heads, make_mixture(fitted.design, fitted.heads.num_components)
    params = {name: take(heads.params, i) for i, name in enumerate(_HEADS)}
    network = SharedNetwork(fitted.encoder, params, make_network(mixture, heads.hidden))
    updates = take(fitted.updates, slice(problem.shortened().num_steps))
    starts = {_BACKWARD: fitted.starts, FILTER: fitted.filter_starts}
    densities = _Densities(updates, starts, heads.tail[0], fitted.encoder, fitted.design, mixture)
    return _train(key, settings, problem, network, densities)


def _train(
    key: Array, settings: Any, problem: Problem, network: SharedNetwork, densities: _Densities
) -> Fit:
    network, losses, curve, num_paths = train_shared(key, settings, problem, network, densities)
    densities = jax.tree.map(np.asarray, densities)
    # Beyond the fitted steps, the last one that has a next state serves again.
    fitted, times = len(losses), np.arange(problem.num_steps)
    last = times == times[-1]
    index = np.where(last, fitted - 1, np.minimum(times, fitted - 2))
    shape = network.perceptron.hidden, densities.mixture.num_components
    backward, filtering = (densities.starts[name] for name in _HEADS)
    amortised = network.encoder.num_constants > 0
    conditionals = Conditionals(
        problem.design,
        take(densities.updates, np.minimum(times, fitted - 1)),
        jax.tree.map(lambda b, f: np.concatenate([b[:-1], f[-1:]]), backward, filtering),
        jnp.asarray(index),
        stack([Head(network.heads[name], densities.tail, *shape) for name in _HEADS]),
        jnp.asarray(last.astype(int)),
        network.encoder,
        filter_starts=filtering if amortised else None,
        settings=settings if amortised else None,
    )
    steady = fitted - 2 if fitted < problem.num_steps else None
    losses = losses[index if problem.only_steps is None else index[list(problem.only_steps)]]
    return Fit(jax.device_put(conditionals), num_paths, losses, curve, steady, fitted)


def _fit_linear_starts(key: Array, problem: Problem) -> tuple[Update | None, dict]:
    source_key, start_key = jax.random.split(key)
    size, steps = problem.start_size(), []
    problem = dataclasses.replace(problem, only_steps=None)
    source, blocks = problem.source(source_key, size), problem.blocks(size)
    fit = functools.partial(_start_block, problem.design, start_key)
    for starts in blocks.map(range(problem.num_steps), lambda t: (t, source.rows(t)), fit):
        steps.append(starts)
        problem.advance(_START_SHARE / problem.num_steps)
    backward, filtering = stack(steps)
    # One scaling for all steps lets the shared network see levels, not only departures.
    scalers = jax.tree.map(
        lambda a: jnp.broadcast_to(
            np.median(a[len(a) // 2 - 1 :][: max(len(a) // 2, 1)], axis=0), a.shape
        ),
        {"context": backward.context, "future": backward.future},
    )
    return source.updates(), {
        _BACKWARD: backward.replace(**scalers),
        FILTER: filtering.replace(context=scalers["context"]),
    }


@functools.partial(jax.jit, static_argnums=0)
def _start_block(design: Design, key: Array, block: tuple[Array, Rows]) -> tuple[LinearStart, ...]:
    def one_step(step: tuple[Array, Rows]) -> tuple[LinearStart, ...]:
        step_key, rows = jax.random.fold_in(key, step[0]), _for_heads(step[1], design)
        both = jax.tree.map(lambda *a: jnp.stack(a), *(rows[name] for name in _HEADS))
        starts = jax.lax.map(lambda own: fit_linear_start(step_key, design, own)[0], both)
        return take(starts, 0), take(starts, 1)

    return jax.lax.map(one_step, block)


@functools.partial(jax.jit, static_argnums=1)
def _for_heads(rows: Rows, design: Design) -> dict[str, Rows]:
    """The filter's rows have nothing of later steps."""
    ahead = design.observations_ahead * design.num_series
    context = rows.context.at[len(rows.context) - ahead :].set(0.0)
    past = Rows(context, jnp.zeros_like(rows.future), rows.state, jnp.zeros_like(rows.has_next))
    return {_BACKWARD: rows, FILTER: past}


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _untrained(
    settings: Any, steady: bool, key: Array, densities: _Densities, paths: FreshPaths
) -> SharedNetwork:
    path_key, encoder_key, *head_keys = jax.random.split(key, 4)
    design, (batch, series) = densities.design, densities.draw(path_key, paths, _SCALING_PATHS)
    encoder = new_encoder(
        encoder_key, design, series, batch.y, batch.constants,
        size=settings.memory_size, steady=steady, two_way=design.observations_ahead > 0,
    )  # fmt: skip
    inputs = jax.eval_shape(lambda: densities.replace(encoder=encoder).examples(key, paths, 1)[0])
    network = SharedNetwork(encoder, {}, make_network(densities.mixture, settings.hidden))
    return network.with_new_heads(dict(zip(_HEADS, head_keys, strict=True)), inputs)
