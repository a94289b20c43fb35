"""A model's densities, for the methods that need them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.laws import has_density, has_marginals, log_density, observed_log_density
from xmcjax.core.model import (
    LEARNED,
    Model,
    StateSpaceModel,
    initial_law,
    observation_law,
    sees_y,
    transition_law,
)
from xmcjax.core.shapes import inspect_laws
from xmcjax.runtime.arrays import full_precision, is_concrete

ALL_LAWS = ("initial", "transition", "observation")


def require_markov(model: Model, method: str, more: str = "") -> StateSpaceModel:
    """Return the model if it is written as three laws; else say that `method` needs them."""
    if not isinstance(model, StateSpaceModel):
        raise UnsupportedModelError(
            f"{method} needs a Markov state{more}, and {type(model).__name__} only simulates whole "
            "paths. Write it as an xj.StateSpaceModel."
        )
    return model


def laws_without_density(model: StateSpaceModel, num_steps: int) -> frozenset[str]:
    """The names of the laws that can only be simulated."""
    return inspect_laws(_kinds_of_law, model, num_steps)[0]


def laws_lacking(model: StateSpaceModel, y: Array | np.ndarray) -> frozenset[str]:
    """The names of the laws that have no density for this series."""
    unseen = () if unseen_step(model, y) is None else ("transition",)
    return laws_without_density(model, len(y)).union(unseen)


def unseen_step(model: StateSpaceModel, y: Array | np.ndarray) -> int | None:
    """The first gap of y that the transition sees, and over which its law is then a mixture."""
    learned = getattr(model, LEARNED, {"densities": ()})["densities"]
    if not sees_y(model) or "transition" in learned or not is_concrete(y):
        return None
    gaps = np.flatnonzero(np.isnan(y).reshape(len(y), -1)[:-1].any(axis=1))
    return int(gaps[0]) if gaps.size else None


def require_densities(
    model: Model, y: Array | np.ndarray, method: str, laws: tuple[str, ...] = ALL_LAWS
) -> StateSpaceModel:
    """Return the model if these of its laws have densities; else say what `method` misses."""
    name, model = type(model).__name__, require_markov(model, method, " with densities")
    implicit, marginals = inspect_laws(_kinds_of_law, model, len(y))
    if lacking := [law for law in laws if law in implicit]:
        raise UnsupportedModelError(
            f"{method} needs the density of {name}.{lacking[0]}, which is xj.Implicit. Return a "
            "distrax or NumPyro distribution there, or learn one with xj.learn_densities."
        )
    if "transition" in laws and (step := unseen_step(model, y)) is not None:
        raise UnsupportedModelError(
            f"{method} needs the density of {name}.transition, which sees y, and has none at step "
            f"{step}, where y is missing. Learn one with xj.learn_densities."
        )
    if "observation" in laws and not marginals and is_concrete(y):
        missing = np.isnan(y).reshape(len(y), -1)
        if (partly := missing.any(axis=1) & ~missing.all(axis=1)).any():
            raise UnsupportedModelError(
                f"y is partly missing at step {partly.argmax()}, and {method} knows no marginal "
                f"density of {name}.observation. Mark the whole row as missing."
            )
    return model


@jax.jit
@full_precision
def joint_log_density(model: StateSpaceModel, states: Array, y: Array) -> Array:
    """log p(x, y) of each path in `states` `(D, T, *state_shape)`, over the observed values."""
    times = jnp.arange(len(y))

    def move(x: Array, following: Array, t: Array) -> Array:
        return log_density(transition_law(model, x, t, y[t]), following)

    def one_path(x: Array) -> Array:
        total = log_density(initial_law(model), x[0]) + observations_log_density(model, x, y)
        return total + jax.vmap(move)(x[:-1], x[1:], times[:-1]).sum() if len(y) > 1 else total

    # Batches bound the memory of densities that build a matrix for each draw and step.
    return jax.lax.map(one_path, states, batch_size=max(1, 2**21 // states[0].size))


@jax.jit
@full_precision
def observations_log_density(model: StateSpaceModel, path: Array, y: Array) -> Array:
    """log p(y | x) of one path."""

    def observe(x: Array, value: Array, t: Array) -> Array:
        return observed_log_density(observation_law(model, x, t), value)

    return jax.vmap(observe)(path, y, jnp.arange(len(y))).sum()


def _kinds_of_law(model: StateSpaceModel, x: Array) -> tuple[frozenset[str], bool]:
    """The names of the implicit laws, and whether the observation's marginals are known."""
    t = jnp.asarray(0)
    laws = initial_law(model), transition_law(model, x, t, None), observation_law(model, x, t)
    implicit = (name for name, law in zip(ALL_LAWS, laws, strict=True) if not has_density(law))
    return frozenset(implicit), has_marginals(laws[2])
