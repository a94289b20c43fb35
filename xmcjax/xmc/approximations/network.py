"""The shared network as a prediction function: on a window of y, and a GRU's summary if any."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from xmcjax.learning.networks import Perceptron
from xmcjax.learning.regression import Regression
from xmcjax.runtime import devices
from xmcjax.runtime.pytrees import take
from xmcjax.runtime.records import Record
from xmcjax.xmc.approximations.shared import NetworkInputs, SharedNetwork
from xmcjax.xmc.features.covariates import (
    Design,
    PastCovariates,
    Update,
    context_at,
    steps_at,
    summarise,
)
from xmcjax.xmc.features.encoder import Encoder
from xmcjax.xmc.features.timing import Timing, push
from xmcjax.xmc.features.univariate import Univariate

HEAD = "head"


class Reading(NamedTuple):
    """What the networks get at each step, `(T, ·, N)`, and the linear start `(T, targets, ·)`."""

    newest: Array  # the features of the latest observation, and the constants
    window: Array  # of the observations around it, in brief
    mean: Array
    scale: Array


class Stream(NamedTuple):
    """All that a network keeps between two observations."""

    tail: PastCovariates
    briefs: Array
    newest: Array  # the features that the GRU has still to read
    hidden: Array


class Network(Record):
    """Its outputs describe the targets in the units of `starts`: one a step, or one for all."""

    timing: Timing = struct.field(pytree_node=False)
    hidden: tuple[int, ...] = struct.field(pytree_node=False)
    initial_outputs: tuple[float, ...] = struct.field(pytree_node=False)
    flags_gaps: bool = struct.field(pytree_node=False)
    settings: Any = struct.field(pytree_node=False)
    univariate: Univariate | None
    updates: Update | None
    starts: Regression
    encoder: Encoder
    head: Any
    weighted: bool = struct.field(pytree_node=False, default=False)  # see `Points`

    traceable = True

    @property
    def design(self) -> Design:
        return self.timing.design

    @property
    def num_fitted(self) -> int:
        return self.timing.num_steps

    @property
    def shared(self) -> SharedNetwork:
        perceptron = Perceptron(self.hidden, self.initial_outputs)
        return SharedNetwork(self.encoder, {HEAD: self.head}, perceptron)

    def with_shared(self, shared: SharedNetwork) -> "Network":
        return self.replace(encoder=shared.encoder, head=shared.heads[HEAD])

    def block_size(self, length: int) -> int:
        """Series whose hidden layers stay in a CPU's cache, or that fill an accelerator."""
        rows = (2**15 if self.encoder.size else 2**12) if devices.on_cpu() else 2**22
        return max(1, rows // (length * (self.univariate.count if self.univariate else 1)))

    def rows(self, y: Array, constants: Array) -> tuple[Array, Array]:
        """Series and their constants as the network's rows."""
        if self.univariate is None:
            return y, constants
        return self.univariate.observations(y), self.univariate.constants(constants)

    def read(self, y: Array, constants: Array) -> Reading:
        """For the rows of series `(T, series, N)`."""
        timing, design, length = self.timing, self.design, len(y)
        series = summarise(design, timing.updates(self.updates, length), y, ~jnp.isnan(y))
        features = self.encoder.inputs(design, series, y, constants[:0])
        fixed = jnp.broadcast_to(constants[None], (length, *constants.shape))
        briefs = self._brief(features)
        window = [_shifted(briefs, offset - timing.horizon) for offset in self._offsets]
        starts = take(self.starts, np.minimum(timing.steps(length), len(self.starts.mix) - 1))
        anchors = timing.anchors(length)
        return Reading(
            jnp.concatenate([_shifted(features, -timing.horizon), fixed], axis=1),
            jnp.concatenate([briefs[:, :0], *window], axis=1),
            *jax.vmap(lambda start, anchor: self._start(start, series, anchor))(starts, anchors),
        )

    def inputs(self, reading: Reading) -> NetworkInputs:
        own = reading.newest[:, : reading.newest.shape[1] - self.encoder.num_constants]
        return NetworkInputs(reading.newest, {HEAD: jnp.concatenate([own, reading.window], axis=1)})

    def outputs(self, hidden: Array, reading: Reading, times: Array) -> tuple[Array, Array]:
        """The outputs `(·, T, N)` at `times`, and the GRU's state after them."""
        outputs, hidden = self.shared.outputs(hidden, self.inputs(reading), times)
        return outputs[HEAD], hidden

    def run(self, y: Array, constants: Array) -> tuple[Array, Reading]:
        y, constants = self.rows(y, constants)
        reading, hidden = self.read(y, constants), self.encoder.initial_state(y.shape[2])
        return self.outputs(hidden, reading, jnp.arange(len(y)))[0], reading

    def estimate(self, y: Array, constants: Array) -> Array:
        """`(T, levels, targets, N)` for series `(T, series, N)`."""
        return self._restore(*self.run(y, constants))

    def start(self, constants: Array) -> Stream:
        if self.univariate is not None:
            constants = self.univariate.constants(constants)
        design, tail = self.design, self.timing.empty_tail(constants)
        shape = jax.eval_shape(
            lambda: self.encoder.inputs(design, tail, tail.signals, constants[:0])
        )
        blank = jnp.zeros(shape.shape, shape.dtype)
        hidden = self.encoder.initial_state(constants.shape[1])
        if horizon := self.timing.horizon:  # the steps that are forecast from nothing
            first = jnp.concatenate([blank[0], constants])
            inputs = jnp.broadcast_to(first[None], (horizon, *first.shape))
            hidden = self.encoder.covariates(hidden, inputs, jnp.arange(horizon))[1]
        return Stream(tail, 0 * self._brief(blank), blank[: design.observations_ahead + 1], hidden)

    def update(self, stream: Stream, t: Array, y: Array, constants: Array) -> tuple[Stream, Array]:
        timing, design, step = self.timing, self.design, self.timing.emitted(t)
        y, constants = self.rows(y[None], constants)
        tail = timing.extend(self.updates, stream.tail, t, y[0])
        features = self.encoder.inputs(design, take(tail, slice(-1, None)), y, constants[:0])
        briefs, newest = (
            push(stream.briefs, self._brief(features)[0]),
            push(stream.newest, features[0]),
        )
        anchor = len(briefs) - 1 - design.observations_ahead
        start = take(self.starts, jnp.clip(step, 0, min(timing.pivot, len(self.starts.mix) - 1)))
        window = steps_at(briefs, anchor + jnp.asarray(self._offsets, int))
        reading = Reading(
            jnp.concatenate([newest[0], constants]),
            window.reshape(len(window) * window.shape[1], window.shape[2]),
            *self._start(start, tail, jnp.asarray(anchor)),
        )
        reading = take(reading, None)
        outputs, hidden = self.outputs(stream.hidden, reading, jnp.maximum(step, 0)[None])
        hidden = jnp.where(step >= 0, hidden, stream.hidden)
        return Stream(tail, briefs, newest, hidden), self._restore(outputs, reading)[0]

    @property
    def _offsets(self) -> list[int]:
        design = self.design
        return [i for i in range(1 - design.window, design.observations_ahead + 1) if i]

    def _brief(self, features: Array) -> Array:
        """Of `Encoder.inputs`: the levels, the forecast errors if any, and what is observed."""
        size = self.design.num_series
        parts = [features[:, : size * (1 + self.design.linear_start)]]
        return jnp.concatenate(parts + [1 - features[:, -size:]] * self.flags_gaps, axis=1)

    def _start(
        self, start: Regression, series: PastCovariates, anchor: Array
    ) -> tuple[Array, Array]:
        context = context_at(self.design, series, anchor)[: len(start.centre)]
        mean = jnp.broadcast_to(start.mean(context), (len(start.mix), context.shape[1]))
        return mean, jnp.broadcast_to(jnp.diagonal(start.mix)[:, None], mean.shape)

    def _restore(self, outputs: Array, reading: Reading) -> Array:
        outputs = outputs[: len(outputs) // (1 + self.weighted)]
        z = jnp.moveaxis(outputs.reshape(-1, reading.mean.shape[1], *outputs.shape[1:]), 2, 0)
        estimates = reading.mean[:, None] + reading.scale[:, None] * z
        return estimates if self.univariate is None else self.univariate.restore(estimates)


def _shifted(values: Array, offset: int) -> Array:
    """`values[t + offset]`, with zeros outside."""
    offset = int(np.clip(offset, -len(values), len(values)))
    padding = [(-offset, offset, 0), (0, 0, 0), (0, 0, 0)]
    return jax.lax.pad(values, jnp.zeros((), values.dtype), padding)
