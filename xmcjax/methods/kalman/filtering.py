"""The forward pass: filtered moments and the likelihood of a `System`.

`y` is `(T, dy)`, with NaN for missing values. A log-likelihood that is not finite says why: −inf
for data that the model rules out, +inf for a diffuse element that the data do not determine, and
NaN for a loss of precision.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.scans import affine_scan, covariance_pass
from xmcjax.methods.kalman.score import change_in_log_likelihood
from xmcjax.methods.kalman.start import (
    Effects,
    Start,
    rank_tolerance,
    read_effects,
    solve_effects,
    split_start,
)
from xmcjax.methods.kalman.step import Gain, advance_cov, advance_mean, contradicts
from xmcjax.methods.kalman.system import System, SystemStep
from xmcjax.methods.linalg import dot, factorise, invert_upper, symmetric, triangularise
from xmcjax.runtime.arrays import full_precision


class KalmanRun(NamedTuple):
    """A filter's run given δ. Its columns are the effects of δ, then one mean for each series."""

    start: Start
    gains: Gain
    means: Array  # (T, dx, columns)
    whitened: Array  # the standardised innovations, (T, dy, columns)
    effects: Effects
    log_likelihood: Array  # one for each series


class Running(NamedTuple):
    """The filter after a step: the covariance and columns given δ, and δ's least squares."""

    cov: Array
    means: Array
    top: Array


@full_precision
def forward(system: System, y: Array, *, parallel: bool = False) -> KalmanRun:
    """Filter a series `(T, dy)`, or several `(T, dy, series)` that have the same gaps."""
    y = y[..., None] if y.ndim == 2 else y
    start = split_start(system)
    gains = covariance_pass(system, start.cov, ~jnp.isnan(y[..., 0]), parallel=parallel)

    def advance(means: Array, inputs: tuple[Array, Gain, Array]) -> tuple[Array, Any]:
        means, innovations = _advance_columns(system.at(inputs[0]), inputs[1], means, inputs[2])
        return means, (means, innovations)

    first = jnp.hstack([start.means[:, :-1], jnp.tile(start.means[:, -1:], (1, y.shape[2]))])
    inputs = jnp.arange(len(y)), gains, y
    means, innovations = affine_scan(advance, first, inputs, gains.carry, parallel=parallel)
    whitened = dot(gains.whitener, innovations)
    effects = solve_effects(start, whitened)
    impossible = jax.vmap(contradicts)(gains, innovations[..., -1], y[..., -1]).any()
    # An overflow after the last observation reaches no innovation.
    finite = jnp.isfinite(gains.cov[-1]).all() & jnp.isfinite(means[-1]).all()
    deviance = jnp.where(finite, gains.log_det.sum(), jnp.nan)
    value = _conclude(system, effects, deviance, gains.redundant.any(0), impossible)
    return KalmanRun(start, gains, means, whitened, effects, value)


@functools.partial(jax.jit, static_argnames="parallel")
def log_likelihood(system: System, y: Array, *, parallel: bool = False) -> Array:
    """log p(y). The sequential form keeps nothing from past steps, unless it is differentiated."""
    if parallel:
        return forward(system, y, parallel=True).log_likelihood[0]
    return _streamed_log_likelihood(system, y)


@jax.custom_jvp
def _streamed_log_likelihood(system: System, y: Array) -> Array:
    return _stream(system, y)[1]


@jax.custom_jvp
@full_precision
def last_moments(system: System, y: Array, length: Array) -> tuple[Array, Array, Array]:
    """The mean and covariance of the state at step `length` − 1 given y up to it, and log p(y).

    The later rows of y must be missing. Nothing is kept of past steps.
    """
    (cov, means, effects), value = _stream(system, y, length)
    loads = dot(means[:, :-1], effects.root)
    mean = means[:, -1] + dot(means[:, :-1], effects.mean)[:, 0]
    return mean, symmetric(cov + dot(loads, loads.T)), value


@last_moments.defjvp
def _differentiate_last(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    def from_all_steps(system: System, y: Array) -> tuple[Array, Array, Array]:
        mean, cov, value = filter_moments(system, y)
        return mean[primals[2] - 1], cov[primals[2] - 1], value

    return jax.jvp(from_all_steps, primals[:2], tangents[:2])


@full_precision
def _stream(system: System, y: Array, length: Array | None = None) -> tuple[tuple, Array]:
    """After the first `length` steps: the covariance and columns given δ, δ's law; and log p(y)."""
    start = split_start(system)

    def advance(before: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        law, deviance, *flags = advance_running(system.at(inputs[0]), before[0], inputs[1])
        after = (law, before[1] | flags[0], before[2] | flags[1]), deviance
        if length is None:
            return after
        return jax.tree.map(functools.partial(jnp.where, inputs[0] < length), after, (before, 0.0))

    first = (
        Running(start.cov, start.means, start.prior),
        jnp.zeros(y.shape[1], bool),
        jnp.asarray(False),
    )
    ((cov, means, top), *flags), terms = jax.lax.scan(advance, first, (jnp.arange(len(y)), y))
    effects = read_effects(start, top, jnp.zeros(1))
    return (cov, means, effects), _conclude(system, effects, terms.sum(), *flags)[0]


def advance_running(
    step: SystemStep, before: Running, row: Array
) -> tuple[Running, Array, Array, Array]:
    """With the step's deviance given δ, its redundant values, and whether one is impossible."""
    gain = advance_cov(step, before.cov, ~jnp.isnan(row))
    means, innovations = _advance_columns(step, gain, before.means, row[:, None])
    rows = jnp.vstack([dot(gain.whitener, innovations), before.top])
    top, squares = triangularise(rows, len(before.top))
    impossible = contradicts(gain, innovations[:, -1], row)
    return Running(gain.cov, means, top), gain.log_det + squares[0], gain.redundant, impossible


@_streamed_log_likelihood.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    run = forward(*primals)
    return run.log_likelihood[0], change_in_log_likelihood(run, primals, tangents)


@functools.partial(jax.jit, static_argnames="parallel")
@full_precision
def filter_moments(
    system: System, y: Array, *, parallel: bool = False
) -> tuple[Array, Array, Array]:
    """The mean and covariance of each `x[t]` given `y[: t + 1]`, and log p(y).

    A diffuse element has infinite variance until the data determine it.
    """
    run = forward(system, y, parallel=parallel)
    size = len(run.start.cov)

    def merge(top: Array, rows: Array) -> Array:
        return triangularise(jnp.vstack([rows, top]), size)[0]

    if parallel:
        rows = jnp.pad(run.whitened, ((0, 0), (0, size), (0, 0)))
        rows = rows.at[0, -size:].set(run.start.prior)
        tops = jax.vmap(lambda a: triangularise(a, size)[0])(rows)
        tops = jax.lax.associative_scan(jax.vmap(merge), tops)
    else:
        _, tops = jax.lax.scan(lambda a, b: (merge(a, b),) * 2, run.start.prior, run.whitened)

    moments = functools.partial(moments_given, diffuse=bool(system.diffuse))
    return *jax.vmap(moments)(Running(run.gains.cov, run.means, tops)), run.log_likelihood[0]


def moments_given(law: Running, diffuse: bool) -> tuple[Array, Array]:
    """The mean and covariance with δ integrated out. If `diffuse`, it may be undetermined."""
    (cov, means, top), size = law, len(law.top)
    upper, columns = top[:, :size], means[:, :size]
    if diffuse:
        loads, unbounded = _determined_part(upper, columns)
        cov = jnp.where(unbounded == 0, cov, jnp.copysign(jnp.inf, unbounded))
    else:
        loads = dot(columns, invert_upper(upper))
    return means[:, size] - dot(loads, top[:, size:])[:, 0], symmetric(cov + dot(loads, loads.T))


def _determined_part(upper: Array, columns: Array) -> tuple[Array, Array]:
    """`columns` times the pseudo-inverse of `upper`, and the unbounded covariance."""
    share = rank_tolerance(upper)
    norms = jax.lax.stop_gradient(jnp.abs(upper).max(0, keepdims=True))
    norms = jnp.where(norms > 0, norms, 1.0)
    upper, columns = upper / norms, columns / norms
    inverse = jnp.linalg.pinv(upper, rtol=share)
    free = jax.lax.stop_gradient(columns - dot(columns, inverse, upper))
    size = jnp.abs(columns).max(1, keepdims=True)
    free = jnp.where(jnp.abs(free) > share**0.5 * size, free, 0.0)
    return dot(columns, inverse), dot(free, free.T)


def _advance_columns(step: SystemStep, gain: Gain, means: Array, y: Array) -> tuple[Array, Array]:
    """Advance the effects of δ, which see neither data nor intercepts, and the means after them."""
    room = ((0, 0), (len(means), 0))
    inputs = jnp.pad(jnp.tile(step.f, (1, y.shape[1])), room)
    targets = jnp.pad(jnp.where(jnp.isnan(y), 0.0, y - step.g), room)
    return advance_mean(step, gain, means, inputs, targets)


def _conclude(
    system: System, effects: Effects, deviance: Array, redundant: Array, impossible: Array
) -> Array:
    value = jnp.where(effects.determined, -0.5 * (deviance + effects.deviance), jnp.inf)
    value = jnp.where(impossible, -jnp.inf, value)
    if system.cross_cov is not None:
        return value
    # An observation with noise of its own is never redundant: rounding has swallowed that noise.
    noisy = jnp.atleast_2d(factorise(jax.lax.stop_gradient(system.observation_cov)).kept).all(0)
    return jnp.where(jnp.any(redundant & noisy), jnp.nan, value)
