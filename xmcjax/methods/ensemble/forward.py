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
from xmcjax.methods.ensemble import backward, linear, local, serial
from xmcjax.methods.ensemble.inflation import Inflation
from xmcjax.methods.ensemble.limits import Limits, takes_few_values
from xmcjax.methods.ensemble.serial import Rounds
from xmcjax.methods.linalg import factorise
from xmcjax.methods.particle import feynman_kac
from xmcjax.methods.particle.feynman_kac import FeynmanKac, Step, Weighed, equal_weights
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import ONE_DEVICE, Devices

# Of the members that stay effective at a step. Where no shift corrects the kernel, it is narrow.
_SHARE, _UNSHIFTED_SHARE = 0.2, 0.03
_HUGE = 1e15  # a member beyond this has exploded, and its square would overflow
_FAR_SQUARE = 16.0  # of a standardised error, beyond which its cost in a score grows only slowly


@dataclasses.dataclass(frozen=True)
class EnsembleOptions:
    """What decides the compiled program."""

    num_members: int
    linear: bool
    num_kept: int = 0  # members of each step
    smooths: bool = True
    iterations: int = 1
    devices: Devices = ONE_DEVICE  # among which the members are divided
    keeps_cov: bool = True
    keeps_forecasts: bool = True  # beside the updated members


class Remedies(NamedTuple):
    """For the sampling error of the members. Their values decide no compiled program."""

    inflation: Any = 1.0  # as the user gave it
    tapers: Array | Rounds | None = None
    chosen: Inflation | None = None  # with which the run is scored too
    neighbours: Any = None  # of each element, if regressions on the state are localised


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
    variance: Array
    cov: Array | None
    backward: Regression | None
    forecasts: Array  # some members before the update, `(T, elements, kept)`
    members: Array  # and after it
    limits: Limits
    signs: EnsembleDiagnostics
    score: Array | None = None  # of each step's forecasts of the columns of y


class Note(NamedTuple):
    """What an update leaves for the move after it, and for the record."""

    forecasts: Any  # some members before the update
    limits: Limits
    signs: Any
    log_fit: Any  # of y under a normal law with the moments of its simulations
    score: Any = None


def ensemble_model(
    model: StateSpaceModel,
    num_steps: int,
    series: Array,
    options: EnsembleOptions,
    remedies: Remedies,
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
            rows, settings = (series[t - 1 - first], value), (remedies, options.iterations)
            x, updated, signs, log_fit, score = _linear_step(
                keys[1], model, spec, circular.observation, (previous, x), rows, t, *settings
            )
            updated = options.devices.split(updated, axis=-1)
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
            if remedies.chosen is not None:
                shifts += remedies.chosen.shifts(x, x + shifts, jax.nn.softmax(log_weights))
            updated = limits.shift(keys[2], x, jnp.where(fixed[:, None], 0.0, shifts))
            signs = _signs(simulated, simulated.std(axis=1), value, (~valid).mean(dtype=x.dtype))
            log_fit, score = _normal_fit(simulated, 0.0, value), _score(simulated, 0.0, value)
        signs = signs._replace(few_values=jnp.any(fixed & (x.std(axis=1) > 0)))
        note = Note(_thin(x, options.num_kept), limits, signs, log_fit, score)
        return Weighed((updated, x, previous), log_weights, note)

    def move(step: Step, inputs: tuple) -> tuple[tuple, float]:
        x, (keys, value, t), limits = step.parents[0], inputs, step.note.limits
        centre = x.mean(axis=1, keepdims=True)
        extra = jnp.where(t == last, 0.0, remedies.inflation - 1) * (x - centre)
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
    remedies: Remedies,
) -> EnsembleRun:
    """Follow `y` `(T, *observation_shape)`."""
    spec, size, series = state_spec(model, len(y)), options.num_members, y.reshape(len(y), -1)
    filtering, begin = ensemble_model(model, len(y), series, options, remedies, last=len(y) - 1)

    def record(step: Step) -> EnsembleRun:
        (x, forecast, previous), note = step.parents, step.note
        mean = x.mean(axis=1)
        anomalies = x - mean[:, None]
        cov = anomalies @ anomalies.T / (size - 1) if options.keeps_cov else None
        variance = x.var(axis=1, ddof=1) if cov is None else jnp.diagonal(cov)
        # The choice of members depended on this step alone, which leaves the earlier one's law.
        backward = fit_regression(previous, forecast, robust=False) if options.smooths else None
        kept = note.forecasts[:, : size * options.keeps_forecasts], _thin(x, options.num_kept)
        score = None if remedies.chosen is None else note.score
        return EnsembleRun(mean, variance, cov, backward, *kept, note.limits, note.signs, score)

    keys, times = jax.random.split(key, (len(y) + 1, 4)), jnp.arange(len(y))
    inputs = keys[1:], series, times
    (_, last, _), run = feynman_kac.run(keys[1:, 0], filtering, *begin(keys[0, 0]), inputs, record)
    if (
        not options.smooths and options.num_kept == size and size % options.devices.count == 0
    ):  # they stay divided
        forecasts, members = options.devices.split((run.forecasts, run.members), axis=-1)
        run = options.devices.replicate(run._replace(forecasts=None, members=None))
        return run._replace(forecasts=forecasts, members=members)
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
    remedies: Remedies,
    iterations: int,
) -> tuple[Array, Array, EnsembleDiagnostics, Array, Array]:
    """From the members and rows before and at step `t`: the forecasts, and their update."""
    (previous, x), (before, y), (_, tapers, chosen, neighbours) = members, rows, remedies
    signal_key, rotation_key, move_key = jax.random.split(key, 3)

    def observe(key: Array, column: Array) -> Array:
        state = as_state(spec, column).reshape(spec.shape).astype(spec.dtype)
        drawn = draw_observation(key, model, state, t).reshape(-1).astype(x.dtype)
        return _around_y(y, drawn, circular)

    def simulate(x: Array) -> tuple[Array, Array, Array]:
        """The mean of y at each member, its noise as the update takes it, and the variances."""
        if isinstance(tapers, Rounds):
            signal, variances = linear.signal_and_variances(signal_key, observe, x)
            return signal, variances, variances
        signal, noise = linear.signal_and_noise(signal_key, observe, x)
        return signal, noise, jnp.diagonal(noise)

    def update(x: Array, signal: Array, noise: Array) -> tuple[Array, Array]:
        if isinstance(tapers, Rounds):
            return serial.update(x, signal, noise, y, tapers)
        return linear.update(x, signal, noise, y, tapers), _normal_fit(signal, noise, y)

    def linearise(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Move the members from where y says that they were, and undo that shift linearly."""
        signal, noise, variances = simulate(carry[0])
        score = jnp.where(i == 1, _score(signal, variances, y), carry[1])  # later ones have seen y
        near = as_state(spec, update(previous, signal, noise)[0])
        key = jax.random.fold_in(move_key, i)
        moved = draw_columns(model, spec, draw_transition, key, near, t - 1, before)
        if neighbours is not None:
            slopes = backward.regress(moved, near, neighbours)[0]
            return moved + backward.predict(slopes, neighbours, previous - near), score
        slopes = fit_regression(moved, near, robust=False, full_covariance=False).coefficients
        return moved + slopes @ (previous - near), score

    earlier = jnp.zeros((), x.dtype)
    if iterations > 1:
        passes = functools.partial(jax.lax.fori_loop, 1, iterations, linearise)
        x, earlier = jax.lax.cond(t > 0, passes, lambda carry: carry, (x, earlier))
    signal, noise, variances = simulate(x)
    score = jnp.where((iterations > 1) & (t > 0), earlier, _score(signal, variances, y))
    lost = 1 - jnp.isfinite(signal).all().astype(x.dtype)
    signs = _signs(signal, jnp.sqrt(signal.var(axis=1) + variances), y, lost)
    if chosen is None:
        updated, log_fit = update(x, signal, noise)
    else:
        wide, signal, extra = chosen.widen(x, signal, variances, y, tapers)
        noise += extra if noise.ndim == 1 else jnp.diag(extra)
        updated, log_fit = update(wide, signal, noise)
        updated += chosen.shifts(wide, updated)
    return x, linear.rotate(rotation_key, updated), signs, log_fit, score


def _score(simulated: Array, noise: Any, y: Array) -> Array:
    """The mean log density of y's columns, each under a long-tailed normal law; NaN in a gap."""
    variance = simulated.var(axis=1, ddof=1) + noise
    variance += (jnp.finfo(y.dtype).eps * y) ** 2 + jnp.finfo(y.dtype).tiny
    squares = jnp.minimum((y - simulated.mean(axis=1)) ** 2 / variance, _HUGE)
    tails = _FAR_SQUARE * (1 + jnp.log(squares / _FAR_SQUARE))
    terms = jnp.log(variance) + jnp.where(squares < _FAR_SQUARE, squares, tails)
    return -0.5 * jnp.mean(terms, where=~jnp.isnan(y))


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
