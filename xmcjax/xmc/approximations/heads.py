"""The law of a state in its linear start's coordinates: a normal, or a mixture from a head.

A head is a network (here), a mixture of experts or a forest. One that `has_density` gives a
mixture's `outputs`; any other can only `draw`.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from flax import struct
from jax import Array

from xmcjax.learning.mixture import Mixture
from xmcjax.learning.networks import Perceptron
from xmcjax.runtime.records import Record
from xmcjax.xmc.features.covariates import Design
from xmcjax.xmc.features.linear_start import Examples, LinearStart


class Head(Record):
    """A network that gives a mixture's parameters, with the warp of its tails."""

    params: Any
    tail: Array
    hidden: tuple[int, ...] = struct.field(pytree_node=False)
    num_components: int = struct.field(pytree_node=False)

    has_density: ClassVar[bool] = True

    def outputs(self, mixture: Mixture, inputs: Sequence[Array], base_logits: Array) -> Array:
        """Its logits of the levels add to `base_logits`, so it does not read them."""
        return make_network(mixture, self.hidden).apply(self.params, inputs)  # type: ignore[return-value]


def make_mixture(design: Design, num_components: int) -> Mixture:
    return Mixture(num_components, len(design.coding.numeric), design.coding.level_counts)


def make_network(mixture: Mixture, hidden: tuple[int, ...]) -> Perceptron:
    return Perceptron(hidden, tuple(mixture.initial_outputs().tolist()))


def mixture_losses(
    mixture: Mixture, tail: Array, outputs: Array, start: LinearStart, examples: Examples
) -> Array:
    """Each row's negative log density."""
    law = start.target.free, start.level_logits, tail
    return -mixture.log_prob(outputs, examples.z, examples.levels, *law) - examples.log_jacobian


def linear_losses(design: Design, start: LinearStart, examples: Examples) -> Array:
    """Those under the linear start alone."""
    mixture, zero = make_mixture(design, 1), jnp.zeros((), examples.z.dtype)
    return mixture_losses(mixture, zero, jnp.full((mixture.size, 1), zero), start, examples)


def head_losses(design: Design, head: Head, start: LinearStart, examples: Examples) -> Array:
    """Those under a network."""
    mixture = make_mixture(design, head.num_components)
    outputs = head.outputs(mixture, [examples.inputs], start.level_logits)
    return mixture_losses(mixture, head.tail, outputs, start, examples)
