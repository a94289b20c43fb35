"""The networks, on arrays laid out as `(features, rows)`."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.learning.regression import apply_blocks
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.noise import fold_in, uniform

_WEIGHTS = nn.initializers.variance_scaling(1.0, "fan_in", "uniform", in_axis=-1, out_axis=-2)
_BIAS_RANGE, _OUTPUT_GAIN = 1.0, 0.05


class Affine(nn.Module):
    """A dense layer whose input comes in blocks (see `apply_blocks`)."""

    size: int
    gain: float = 1.0
    bias_range: float = 0.0

    @nn.compact
    def __call__(self, *blocks: Array) -> Array:
        dtype, inputs = float_dtype(), sum(len(block) for block in blocks)
        weights = self.param(
            "weights", lambda k: self.gain * _WEIGHTS(k, (self.size, inputs), dtype)
        )
        bias = self.param(
            "bias", lambda k: self.bias_range * jax.random.uniform(k, (self.size,), dtype, -1, 1)
        )
        return apply_blocks(weights, blocks) + bias[:, None]


class Perceptron(nn.Module):
    """Hidden layers and a linear output that starts near `start`."""

    hidden: tuple[int, ...]
    start: tuple[float, ...]

    @nn.compact
    def __call__(self, blocks: Sequence[Array]) -> Array:
        # Saved files hold the layers' names, so they must not follow the class's.
        for i, size in enumerate(self.hidden):
            blocks = [activation(Affine(size, bias_range=_BIAS_RANGE, name=f"Affine_{i}")(*blocks))]
        outputs = Affine(len(self.start), gain=_OUTPUT_GAIN, name="output")(*blocks)
        return outputs + jnp.asarray(self.start, outputs.dtype)[:, None]

    @nn.nowrap
    def initial(self, key: Array, num_inputs: int) -> Any:
        """Parameters like those of `init`, whose generators take far more kernels."""
        names = [*(f"Affine_{i}" for i in range(len(self.hidden))), "output"]
        sizes, layers = (num_inputs, *self.hidden, len(self.start)), {}
        for i, name in enumerate(names):
            u = 2 * uniform(fold_in(key, i), (sizes[i + 1], sizes[i] + 1)) - 1
            gain, bias_range = (_OUTPUT_GAIN, 0.0) if name == "output" else (1.0, _BIAS_RANGE)
            weights = gain * (3 / sizes[i]) ** 0.5 * u[:, 1:]
            layers[name] = {"weights": weights, "bias": bias_range * u[:, 0]}
        return {"params": layers}

    @nn.nowrap
    def neutral(self, params: Any) -> Any:
        """Parameters of the same shapes for which every output is 0."""
        zeros = jax.tree.map(jnp.zeros_like, params)
        output = zeros["params"]["output"]
        output["bias"] -= jnp.asarray(self.start, output["bias"].dtype)
        return zeros


class GRU(nn.Module):
    """A gated recurrent unit (Cho et al., 2014) over inputs `(T, features, rows)`."""

    size: int

    @nn.compact
    def __call__(self, hidden: Array, inputs: Array) -> Array:
        size = self.size
        weights = self.param("inputs", _WEIGHTS, (3 * size, inputs.shape[1]), inputs.dtype)
        recurrent = self.param("recurrent", _WEIGHTS, (3 * size, size), inputs.dtype)
        # The units start with memories from one step to about thirty.
        start = jnp.zeros(3 * size, inputs.dtype).at[:size].set(jnp.linspace(-1, 3.5, size))
        bias = self.param("bias", lambda _: start)

        def step(hidden: Array, value: Array) -> tuple[Array, Array]:
            own, new = (
                jnp.split(recurrent @ hidden, 3),
                jnp.split(weights @ value + bias[:, None], 3),
            )
            keep, reset = sigmoid(own[0] + new[0]), sigmoid(own[1] + new[1])
            hidden = keep * hidden + (1 - keep) * jnp.tanh(reset * own[2] + new[2])
            return hidden, hidden

        return jax.lax.scan(step, hidden, inputs)[1]


def sigmoid(values: Array) -> Array:
    """By tanh, which XLA evaluates without an exponential."""
    return 0.5 + 0.5 * jnp.tanh(0.5 * values)


def activation(values: Array) -> Array:
    return values * sigmoid(2 * values)
