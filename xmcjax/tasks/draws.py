"""Equally weighted draws of the states, from a method or a posterior, and what is done to each."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from xmcjax.core.model import Model
from xmcjax.core.paths import flattened
from xmcjax.core.simulate import check_simulated
from xmcjax.methods.resampling import systematic
from xmcjax.methods.spdk.method import SPDK
from xmcjax.parameters.panel import each_paths
from xmcjax.runtime.arrays import full_precision, is_concrete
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
    """Of which none comes twice before all have come. Paths for another series are left out."""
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
    paths = next((own for own in each_paths(posterior.paths) if _same(own.observations, y)), None)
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


def _same(seen: Any, y: Array) -> bool:
    return np.shape(seen) == y.shape and np.allclose(seen, y, rtol=1e-5, atol=0, equal_nan=True)
