"""Intercepts that depend on past observations: in the filter, and in simulation.

In this file a `System`'s initial law covers the presample state and the presample observations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.sampling import noise_root
from xmcjax.methods.kalman.system import System, blocks, entry
from xmcjax.methods.linalg import dot, factorise, symmetric

Intercepts = Callable[[Array, Array], tuple[Any, Any] | None]


class Feedback(NamedTuple):
    """The effects of the stacked lags of y on the state and on the observation."""

    state: Array
    observation: Array


def substitute(system: System, feedback: Feedback, y: Array) -> System:
    """Fold the feedback of a complete series into the offsets, which keeps the state small."""
    dx, width = feedback.state.shape[-2:]
    lags = range(1, width // y.shape[1] + 1)
    past = jnp.hstack([jnp.pad(y, ((lag, 0), (0, 0)))[: len(y)] for lag in lags])[..., None]
    return _shift(system, *(dot(matrix, past)[..., 0] for matrix in feedback)).replace(
        initial_mean=system.initial_mean[:dx], initial_cov=system.initial_cov[:dx, :dx]
    )


def augment(system: System, feedback: Feedback) -> System:
    """Carry the lags of y in the state; equations (12)-(16) of Hauber et al. (2019).

    The paper drops them after the first step. A compiled scan needs one size, so they stay, with
    zero variance once they are observed; the same slots then hold any lag that is missing.
    """
    (dy, dx), width = system.observation_matrix.shape[-2:], feedback.state.shape[-1]
    if not width:
        return system
    F, H, Q = system.transition_matrix, system.observation_matrix, system.transition_cov
    J, S, older = system.lagged_state_matrix, system.cross_cov, width - dy
    f, g = system.transition_offset[..., None], system.observation_offset[..., None]
    cross = _add(dot(Q, H.mT), S)
    noise = _add(symmetric(dot(H, _add(cross, S))), system.observation_cov)
    matrix = [
        [F, feedback.state],
        [_add(dot(H, F), J), _add(dot(H, feedback.state), feedback.observation)],
        [jnp.zeros((older, dx)), jnp.eye(older, width)],
    ]
    cov = [
        [Q, cross, jnp.zeros((dx, older))],
        [cross.mT, noise, jnp.zeros((dy, older))],
        [jnp.zeros((older, dx + width))],
    ]
    return system.replace(
        transition_matrix=blocks(matrix),
        transition_cov=blocks(cov),
        transition_offset=blocks([[f], [_add(dot(H, f), g)], [jnp.zeros((older, 1))]])[..., 0],
        observation_matrix=jnp.eye(dy, dx + width, dx),
        observation_cov=jnp.zeros((dy, dy)),
        observation_offset=jnp.zeros(dy),
        lagged_state_matrix=None,
        cross_cov=None,
        num_hidden=width,
    )


def intercept_series(system: System, intercepts: Intercepts, y: Array) -> System:
    """Add the intercepts that the series gives to the offsets; NaN where they need a gap."""

    def evaluate(y: Array) -> tuple[Array, Array]:
        def step(past: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
            return past.at[t].set(y[t]), _evaluate(system, intercepts, past, t)

        return jax.lax.scan(step, jnp.zeros_like(y), jnp.arange(len(y)))[1]

    # The NaN of a gap is kept out of the branch that is differentiated.
    y = jnp.asarray(y)
    exposed, filled = jax.lax.stop_gradient(evaluate(y)), evaluate(jnp.where(jnp.isnan(y), 1.0, y))
    offsets = (jnp.where(jnp.isnan(a), jnp.nan, b) for a, b in zip(exposed, filled, strict=True))
    return _shift(system, *offsets)


def simulate(
    key: Array, system: System, feedback: Feedback, intercepts: Intercepts, num_steps: int
) -> tuple[Array, Array]:
    """One path of equations (1) and (2); step 1 of Algorithm 2 in Hauber et al. (2019)."""
    first_key, noise_key = jax.random.split(key)
    z = jax.random.normal(first_key, (len(system.initial_mean), 1))
    first = system.initial_mean[:, None] + dot(factorise(system.initial_cov).lower, z)
    past = jnp.zeros((num_steps, system.observation_matrix.shape[-2]))
    return simulate_from(
        noise_key, system, feedback, intercepts, first[:, 0], past, jnp.arange(num_steps)
    )


def simulate_from(
    key: Array,
    system: System,
    feedback: Feedback,
    intercepts: Intercepts,
    state: Array,
    past: Array | None,
    times: Array,
) -> tuple[Array, Array]:
    """The steps at `times`, after the `state` and the lags of y in it.

    `past` has a row for every step, and holds y before those times and zeros from there. It may be
    None if there are no intercepts.
    """
    (dy, dx), root = system.observation_matrix.shape[-2:], noise_root(system)

    def advance(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        (previous, lags, past), (t, z) = carry, inputs
        step, noise = system.at(t), dot(entry(root, t), z)
        f, g = (a[:, None] for a in _evaluate(system, intercepts, past, t))
        x = f + step.f + dot(entry(feedback.state, t), lags) + dot(step.F, previous) + noise[:dx]
        y = g + step.g + dot(entry(feedback.observation, t), lags) + dot(step.H, x) + noise[dx:]
        y = y if step.J is None else y + dot(step.J, previous)
        past = None if past is None else past.at[t].set(y[:, 0])
        return (x, jnp.vstack([y, lags])[: len(lags)], past), (x[:, 0], y[:, 0])

    inputs = times, jax.random.normal(key, (len(times), dx + dy, 1))
    return jax.lax.scan(advance, (state[:dx, None], state[dx:, None], past), inputs)[1]


def _evaluate(system: System, intercepts: Intercepts, past: Array, t: Array) -> tuple[Array, Array]:
    dy, dx = system.observation_matrix.shape[-2:]
    pair = intercepts(past, t)
    pair = (0.0, 0.0) if pair is None else pair
    shapes = [jnp.shape(a) for a in pair] if isinstance(pair, tuple | list) else []
    if len(shapes) != 2 or shapes[0] not in ((), (dx,)) or shapes[1] not in ((), (dy,)):
        raise ValueError(
            f"`intercepts` must return a pair, for the state and for the observation: numbers, or "
            f"arrays of shapes ({dx},) and ({dy},)."
        )
    return jnp.zeros(dx) + pair[0], jnp.zeros(dy) + pair[1]


def _shift(system: System, f: Array, g: Array) -> System:
    return system.replace(
        transition_offset=_add(system.transition_offset, f),
        observation_offset=_add(system.observation_offset, g),
    )


def _add(a: Array, b: Array | None) -> Array:
    """A sum in which either term may have a time axis, and None is zero."""
    return a if b is None else jnp.add(*jnp.broadcast_arrays(a, b))
