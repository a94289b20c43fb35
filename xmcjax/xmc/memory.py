"""A learned recurrent summary of the observations, and of where they are missing."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.xmc.covariates import Design, History, transforms
from xmcjax.xmc.networks import GRU
from xmcjax.xmc.regression import Scaler, compress, fit_scaler

_CLOCK_SIZE = 8


class Memory(struct.PyTreeNode):
    """A GRU that reads the series forwards, and one that reads it backwards if later y matter.

    `clock` is a learned vector for each step, which tells the shared networks what changes with
    time. A series longer than the clock reuses its last vector.
    """

    forward: Any
    backward: Any
    clock: Array
    observation_scaler: Scaler
    summary_scaler: Scaler
    size: int = struct.field(pytree_node=False)

    @property
    def weights(self) -> dict[str, Any]:
        """The fields that are trained."""
        return {"forward": self.forward, "backward": self.backward, "clock": self.clock}

    def inputs(self, design: Design, series: History, y: Array) -> Array:
        """What the GRUs read, `(T, features, N)`, from `y` `(T, series, N)` with NaN gaps."""

        def one_step(summary: Array, signal: Array, y: Array) -> Array:
            observed = ~jnp.isnan(y)
            level = jnp.where(observed, self.observation_scaler(y), 0.0)
            errors = transforms(design, signal if design.linear_start else level)
            values = jnp.concatenate([level, errors, self.summary_scaler(summary)])
            return jnp.concatenate([compress(values), 1 - observed.astype(y.dtype)])

        return jax.vmap(one_step)(*series, y)

    def run(self, params: Any, hidden: Array, inputs: Array, times: Array) -> Array:
        """The hidden states `(steps, size, N)` of one GRU over some steps."""
        inputs = jnp.concatenate([inputs, self.ticks(times, inputs.shape[-1])], axis=1)
        return GRU(self.size).apply(params, hidden, inputs)  # type: ignore[return-value]

    def ticks(self, times: Array, size: int) -> Array:
        ticks = self.clock[jnp.minimum(times, len(self.clock) - 1)]
        return jnp.broadcast_to(ticks[..., None], (*ticks.shape, size))

    def covariates(self, hidden: Array, inputs: Array, times: Array) -> tuple[Array, Array]:
        """The covariates at `times`, and the forward state after them."""
        forward = self.run(self.forward, hidden, inputs, times)
        parts = [forward, self.ticks(times, inputs.shape[-1])]
        if self.backward is not None:
            later = self.run(self.backward, 0 * hidden, inputs[::-1], times[::-1])[::-1]
            parts.append(jnp.concatenate([later[1:], 0 * later[:1]]))
        return jnp.concatenate(parts, axis=1), forward[-1]

    def read(self, design: Design, series: History, y: Array) -> Array:
        """Every step's covariates `(T, features, N)`."""
        start = jnp.zeros((self.size, y.shape[-1]), y.dtype)
        return self.covariates(start, self.inputs(design, series, y), jnp.arange(len(y)))[0]


def new_memory(key: Array, design: Design, series: History, y: Array, size: int) -> Memory:
    """An untrained memory, scaled for simulated series `y` `(T, series, N)` and their summaries."""

    def pooled(values: Array) -> Scaler:
        rows = jnp.moveaxis(values, 0, 1).reshape(values.shape[1], len(values) * values.shape[2])
        seen = ~jnp.isnan(rows)
        order = jnp.argsort(~seen, axis=1, stable=True)
        cycle = jnp.arange(rows.shape[1])[None] % jnp.maximum(seen.sum(axis=1, keepdims=True), 1)
        filled = jnp.take_along_axis(rows, jnp.take_along_axis(order, cycle, axis=1), axis=1)
        return fit_scaler(jnp.nan_to_num(filled), design.robust)

    clock = jnp.zeros((len(y), _CLOCK_SIZE), y.dtype)
    few = max(1, 2**14 // len(y))
    memory = Memory(
        None, None, clock, pooled(y[..., :few]), pooled(series.summaries[..., :few]), size
    )
    width = jax.eval_shape(lambda: memory.inputs(design, series, y)).shape[1] + _CLOCK_SIZE
    forward, backward = (
        GRU(size).init(k, jnp.zeros((size, 1), y.dtype), jnp.zeros((1, width, 1), y.dtype))
        for k in jax.random.split(key)
    )
    return memory.replace(forward=forward, backward=backward if design.observations_ahead else None)
