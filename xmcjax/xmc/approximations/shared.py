"""The network that all steps share: an encoder of the series, and perceptrons on what it gives.

A sampler has two such heads, and a predictor or a likelihood has one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.learning.networks import Perceptron
from xmcjax.runtime.records import Record
from xmcjax.xmc.features.encoder import Encoder

FILTER = "filter"  # a head of this name is shown nothing of later observations


class NetworkInputs(NamedTuple):
    """What the encoder reads, and what each head reads beside its output; all `(T, ·, N)`."""

    encoder: Array
    heads: dict[str, Array]


class SharedNetwork(Record):
    """`heads` holds each head's parameters for the one `perceptron`."""

    encoder: Encoder
    heads: dict[str, Any]
    perceptron: Perceptron = struct.field(pytree_node=False)

    @property
    def weights(self) -> dict[str, Any]:
        """All that is trained."""
        return {"encoder": self.encoder.weights, "heads": self.heads}

    def with_weights(self, weights: dict[str, Any]) -> "SharedNetwork":
        encoder = self.encoder.replace(**weights["encoder"])
        return self.replace(encoder=encoder, heads=weights["heads"])

    def with_new_heads(self, keys: dict[str, Array], inputs: NetworkInputs) -> "SharedNetwork":
        """Untrained heads, for inputs of these shapes."""
        steps, _, size = inputs.encoder.shape
        arguments = self.encoder.initial_state(size), inputs.encoder, jnp.arange(steps)
        width = jax.eval_shape(self.encoder.covariates, *arguments)[0].shape[1]
        heads = {
            name: self.perceptron.init(key, [jnp.zeros((width + inputs.heads[name].shape[1], 1))])
            for name, key in keys.items()
        }
        return self.replace(heads=heads)

    def outputs(
        self, hidden: Array, inputs: NetworkInputs, times: Array
    ) -> tuple[dict[str, Array], Array]:
        """Each head's outputs `(·, steps, N)` at `times`, and the encoder's state after them."""
        encoded, hidden = self.encoder.covariates(hidden, inputs.encoder, times)

        def apply(name: str) -> Array:
            seen = encoded
            if name == FILTER and self.encoder.backward is not None:
                seen = encoded.at[:, -self.encoder.size :].set(0.0)
            # With the features first, each layer is one matrix product over all steps and paths.
            rows = jnp.moveaxis(jnp.concatenate([seen, inputs.heads[name]], axis=1), 0, 1)
            outputs: Any = self.perceptron.apply(self.heads[name], [rows.reshape(len(rows), -1)])
            return outputs.reshape(-1, *rows.shape[1:])

        return {name: apply(name) for name in self.heads}, hidden
