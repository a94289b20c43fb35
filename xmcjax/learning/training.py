"""Gradient training with early stopping, for many small networks at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from xmcjax.learning.preconditioning import scale_by_soap


class Training(NamedTuple):
    """Parameters, and the optimiser's memory of their gradients."""

    params: Any
    moments: Any


ADAM = optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.99))
SOAP = optax.chain(optax.clip_by_global_norm(2.0), scale_by_soap())


def start(optimiser: optax.GradientTransformation, params: Any) -> Training:
    return Training(params, optimiser.init(params))


def descend(
    optimiser: optax.GradientTransformation,
    training: Training,
    gradient: Any,
    peak_rate: float | Array,
    done: Array,
) -> Training:
    """One update, when a share `done` of the run lies behind.

    The rate warms up and then falls to zero, which averages out the noise of the last batches.
    """
    gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0.0), gradient)
    direction, moments = optimiser.update(gradient, training.moments)
    rate = peak_rate * jnp.minimum(0.05 + 30 * done, 1 - done)
    return Training(optax.tree.add_scale(training.params, -rate, direction), moments)
