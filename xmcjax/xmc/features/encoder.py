"""A learned recurrent summary of the observations, and of where they are missing."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.learning.networks import GRU
from xmcjax.learning.regression import Scaler, compress, fit_scaler
from xmcjax.runtime.records import Record
from xmcjax.xmc.features.covariates import Design, PastCovariates, transforms

_EMBEDDING_SIZE = 8


class Encoder(Record):
    """A GRU that reads the series forwards, and one that reads it backwards if later y matter.

    `time_embedding` is a learned vector for each step, which tells the shared network what changes
    with time. A longer series reuses its last vector. With `size` 0 there is no GRU.
    """

    forward: Any
    backward: Any
    time_embedding: Array
    observation_scaler: Scaler
    summary_scaler: Scaler
    size: int = struct.field(pytree_node=False)
    num_constants: int = struct.field(pytree_node=False)  # of a path: its parameters, say

    @property
    def weights(self) -> dict[str, Any]:
        """The fields that are trained."""
        return {
            "forward": self.forward,
            "backward": self.backward,
            "time_embedding": self.time_embedding,
        }

    def initial_state(self, size: int) -> Array:
        return jnp.zeros((self.size, size), self.time_embedding.dtype)

    def inputs(self, design: Design, series: PastCovariates, y: Array, constants: Array) -> Array:
        """What the GRUs read, `(T, features, N)`, from `y` `(T, series, N)` with NaN gaps."""

        def one_step(summary: Array, signal: Array, y: Array) -> Array:
            observed = ~jnp.isnan(y)
            level = jnp.where(observed, self.observation_scaler(y), 0.0)
            errors = transforms(design, signal if design.linear_start else level)
            values = jnp.concatenate([level, errors, self.summary_scaler(summary)])
            return jnp.concatenate([compress(values), 1 - observed.astype(y.dtype), constants])

        return jax.vmap(one_step)(*series, y)

    def run(self, params: Any, hidden: Array, inputs: Array, times: Array) -> Array:
        """The hidden states `(steps, size, N)` of one GRU over some steps."""
        if not self.size:
            return inputs[:, :0]
        inputs = jnp.concatenate([inputs, self.embed(times, inputs.shape[-1])], axis=1)
        return GRU(self.size).apply(params, hidden, inputs)  # type: ignore[return-value]

    def embed(self, times: Array, size: int) -> Array:
        vectors = self.time_embedding[jnp.minimum(times, len(self.time_embedding) - 1)]
        return jnp.broadcast_to(vectors[..., None], (*vectors.shape, size))

    def covariates(self, hidden: Array, inputs: Array, times: Array) -> tuple[Array, Array]:
        """The covariates at `times`, and the forward state after them."""
        forward = self.run(self.forward, hidden, inputs, times)
        constants = inputs[:, inputs.shape[1] - self.num_constants :]
        parts = [forward, self.embed(times, inputs.shape[-1]), constants]
        if self.backward is not None:
            later = self.run(self.backward, 0 * hidden, inputs[::-1], times[::-1])[::-1]
            parts.append(jnp.concatenate([later[1:], 0 * later[:1]]))
        return jnp.concatenate(parts, axis=1), forward[-1]

    def read(self, design: Design, series: PastCovariates, y: Array, constants: Array) -> Array:
        """Every step's covariates `(T, features, N)`."""
        inputs = self.inputs(design, series, y, constants)
        return self.covariates(self.initial_state(y.shape[-1]), inputs, jnp.arange(len(y)))[0]


def new_encoder(
    key: Array,
    design: Design,
    series: PastCovariates,
    y: Array,
    constants: Array,
    *,
    size: int,
    steady: bool,
    two_way: bool,
) -> Encoder:
    """An untrained encoder, scaled for simulated series `y` `(T, series, N)` and their summaries.

    If it is `steady`, the later half of the steps share one vector, which can then serve for ever.
    """

    def pooled(values: Array) -> Scaler:
        rows = jnp.moveaxis(values, 0, 1).reshape(values.shape[1], len(values) * values.shape[2])
        seen = ~jnp.isnan(rows)
        order = jnp.argsort(~seen, axis=1, stable=True)
        cycle = jnp.arange(rows.shape[1])[None] % jnp.maximum(seen.sum(axis=1, keepdims=True), 1)
        filled = jnp.take_along_axis(rows, jnp.take_along_axis(order, cycle, axis=1), axis=1)
        return fit_scaler(jnp.nan_to_num(filled), design.robust)

    time_embedding = jnp.zeros((len(y) // 2 + 1 if steady else len(y), _EMBEDDING_SIZE), y.dtype)
    few = max(1, 2**14 // len(y))
    scalers = pooled(y[..., :few]), pooled(series.summaries[..., :few])
    encoder = Encoder(None, None, time_embedding, *scalers, size, len(constants))
    if not size:
        return encoder
    width = jax.eval_shape(lambda: encoder.inputs(design, series, y, constants)).shape[1]
    start = jnp.zeros((size, 1), y.dtype), jnp.zeros((1, width + _EMBEDDING_SIZE, 1), y.dtype)
    forward, backward = (GRU(size).init(k, *start) for k in jax.random.split(key))
    return encoder.replace(forward=forward, backward=backward if two_way else None)
