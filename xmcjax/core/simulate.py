"""Unconditional simulation of many paths."""

import functools

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from xmcjax.core.arrays import full_precision, is_concrete
from xmcjax.core.checks import check_count, check_key, check_model, model_shapes
from xmcjax.core.model import Model


def simulate(key: Array, model: Model, num_steps: int, num_paths: int = 1) -> tuple[Array, Array]:
    """Simulate independent paths; step 1 of Algorithm 2 in Moussa (2024).

    Returns states `(num_paths, num_steps, *state_shape)` and observations
    `(num_paths, num_steps, *observation_shape)`.
    """
    check_key(key)
    num_steps, num_paths = check_count("num_steps", num_steps), check_count("num_paths", num_paths)
    model = check_model(model, num_steps)
    model_shapes(model, num_steps)
    states, observations = simulate_paths(key, model, num_steps, num_paths)
    if is_concrete(states):
        check_simulated(model, states, observations)
    return states, observations


@functools.partial(jax.jit, static_argnums=(2, 3))
@full_precision
def simulate_paths(key: Array, model: Model, num_steps: int, num_paths: int) -> tuple[Array, Array]:
    """`simulate` without its checks."""
    return jax.vmap(lambda k: model.simulate_path(k, num_steps))(jax.random.split(key, num_paths))


def check_simulated(model: Model, states: ArrayLike, observations: ArrayLike) -> None:
    """Refuse simulated paths that hold NaN, or states that have overflowed."""
    x, y = (np.asarray(a).reshape(*np.shape(a)[:2], -1) for a in (states, observations))
    for what, bad in (
        ("NaN or infinite states", ~np.isfinite(x)),
        ("NaN observations", np.isnan(y)),
    ):
        if bad.any():
            bad = bad.any(axis=2)
            raise ValueError(
                f"{type(model).__name__} simulates {what} in {bad.any(axis=1).sum()} of {len(bad)} "
                f"paths, first at step {bad.any(axis=0).argmax()}. Check that its parameters are "
                "in range and that its state does not explode."
            )
