"""The ensemble's forward pass: simulate y for each member, update the members, and move them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.angles import about_direction, turned_to
from xmcjax.core.columns import draw_columns, draw_first
from xmcjax.core.model import StateSpaceModel, draw_observation, draw_transition
from xmcjax.core.shapes import angles, state_spec
from xmcjax.core.simulate import MAX_FAILED
from xmcjax.learning.regression import Regression, fit_regression
from xmcjax.methods.ensemble import linear, local
from xmcjax.methods.ensemble.limits import Limits, takes_few_values
from xmcjax.methods.linalg import factorise
from xmcjax.methods.particle import feynman_kac
from xmcjax.methods.particle.feynman_kac import FeynmanKac, Step, Weighed, equal_weights
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import ONE_DEVICE, Devices

# Of the members that stay effective at a step. Where no shift corrects the kernel, it is narrow.
_SHARE, _UNSHIFTED_SHARE = 0.2, 0.03
_HUGE = 1e15  # a member beyond this has exploded, and its square would overflow


@dataclasses.dataclass(frozen=True)
class EnsembleOptions:
    """What decides the compiled program."""

    num_members: int
    linear: bool
    num_kept: int = 0  # members of each step
    smooths: bool = True
    iterations: int = 1
    devices: Devices = ONE_DEVICE  # among which the members are divided


class EnsembleDiagnostics(NamedTuple):
    """What each step shows of the ensemble's health."""

    lost: Array  # the share of members that are NaN or infinite
    surprise: Array  # the mean square of y's standardised forecast errors, each at most 9
    beyond: Array  # how far y lies outside the simulated values, in units of their reach
    column: Array  # of y, that lies farthest
    few_values: Array  # whether an element that varies could not be shifted


class EnsembleRun(NamedTuple):
    """An ensemble's run, with time first."""

    mean: Array
    cov: Array
    backward: Regression | None
    forecasts: Array  # some members before the update, `(T, elements, kept)`
    members: Array  # and after it
    limits: Limits
    signs: EnsembleDiagnostics


class Note(NamedTuple):
    """What an update leaves for the move after it, and for the record."""

    forecasts: Any  # some members before the update
    limits: Limits
    signs: Any
    log_fit: Any  # of y under a normal law with the moments of its simulations


def ensemble_model(
    model: StateSpaceModel,
    num_steps: int,
    series: Array,
    options: EnsembleOptions,
    inflation: Any,
    tapers: Array | None,
    first: Any = 0,
    last: Any = -1,
) -> tuple[FeynmanKac, Callable[[Array], tuple[Any, Array]]]:
    """The filter for flat rows of y from step `first` on, and its start.

    The members are not inflated after step `last`.
    """
    spec, size, circular = (
        state_spec(model, num_steps),
        options.num_members,
        angles(model, num_steps),
    )
    each = functools.partial(draw_columns, model, spec)

    def weigh(state: tuple, inputs: tuple) -> Weighed:
        (x, previous, limits), (keys, value, t) = state, inputs
        x, previous = options.devices.split((x, previous), axis=-1)
        x = about_direction(x.T, jnp.isfinite(x).all(axis=0), circular.state).T
        if options.linear:
            valid = jnp.isfinite(x).all(axis=0)
            share = (~valid).mean(dtype=x.dtype)
            keep = (valid | (share > MAX_FAILED))[None]  # many are the whole run's failure
            x, previous = (jnp.where(keep, a, a[:, valid.argmax(), None]) for a in (x, previous))
            fixed, log_weights = takes_few_values(x), None
            rows, settings = (series[t - 1 - first], value), (tapers, options.iterations)
            x, updated, signs, log_fit = _linear_step(
                keys[1], model, spec, circular.observation, (previous, x), rows, t, *settings
            )
            signs = signs._replace(lost=jnp.maximum(signs.lost, share))
        else:
            simulated = each(draw_observation, keys[1], x, t)
            simulated = _around_y(value, simulated.T, circular.observation).T
            valid = (jnp.abs(x) < _HUGE).all(axis=0) & jnp.isfinite(simulated).all(axis=0)
            x, simulated = (
                jnp.where(valid[None], a, a[:, valid.argmax(), None]) for a in (x, simulated)
            )
            limits, fixed = limits.widened(x), takes_few_values(x)
            share = jnp.where(fixed.all(), _UNSHIFTED_SHARE, _SHARE)
            log_weights, shifts = local.weights_and_shifts(x, simulated, value, valid, share)
            updated = limits.shift(keys[2], x, jnp.where(fixed[:, None], 0.0, shifts))
            signs = _signs(simulated, simulated.std(axis=1), value, (~valid).mean(dtype=x.dtype))
            log_fit = _normal_fit(simulated, 0.0, value)
        signs = signs._replace(few_values=jnp.any(fixed & (x.std(axis=1) > 0)))
        note = Note(_thin(x, options.num_kept), limits, signs, log_fit)
        return Weighed((updated, x, previous), log_weights, note)

    def move(step: Step, inputs: tuple) -> tuple[tuple, float]:
        x, (keys, value, t), limits = step.parents[0], inputs, step.note.limits
        centre = x.mean(axis=1, keepdims=True)
        extra = jnp.where(t == last, 0.0, inflation - 1) * (x - centre)
        x = as_state(spec, x + extra) if options.linear else limits.shift(keys[2], x, extra)
        return (each(draw_transition, keys[3], x, t, value), x, limits), 0.0

    def begin(key: Array) -> tuple[tuple, Array]:
        x = each(draw_first, key, jnp.zeros((spec.size, size), series.dtype), jnp.asarray(0))
        return (x, x, Limits.of(x)), equal_weights(size, series.dtype)

    return FeynmanKac(weigh, move, axis=-1), begin


@quick_jit(3)
@full_precision
def forward(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    options: EnsembleOptions,
    inflation: float = 1.0,
    tapers: Array | None = None,
) -> EnsembleRun:
    """Follow `y` `(T, *observation_shape)`."""
    spec, size, series = state_spec(model, len(y)), options.num_members, y.reshape(len(y), -1)
    filtering, begin = ensemble_model(
        model, len(y), series, options, inflation, tapers, last=len(y) - 1
    )

    def record(step: Step) -> EnsembleRun:
        (x, forecast, previous), (forecasts, limits, signs, _) = step.parents, step.note
        mean = x.mean(axis=1)
        cov = (x - mean[:, None]) @ (x - mean[:, None]).T / (size - 1)
        # The choice of members depended on this step alone, which leaves the earlier one's law.
        backward = fit_regression(previous, forecast, robust=False) if options.smooths else None
        return EnsembleRun(
            mean, cov, backward, forecasts, _thin(x, options.num_kept), limits, signs
        )

    keys, times = jax.random.split(key, (len(y) + 1, 4)), jnp.arange(len(y))
    inputs = keys[1:], series, times
    (_, last, _), run = feynman_kac.run(keys[1:, 0], filtering, *begin(keys[0, 0]), inputs, record)
    if not options.smooths:
        return options.devices.replicate(run)
    # Step t's regression was made at t + 1, and the last step's law is the filter's.
    final, zeros = (
        fit_regression(last, last[:0], robust=False),
        jnp.zeros((spec.size,) * 2, y.dtype),
    )
    final = final.replace(centre=zeros[0], coefficients=zeros)
    backward = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), run.backward, final)
    return options.devices.replicate(run._replace(backward=backward))


def _linear_step(
    key: Array,
    model: StateSpaceModel,
    spec: jax.ShapeDtypeStruct,
    circular: tuple[int, ...],
    members: tuple[Array, Array],
    rows: tuple[Array, Array],
    t: Array,
    tapers: Array | None,
    iterations: int,
) -> tuple[Array, Array, EnsembleDiagnostics, Array]:
    """From the members and rows before and at step `t`: the forecasts, and their update."""
    (previous, x), (before, y) = members, rows
    signal_key, rotation_key, move_key = jax.random.split(key, 3)

    def observe(key: Array, column: Array) -> Array:
        state = as_state(spec, column).reshape(spec.shape).astype(spec.dtype)
        drawn = draw_observation(key, model, state, t).reshape(-1).astype(x.dtype)
        return _around_y(y, drawn, circular)

    def linearise(i: Array, x: Array) -> Array:
        """Move the members from where y says that they were, and undo that shift linearly."""
        signal, noise = linear.signal_and_noise(signal_key, observe, x)
        near = as_state(spec, linear.update(previous, signal, noise, y, tapers))
        key = jax.random.fold_in(move_key, i)
        moved = draw_columns(model, spec, draw_transition, key, near, t - 1, before)
        slopes = fit_regression(moved, near, robust=False, full_covariance=False).coefficients
        return moved + slopes @ (previous - near)

    if iterations > 1:
        x = jax.lax.cond(t > 0, lambda: jax.lax.fori_loop(1, iterations, linearise, x), lambda: x)
    signal, noise = linear.signal_and_noise(signal_key, observe, x)
    sd = jnp.sqrt(signal.var(axis=1) + jnp.diagonal(noise))
    lost = 1 - jnp.isfinite(signal).all().astype(x.dtype)
    updated = linear.rotate(rotation_key, linear.update(x, signal, noise, y, tapers))
    return x, updated, _signs(signal, sd, y, lost), _normal_fit(signal, noise, y)


def _normal_fit(simulated: Array, noise: Any, y: Array) -> Array:
    """The log density of y under the members' mean, and their covariance plus `noise`."""
    centre, seen = simulated.mean(axis=1), ~jnp.isnan(y)
    gaps = simulated - centre[:, None]
    cov = gaps @ gaps.T / (simulated.shape[1] - 1) + noise
    factor = factorise(jnp.where(seen[:, None] & seen[None], cov, 0.0))
    z = factor.whitener @ jnp.where(seen, y - centre, 0.0)
    return -0.5 * (z @ z + factor.log_det + math.log(2 * math.pi) * factor.kept.sum(dtype=y.dtype))


def _around_y(y: Array, simulated: Array, positions: tuple[int, ...]) -> Array:
    """Rows of simulated values, with their angles on the turn around those of the real row."""
    return turned_to(simulated, jnp.broadcast_to(jnp.nan_to_num(y), simulated.shape), positions)


def as_state(spec: jax.ShapeDtypeStruct, x: Array) -> Array:
    """Rounded if the state is of integers, which a cast would move towards 0."""
    return x if jnp.issubdtype(spec.dtype, jnp.floating) else jnp.round(x)


def _signs(simulated: Array, sd: Array, y: Array, lost: Array) -> EnsembleDiagnostics:
    centre, observed = simulated.mean(axis=1), ~jnp.isnan(y)
    squares = jnp.where(y == centre, 0.0, jnp.minimum(((y - centre) / sd) ** 2, 9.0))
    surprise = jnp.sum(jnp.where(observed, squares, 0.0)) / observed.sum()
    edge = jnp.where(y > centre, simulated.max(axis=1), simulated.min(axis=1))
    whole = jnp.all(simulated == jnp.round(simulated), axis=1)
    reach = jnp.maximum(jnp.maximum(jnp.abs(edge - centre), 3.5 * sd), 2.0 * whole)
    beyond = jnp.where(observed, jnp.abs(y - centre) / (reach + 1e-5 * jnp.abs(y) + 1e-30), 0.0)
    return EnsembleDiagnostics(lost, surprise, beyond.max(), beyond.argmax(), jnp.asarray(False))


def _thin(x: Array, size: int) -> Array:
    return x[:, :: max(1, x.shape[1] // max(size, 1))][:, :size]
