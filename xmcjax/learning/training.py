"""Gradient training with early stopping, for many small networks at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array


class Training(NamedTuple):
    """Parameters, and the optimiser's memory of their gradients."""

    params: Any
    moments: Any


ADAM = optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.99))
# Like ADAM it gives a direction, which `descend` scales. At a third of this length it learns less.
MUON = optax.chain(optax.clip_by_global_norm(2.0), optax.contrib.muon(-3.0, consistent_rms=0.2))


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
    direction, moments = optimiser.update(gradient, training.moments, training.params)
    rate = peak_rate * jnp.minimum(0.05 + 30 * done, 1 - done)
    return Training(optax.tree.add_scale(training.params, -rate, direction), moments)
