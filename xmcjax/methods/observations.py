"""What a Markov model's states say of y: the steps after them, and the gaps beside them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_model
from xmcjax.core.laws import normal_parts
from xmcjax.core.laws.densities import independent_groups
from xmcjax.core.model import (
    StateSpaceModel,
    draw_observation,
    draw_transition,
    observation_law,
    sees_y,
)
from xmcjax.core.shapes import inspect_laws, trace
from xmcjax.core.values.failures import cast
from xmcjax.methods.linalg import factorise
from xmcjax.runtime.arrays import full_precision, is_tracing
from xmcjax.runtime.padding import rounded_length

_MAX_DRAWS_AT_ONCE = 2000
_CANDIDATES, _NEAREST = 1024, 256  # simulations for one gap of one draw, and those regressed on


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
    batch = min(count, _MAX_DRAWS_AT_ONCE if own is not None else 50)  # or each runs a whole filter
    return jax.lax.map(one, (jax.random.split(key, count), params, own), batch_size=batch)


def pad_for_forecast(model: Any, y: Array) -> Array:
    """y with gaps after it up to one of few lengths, if the model allows them.

    They leave the law of the last observed state as it is, and spare each new length a compilation.
    """
    length = rounded_length(len(y))
    if is_tracing() or sees_y(model):
        return y
    if isinstance(model, StateSpaceModel) and inspect_laws(_calls_outside, model, len(y)):
        return y  # nothing shows for which steps that code has inputs
    try:
        trace(check_model(model, length), length)
    except ValueError:  # an input ends before that
        return y
    return np.pad(y, [(0, length - len(y))] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan)  # type: ignore[return-value]


def _calls_outside(model: StateSpaceModel, x: Array) -> bool:
    program = jax.make_jaxpr(draw_transition)(jax.random.key(0), model, x, jnp.asarray(0), None)
    return "callback" in str(program)


def continue_path(
    key: Array, model: StateSpaceModel, x: Array, y: Array, start: Any, horizon: int
) -> tuple[Array, Array]:
    """The states and observations from step `start` on, after the state `x` and the row `y`."""

    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, tuple]:
        keys, t = inputs
        x = draw_transition(keys[0], model, carry[0], t - 1, carry[1])
        seen = draw_observation(keys[1], model, x, t)
        return (x, cast(seen, y.dtype).reshape(y.shape)), (x, seen)

    inputs = (
        jax.random.split(key, (horizon, 2)),
        jnp.int32(start) + jnp.arange(horizon, dtype=jnp.int32),
    )
    return jax.lax.scan(step, (x, y), inputs)[1]


def fill_gaps(key: Array, model: StateSpaceModel, path: Array, y: Array) -> tuple[Array, Array]:
    """y with draws in its gaps, given one path; and the steps at which that draw is doubtful."""
    together, rows = _together(model, len(y)), y.reshape(len(y), -1)

    def fill(key: Array, t: Array) -> tuple[Array, Array]:
        x, row, missing = path[t], rows[t], jnp.isnan(rows[t])
        drawn = cast(draw_observation(key, model, x, t), y.dtype).ravel()
        parts = normal_parts(observation_law(model, x, t))
        if parts is not None and parts[1].ndim == 2:
            drawn = _given_the_rest(drawn, parts[1] @ parts[1].T, row)
        result = jnp.where(missing, drawn, row), jnp.asarray(False)
        if not sees_y(model) and together.sum() == len(together):
            return result
        tied = jnp.where(jnp.any(together & missing[None], axis=1), row, jnp.nan)
        later = jnp.where(t < len(y) - 1, cast(path[t + 1], y.dtype).ravel(), jnp.nan)
        known = jnp.concatenate([tied, later]) if sees_y(model) else tied
        return jax.lax.cond(
            jnp.isnan(known).all(), lambda: result, lambda: _match(key, model, x, t, row, known)
        )

    def step(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        row = rows[inputs[1]]
        complete = row, jnp.asarray(False)
        return jax.lax.cond(jnp.isnan(row).any(), lambda: fill(*inputs), lambda: complete)

    times = jnp.arange(len(y), dtype=jnp.int32)
    filled, doubtful = jax.lax.map(step, (jax.random.split(key, len(y)), times))
    return filled.reshape(y.shape), doubtful


def fills_exactly(model: StateSpaceModel, y: Array) -> bool:
    """Whether no gap of a concrete series needs `_match`."""
    missing = np.isnan(y).reshape(len(y), -1)
    parted = (missing @ _together(model, len(y))) & ~missing
    return not (parted.any() or (sees_y(model) and missing[:-1].any()))


def _together(model: StateSpaceModel, num_steps: int) -> np.ndarray:
    """Which columns of y may depend on each other given x, in a way that has no formula."""
    groups = np.array(inspect_laws(dependent_groups, model, num_steps))
    return groups[:, None] == groups[None]


def dependent_groups(model: Any, x: Array) -> list[int]:
    """A group for each column. Those of a normal law count as apart."""
    t = jnp.asarray(0)
    law, drawn = observation_law(model, x, t), draw_observation(jax.random.key(0), model, x, t)
    if normal_parts(law) is not None:
        return list(range(drawn.size))
    return independent_groups(law, drawn.shape)


def _given_the_rest(drawn: Array, cov: Array, row: Array) -> Array:
    """Move a normal draw to one of the conditional law, as the simulation smoother does."""
    seen = ~jnp.isnan(row)
    whitener = factorise(jnp.where(seen[:, None] & seen[None], cov, 0.0)).whitener
    return drawn + (cov @ whitener.T @ whitener) @ jnp.where(seen, row - drawn, 0.0)


def _match(
    key: Array, model: StateSpaceModel, x: Array, t: Array, row: Array, known: Array
) -> tuple[Array, Array]:
    """Simulate the row, and the next state if that sees it; keep the draw nearest to `known`.

    A local regression takes out what distance is left (Beaumont, Zhang and Balding, 2002). The draw
    is doubtful if a known value lies outside all the simulated ones.
    """
    missing = jnp.isnan(row)

    def simulate(keys: Array) -> Array:
        drawn = cast(draw_observation(keys[0], model, x, t), row.dtype).ravel()
        if not sees_y(model):
            return drawn
        later = draw_transition(keys[1], model, x, t, jnp.where(missing, drawn, row))
        return jnp.concatenate([drawn, cast(later, row.dtype).ravel()])

    simulated = jax.vmap(simulate)(jax.random.split(key, (_CANDIDATES, 2)))
    sound = jnp.isfinite(simulated).all(axis=1)
    simulated = jnp.where(sound[:, None], simulated, simulated[sound.argmax()][None])
    scale = jnp.abs(simulated - simulated.mean(axis=0, keepdims=True)).mean(axis=0)
    used = ~jnp.isnan(known) & (simulated.max(axis=0) > simulated.min(axis=0))
    gaps = jnp.where(used[None], (simulated - known[None]) / scale[None], 0.0)
    nearest = jax.lax.top_k(-jnp.sum(gaps**2, axis=1), _NEAREST)[1]
    drawn = simulated[:, : len(row)]
    design, values = (a[nearest] - a[nearest].mean(axis=0, keepdims=True) for a in (gaps, drawn))
    moments = design.T @ design
    whitener = factorise(moments + 1e-4 * jnp.diag(jnp.diagonal(moments))).whitener
    best = drawn[nearest[0]]
    moved = best - gaps[nearest[0]] @ whitener.T @ whitener @ (design.T @ values)
    # Counts stay whole, atoms stay where they are, and what is never negative stays so.
    whole = jnp.all(drawn == jnp.round(drawn), axis=0)
    atom = ~whole & (jnp.sum(drawn == best[None], axis=0) > 2)
    moved = jnp.where(whole, jnp.round(moved), moved)
    moved = jnp.where(atom | ((moved < 0) & (drawn.min(axis=0) >= 0)), best, moved)
    outside = jnp.any((gaps.min(axis=0) > 0) | (gaps.max(axis=0) < 0))
    return jnp.where(missing, moved, row), outside
