"""The shared network of a predictor or a likelihood: how it starts, and what it learns from."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.learning.regression import fit_regression
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.devices import to_host
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record
from xmcjax.xmc.approximations.network import HEAD, Network
from xmcjax.xmc.approximations.objectives import Objective
from xmcjax.xmc.approximations.shared import NetworkInputs
from xmcjax.xmc.features.covariates import context_at, jittered, summarise_and_fit
from xmcjax.xmc.features.encoder import new_encoder
from xmcjax.xmc.features.timing import Timing
from xmcjax.xmc.features.univariate import Univariate
from xmcjax.xmc.simulation.fresh import Batch, FreshPaths
from xmcjax.xmc.training.problem import Fit, Problem
from xmcjax.xmc.training.shared import make_schedule, train_shared

_SCALING_ROWS = 2**14


@dataclasses.dataclass(frozen=True)
class Architecture:
    """What a network is like, besides its estimator's `settings`."""

    objective: Objective
    settings: Any
    timing: Timing
    linear_start: bool
    steady: bool  # the later steps are alike
    two_way: bool
    flags_gaps: bool


class _Predictions(Record):
    """A `TrainingSet` whose targets are in the units of the network's linear start."""

    network: Network
    objective: Objective = struct.field(pytree_node=False)

    def examples(self, key: Array, paths: FreshPaths, size: int) -> tuple[NetworkInputs, Any]:
        univariate = self.network.univariate
        count = -(-size // (univariate.count if univariate else 1))
        drawn = _draw(self.objective, key, paths, univariate, count)
        batch, targets, rest = jax.tree.map(lambda a: a[..., :size], drawn)
        reading = self.network.read(batch.y, batch.constants)
        z = jnp.where(reading.scale > 0, (targets - reading.mean) / reading.scale, 0.0)
        return self.network.inputs(reading), (z, reading.scale, rest)

    def losses(self, outputs: dict[str, Array], targets: Any, times: Array) -> Array:
        z, scale, rest = targets
        return self._losses(outputs[HEAD], z, jnp.ones_like(scale), rest)

    def validation_losses(self, outputs: dict[str, Array], targets: Any) -> Array:
        """In the targets' own units."""
        z, scale, rest = targets
        if self.network.univariate is not None:
            scale *= self.network.univariate.scales(z.shape[2])[None, None]
        return self._losses(outputs[HEAD], z, scale, rest)

    def _losses(self, outputs: Array, *targets: Any) -> Array:
        rows = jax.tree.map(
            lambda a: jnp.moveaxis(a, 0, 1).reshape(a.shape[1], outputs[0].size), targets
        )
        losses = self.objective.losses(outputs.reshape(len(outputs), -1), *rows)
        return losses.reshape(outputs.shape[1:])


def fit_network(
    architecture: Architecture, univariate: Univariate | None, key: Array, problem: Problem
) -> Fit:
    start_key, training_key = jax.random.split(key)
    settings = architecture.settings
    make_schedule(settings, problem, architecture.two_way)  # to refuse at once what does not fit
    size = max(8, _SCALING_ROWS // problem.num_steps // (univariate.count if univariate else 1))
    if architecture.linear_start:
        size = dataclasses.replace(problem, num_paths=None).start_size()
    paths = FreshPaths(problem.model, problem.gaps)
    network = _untrained(architecture, size, start_key, paths, univariate)
    return train_network(architecture.objective, training_key, settings, problem, network)


def train_network(
    objective: Objective, key: Array, settings: Any, problem: Problem, network: Network
) -> Fit:
    """Train from the network's present weights."""
    network = jax.tree.map(to_host, network)
    shared, losses, curve, num_paths = train_shared(
        key, settings, problem, network.shared, _Predictions(network, objective)
    )
    num_fits = len(losses)
    losses = losses if problem.only_steps is None else losses[list(problem.only_steps)]
    fitted = jax.device_put(network.with_shared(shared))
    return Fit(fitted, num_paths, losses, curve, None, num_fits)


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _untrained(
    architecture: Architecture,
    size: int,
    key: Array,
    paths: FreshPaths,
    univariate: Univariate | None,
) -> Network:
    """With its scalings and its linear start."""
    path_key, encoder_key, head_key = jax.random.split(key, 3)
    objective, settings, timing = architecture.objective, architecture.settings, architecture.timing
    (x, complete, y, constants), targets, _ = _draw(objective, path_key, paths, univariate, size)
    design = timing.design
    updates, series = summarise_and_fit(design, None, complete, ~jnp.isnan(y), x)
    fit = functools.partial(fit_regression, robust=design.robust, full_covariance=False)
    if architecture.linear_start:
        steps = targets, timing.anchors(len(y))
        starts = jax.lax.map(
            lambda step: fit(step[0], jittered(design, context_at(design, series, step[1]))), steps
        )
    else:
        pooled = jnp.moveaxis(targets, 0, 1).reshape(targets.shape[1], -1)
        starts = take(fit(pooled, pooled[:0]), None)
    encoder = new_encoder(
        encoder_key, design, series, y, constants,
        size=settings.memory_size, steady=architecture.steady, two_way=architecture.two_way,
    )  # fmt: skip
    outputs = objective.initial_outputs(targets.shape[1])
    static = timing, settings.hidden, outputs, architecture.flags_gaps, settings
    network = Network(*static, univariate, updates, starts, encoder, None, objective.weighted)
    inputs = jax.eval_shape(lambda: network.inputs(network.read(y, constants)))
    return network.with_shared(network.shared.with_new_heads({HEAD: head_key}, inputs))


def _draw(
    objective: Objective, key: Array, paths: FreshPaths, univariate: Univariate | None, size: int
) -> tuple[Batch, Array, Any]:
    """Paths as a network's rows, their targets, and the rest of what the objective needs."""
    path_key, gap_key, target_key = jax.random.split(key, 3)
    batch = paths.draw(path_key, gap_key, size)
    targets, rest = objective.targets(target_key, batch.states, batch.complete)
    if univariate is None:
        return batch, targets, rest
    y, targets = univariate.observations(batch.y), univariate.targets(targets)
    return Batch(targets, y, y, univariate.constants(batch.constants)), targets, rest
