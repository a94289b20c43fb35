"""Filtering, smoothing and backward sampling on evenly spaced points (Kitagawa, 1987).

Everything is in logs, so that a state far in the filter's tail is not lost in float32.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.core.laws import log_density, observed_log_density
from xmcjax.core.model import StateSpaceModel, initial_law, observation_law, transition_law
from xmcjax.core.shapes import state_spec
from xmcjax.random.weighted import CHOICE_HAS_NO_GRADIENT
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.derivatives import refuse_derivative


class Masses(NamedTuple):
    """Log probabilities `(T, M)` of the `M` points, and each step's log p(y[t] | y[:t])."""

    points: Array
    log_filtered: Array
    log_smoothed: Array
    log_increments: Array


@jax.jit
@full_precision
def forward(model: StateSpaceModel, y: Array, points: Array) -> tuple[Array, Array]:
    """The filter's log probabilities `(T, M)` and the log-likelihood's increments `(T,)`."""
    states, times = _as_states(model, y, points), jnp.arange(len(y))

    def update(log_prior: Array, log_observed: Array) -> tuple[Array, Array]:
        joint = log_prior + log_observed + jnp.log(spacing(points))
        increment = logsumexp(joint)
        return joint - increment, increment

    def step(log_filtered: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple]:
        t, log_observed = inputs
        result = update(_log_moved(model, y[t], states, t, log_filtered), log_observed)
        return result[0], result

    log_observed = jax.vmap(functools.partial(_log_observed, model, states))(y, times)
    first = update(_log_initial(model, states), log_observed[0])
    _, rest = jax.lax.scan(jax.checkpoint(step), first[0], (times[:-1], log_observed[1:]))
    return jnp.concatenate([first[0][None], rest[0]]), jnp.append(first[1], rest[1])


@jax.jit
@full_precision
def forward_backward(model: StateSpaceModel, y: Array, points: Array) -> Masses:
    """The filter and the marginal smoother."""
    log_filtered, log_increments = forward(model, y, points)
    states = _as_states(model, y, points)

    def step(log_later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        log_kernel = _log_backward_kernel(model, y, states, *inputs)
        log_smoothed = jax.nn.log_softmax(logsumexp(log_later[:, None] + log_kernel, axis=0))
        return log_smoothed, log_smoothed

    inputs = jnp.arange(len(y) - 1), log_filtered[:-1]
    _, earlier = jax.lax.scan(step, log_filtered[-1], inputs, reverse=True)
    log_smoothed = jnp.concatenate([earlier, log_filtered[-1:]])
    return Masses(points, log_filtered, log_smoothed, log_increments)


@functools.partial(jax.jit, static_argnums=4)
@full_precision
def backward_sample(
    key: Array, model: StateSpaceModel, y: Array, masses: Masses, num_draws: int
) -> tuple[Array, Array]:
    """Paths on the points and their log densities; Algorithm 1 of Moussa (2024)."""
    states, size = _as_states(model, y, masses.points), len(masses.points)
    refuse_derivative(CHOICE_HAS_NO_GRADIENT, model, y)
    keys = jax.random.split(key, len(y))

    def choose(key: Array, log_kernel: Array, rows: Array) -> tuple[Array, Array]:
        cumulative = jnp.cumsum(jnp.exp(log_kernel), axis=1)
        target = (1 - jax.random.uniform(key, rows.shape)) * cumulative[rows, -1]
        # A binary search within each draw's row, without copying the rows.
        below = jnp.zeros_like(rows)
        for power in reversed(range(size.bit_length())):
            trial = jnp.minimum(below + 2**power, size - 1)
            below = jnp.where(cumulative[rows, trial - 1] < target, trial, below)
        return below, log_kernel[rows, below]

    def step(later: Array, inputs: tuple) -> tuple[Array, tuple]:
        result = choose(inputs[0], _log_backward_kernel(model, y, states, *inputs[1:]), later)
        return result[0], result

    last, log_last = choose(keys[-1], masses.log_filtered[-1:], jnp.zeros(num_draws, int))
    inputs = keys[:-1], jnp.arange(len(y) - 1), masses.log_filtered[:-1]
    _, (earlier, log_earlier) = jax.lax.scan(step, last, inputs, reverse=True)
    log_cell = len(y) * jnp.log(spacing(masses.points))
    paths = states[jnp.concatenate([earlier, last[None]]).T]
    return paths, log_last + log_earlier.sum(0) - log_cell


@jax.jit
def spread_over_cells(key: Array, states: Array, masses: Masses) -> tuple[Array, Array]:
    """Paths that lie on the points, moved uniformly within their cells; and the harm that does.

    On the points, quantiles and probabilities are off by up to half a cell. Spreading adds a
    twelfth of its squared width to each variance, and twice that to the variance of a change. The
    second result is the relative error that this gives a standard deviation.
    """
    x, width = states.reshape(states.shape[:2]), spacing(masses.points)
    # A cell beside one of no mass may reach beyond the state's support, so its draws stay put.
    possible = jnp.pad(jnp.isfinite(masses.log_smoothed), ((0, 0), (1, 1)))
    cell, times = jnp.round((x - masses.points[0]) / width).astype(int), jnp.arange(x.shape[1])
    inside = (possible[:, :-2] & possible[:, 2:])[times[None], cell]
    moved = x + inside * width * (jax.random.uniform(key, x.shape, x.dtype) - 0.5)
    variances = moments(masses.points, masses.log_smoothed)[1]
    variances = variances.at[1:].min(jnp.diff(moved, axis=1).var(axis=0) / 2)
    return moved.reshape(states.shape), jnp.sqrt(jnp.mean((width**2 / 24 / variances) ** 2))


def log_predicted(model: StateSpaceModel, y: Array, masses: Masses, t: Array) -> Array:
    """The log probabilities of the points at `t` given y[:t], without the mass that leaves them."""
    states = _as_states(model, y, masses.points)
    before = jnp.maximum(t - 1, 0)
    moved = _log_moved(model, jnp.asarray(y)[before], states, before, masses.log_filtered[t - 1])
    return jnp.where(t == 0, _log_initial(model, states), moved) + jnp.log(spacing(masses.points))


def filter_step(
    model: StateSpaceModel, points: Array, log_filtered: Array, t: Array, before: Array, row: Array
) -> tuple[Array, Array]:
    """From y[t − 1] and y[t]: the points' log probabilities given y[:t], and jointly with y[t]."""
    states = points.reshape(-1, *state_spec(model, 1).shape)
    predicted = jnp.log(spacing(points)) + jax.lax.cond(
        t == 0,
        lambda: _log_initial(model, states),
        lambda: _log_moved(model, before, states, t - 1, log_filtered),
    )
    return predicted, predicted + _log_observed(model, states, row, t)


def spacing(points: Array) -> Array:
    """The distance between neighbours, taken end to end since one difference is mostly rounding."""
    return (points[-1] - points[0]) / (len(points) - 1)


@jax.jit
def moments(points: Array, log_probs: Array) -> tuple[Array, Array]:
    """The mean and variance at each step, of one row of points or of one for each step."""
    probs, points = jax.nn.softmax(log_probs, axis=1), jnp.broadcast_to(points, log_probs.shape)
    mode = jnp.take_along_axis(points, jnp.argmax(probs, axis=1, keepdims=True), axis=1)
    mean = mode[:, 0] + jnp.sum(probs * (points - mode), axis=1)
    return mean, jnp.sum(probs * (points - mean[:, None]) ** 2, axis=1)


def _as_states(model: StateSpaceModel, y: Array, points: Array) -> Array:
    return points.reshape(-1, *state_spec(model, len(y)).shape)


def _log_initial(model: StateSpaceModel, states: Array) -> Array:
    return _defined(jax.vmap(lambda x: log_density(initial_law(model), x))(states))


def _log_observed(model: StateSpaceModel, states: Array, row: Array, t: Array) -> Array:
    return _defined(
        jax.vmap(lambda x: observed_log_density(observation_law(model, x, t), row))(states)
    )


def _log_moved(
    model: StateSpaceModel, row: Array, states: Array, t: Array, log_filtered: Array
) -> Array:
    """log p(x[t + 1] | y[:t + 1]) at each point."""
    return logsumexp(log_filtered[None] + _log_moves(model, row, states, t), axis=1)


def _log_moves(model: StateSpaceModel, seen: Array, states: Array, t: Array) -> Array:
    """log p(x[t + 1] = row | x[t] = column), where y[t] is `seen`."""

    def move(following: Array, x: Array) -> Array:
        return log_density(transition_law(model, x, t, seen), following)

    return _defined(jax.vmap(jax.vmap(move, (None, 0)), (0, None))(states, states))


def _log_backward_kernel(
    model: StateSpaceModel, y: Array, states: Array, t: Array, log_filtered: Array
) -> Array:
    """log P(x[t] = column | x[t + 1] = row, y[:t + 1])."""
    return _defined(
        jax.nn.log_softmax(log_filtered[None] + _log_moves(model, y[t], states, t), axis=1)
    )


def _defined(log_values: Array) -> Array:
    """Points outside a bounded state's support give NaN, and have no mass."""
    return jnp.where(jnp.isnan(log_values), -jnp.inf, log_values)
