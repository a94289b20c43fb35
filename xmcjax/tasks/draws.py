"""Equally weighted draws of the states, from a method or a posterior, and what is done to each."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from xmcjax.core.model import Model, StateSpaceModel, TimeVarying
from xmcjax.core.paths import flattened
from xmcjax.core.simulate import check_simulated
from xmcjax.methods.kalman.forms import is_linear
from xmcjax.methods.resampling import systematic
from xmcjax.methods.spdk.method import SPDK
from xmcjax.parameters.panel import Stack, each_paths
from xmcjax.runtime.arrays import full_precision, is_concrete, same_values
from xmcjax.tasks.smoothing import smooth

_LEAST_WEIGHTED = 4000  # draws, among which resampling chooses
_MOST_AT_ONCE = 2000


class Draws(NamedTuple):
    """The fields that differ between draws, and the states that go with them, if any are known."""

    params: dict[str, Any]
    states: Array | None
    approximate: bool


def smoothed(key: Array, model: Model, y: Any, method: Any, count: int) -> Draws:
    """Paths for the user's own model and series, which a fitted sampler matches to its own."""
    key, choice_key = jax.random.split(key)
    size = max(count, _LEAST_WEIGHTED) if isinstance(method, SPDK) else count
    paths = flattened(smooth(key, model, y, num_draws=size, method=method))
    if paths.log_weights is None:
        return Draws({}, paths.states, paths.approximate)
    return Draws(
        {}, resampled(choice_key, paths.states, paths.log_weights, count), paths.approximate
    )


@functools.partial(jax.jit, static_argnums=3)
def resampled(key: Array, values: Array, log_weights: Array, count: int) -> Array:
    """In random order, so that any part of them is a fair sample."""
    key, order_key = jax.random.split(key)
    return values[jax.random.permutation(order_key, systematic(key, log_weights, count))]


def of_posterior(
    key: Array, posterior: Any, method: Any, model: Model, y: Array, count: int
) -> Draws:
    """Of which none comes twice before all have come.

    The posterior's paths are left out unless they were drawn for this very series and model.
    """
    if not all(hasattr(posterior, name) for name in ("params", "paths", "path_index")):
        raise TypeError(
            f"posterior must come from xj.sample_posterior; got {type(posterior).__name__}."
        )
    if method is not None:
        raise ValueError("A posterior brings its own paths, so method= would go unused. Drop it.")
    if unknown := [name for name in posterior.params if name not in vars(model)]:
        raise ValueError(
            f"The posterior has draws of {unknown[0]}, which is no field of "
            f"{type(model).__name__}. Pass the model that it was drawn for."
        )
    paths = _paths_for(posterior, model, y)
    usable, size = paths is not None, len(next(iter(posterior.params.values())))
    index = np.asarray(posterior.path_index) if usable else np.arange(size)
    chosen = np.asarray(jax.random.permutation(key, len(index)))[np.arange(count) % len(index)]
    params = {name: np.asarray(a)[index[chosen]] for name, a in posterior.params.items()}
    return Draws(params, paths and flattened(paths).states[chosen], posterior.approximate)


def without_failures(name: str, states: Array, observations: Array) -> tuple[Array, Array]:
    """Refuse many draws that are NaN or overflowed; put sound ones in the place of a few."""
    if not is_concrete(states, observations):
        return states, observations
    failed = check_simulated(name, states, observations, "Other draws take their place.")
    if not failed.any():
        return states, observations
    chosen = np.resize(np.flatnonzero(~failed), len(failed))
    return states[chosen], observations[chosen]


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def for_each_draw(
    function: Callable, static: tuple, key: Array, model: Any, params: dict, own: Any, *shared: Any
) -> Any:
    """`function(key, model, own, *shared, *static)`, with each draw's fields and row of `own`."""

    def one(given: tuple) -> Any:
        return function(
            given[0], dataclasses.replace(model, **given[1]), given[2], *shared, *static
        )

    count = len(jax.tree.leaves((params, own))[0])
    batch = min(count, _MOST_AT_ONCE if own is not None else 50)  # or each runs a whole filter
    return jax.lax.map(one, (jax.random.split(key, count), params, own), batch_size=batch)


def _paths_for(posterior: Any, model: Model, y: Array) -> Any:
    """None if it has no paths for this series and model."""
    differences = []
    for member, paths in enumerate(each_paths(posterior.paths)):
        if same_values(paths.observations, y):
            if (found := _model_difference(posterior, member, model, len(y))) is None:
                return paths
            differences.append(found)
    if differences and isinstance(model, StateSpaceModel) and not is_linear(model):
        raise ValueError(
            f"{differences[0]}, so its paths do not hold for this model. Pass the model that it "
            "was drawn for, or call xj.sample_posterior for this one."
        )
    return None  # those of a linear model are drawn anew, for each value of the parameters


def _model_difference(posterior: Any, member: int, model: Model, num_steps: int) -> str | None:
    """How `model` differs from that of one of the posterior's series, over its steps."""
    if (origin := getattr(getattr(posterior, "checkpoint", None), "origin", None)) is None:
        return None
    kept, inputs = origin.model.values, Stack.of(posterior._aside.data).inputs
    for name in (name for name in vars(model) if name in kept and name not in origin.free):
        field = getattr(model, name)
        if not is_concrete(field):
            return f"{type(model).__name__}.{name} is traced, and may differ from the posterior's"
        varying = isinstance(field, TimeVarying)
        values = field.values if varying else field
        has_rows = isinstance(values, np.ndarray | Array) and values.ndim and values.size
        if not has_rows or kept[name].size % values[0].size:
            continue
        # An input may go on beyond y, with other values there, and may differ within a panel.
        then = kept[name].reshape(-1, *values.shape[1:])
        own = jax.tree.leaves(inputs[name])[0][member] if name in inputs else then
        used = num_steps if varying or name in inputs else max(len(own), num_steps)
        used -= name in getattr(model, "between_steps", ())
        if same_values(values[:used], own[:used]):
            model = model.replace(**{name: TimeVarying(then) if varying else then})
        elif name in inputs:
            return f"{type(model).__name__}.{name} is not as it was in the posterior"
    return origin.model.difference(model, origin.free, "in the posterior")
