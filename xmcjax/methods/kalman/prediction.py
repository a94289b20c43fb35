"""Exact forecasts and imputations for linear Gaussian models."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.shapes import model_shapes
from xmcjax.methods.kalman import feedback
from xmcjax.methods.kalman.centring import centre
from xmcjax.methods.kalman.factors import method as factor_method
from xmcjax.methods.kalman.filtering import last_moments
from xmcjax.methods.kalman.flexible import FlexibleLinear
from xmcjax.methods.kalman.forms import check_result, has_factor_form
from xmcjax.methods.kalman.sampling import draw_states
from xmcjax.methods.kalman.system import System
from xmcjax.methods.linalg import factorise
from xmcjax.methods.observations import continue_path, fill_gaps, for_each_draw, pad_for_forecast
from xmcjax.runtime.arrays import full_precision, is_concrete

_MAX_NUMBERS = 2**24  # in the whole paths that are held at once, where only their ends are wanted


def draw_linear(
    key: Array, method: Any, model: Any, y: Array, params: dict, count: int, horizon: int
) -> tuple[Array, Array]:
    """States and observations over the `horizon` after y, or without one over y itself."""
    rows = y.reshape(len(y), -1)
    if params:
        *drawn, value = for_each_draw(_draw_one, (method, horizon), key, model, params, None, rows)
        value = value.sum()
    else:
        *drawn, value = _draw(key, model, rows, method, count, horizon)
    check_result(model, value)
    shapes = zip(drawn, model_shapes(model, len(y)), strict=True)
    states, observations = (a.reshape(count, horizon or len(y), *own.shape) for a, own in shapes)
    return states, observations


def _draw_one(key: Array, model: Any, _: None, y: Array, method: Any, horizon: int) -> tuple:
    return _draw(key, model, y, method, 1, horizon)


def _draw(key: Array, model: Any, y: Array, method: Any, count: int, horizon: int) -> tuple:
    if has_factor_form(model):
        return _draw_factors(key, model, y, method, count, horizon)
    if not horizon:
        return _impute(key, model, y, method, count)
    if not getattr(model.linear_form(), "has_intercepts", False):
        return _forecast(key, model, pad_for_forecast(model, y), len(y), count, horizon)
    has_gaps = not is_concrete(y) or bool(np.isnan(y).any())
    return _forecast_with_intercepts(key, model, y, has_gaps, count, horizon)


def _draw_factors(key: Array, model: Any, y: Array, method: Any, count: int, horizon: int) -> tuple:
    """Its state holds the series, so its own fast draws fill the gaps and the steps after y."""
    if horizon and (layout := factor_method.collapsed_layout_of(model, y, to_end=True)) is not None:
        states, value = factor_method.draw_ahead(key, model, layout, y, count, horizon)
        return states, states[..., -y.shape[1] :], value
    xp: Any = np if is_concrete(y) else jnp
    longer = xp.pad(y, ((0, horizon), (0, 0)), constant_values=np.nan)
    num_batches = -(-count * longer.size // _MAX_NUMBERS) if horizon else 1
    size, parts = -(-count // min(num_batches, count)), []
    for own in jax.random.split(key, -(-count // size)):
        paths = method.draw(own, model, longer, size)
        parts.append(paths.states[:, -horizon:])
    states = jnp.concatenate(parts)[:count]
    return states, states[..., -y.shape[1] :], paths.log_likelihood


@functools.partial(jax.jit, static_argnums=(4, 5))
@full_precision
def _forecast(
    key: Array, model: Any, y: Array, length: Array, count: int, horizon: int
) -> tuple[Array, ...]:
    """The rows of y from `length` on are padding."""
    form, (key, later_key) = model.linear_form(), jax.random.split(key)
    keys = jax.random.split(later_key, count)
    if not isinstance(form, FlexibleLinear):
        last, value = _draw_last(key, form.system(), y, length, count)
        row = y[length - 1]
        return *jax.vmap(lambda k, x: continue_path(k, form, x, row, length, horizon))(
            keys, last
        ), value
    system, effects = form.parts(len(y) + horizon)
    last, value = _draw_last(key, feedback.augment(*form.parts(len(y))), y, length, count)

    def later(key: Array, state: Array) -> tuple[Array, Array]:
        times = length + jnp.arange(horizon)
        return feedback.simulate_from(key, system, effects, form.intercepts, state, None, times)

    return *jax.vmap(later)(keys, last), value


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
@full_precision
def _forecast_with_intercepts(
    key: Array, model: Any, y: Array, has_gaps: bool, count: int, horizon: int
) -> tuple[Array, ...]:
    """They may read any value of y, so each draw needs the whole series, with draws in its gaps."""
    form, (key, later_key) = model.linear_form(), jax.random.split(key)
    system, effects = form.parts(len(y) + horizon)
    if has_gaps:
        states, filled, value = _draw_flexible(key, form, y, count)
        last = states[:, -1, : len(system.initial_mean)]
    else:
        filled, (last, value) = None, _draw_last(key, form.system(y), y, jnp.asarray(len(y)), count)

    def later(given: tuple) -> tuple[Array, Array]:
        key, state, past = given
        past = jnp.pad(y if past is None else past, ((0, horizon), (0, 0)))
        times = len(y) + jnp.arange(horizon)
        return feedback.simulate_from(key, system, effects, form.intercepts, state, past, times)

    given, batch = (jax.random.split(later_key, count), last, filled), _MAX_NUMBERS // y.size
    return *jax.lax.map(later, given, batch_size=min(max(batch, 1), count)), value


def _draw_last(key: Array, system: System, y: Array, length: Array, count: int) -> tuple:
    """Draws of the state at step `length` − 1, and log p(y)."""
    system, y, shift = centre(system, y)
    mean, cov, value = last_moments(system, y, length)
    noise = jax.random.normal(key, (count, len(mean)))
    return (shift + mean)[None] + noise @ factorise(cov).lower.T, value


def _impute(key: Array, model: Any, y: Array, method: Any, count: int) -> tuple[Array, ...]:
    if isinstance(form := model.linear_form(), FlexibleLinear):
        states, filled, value = _draw_flexible(key, form, y, count)
        return states[..., : form.step_shapes()[0][0]], filled, value
    key, fill_key = jax.random.split(key)
    paths = method.draw(key, model, y, count)
    states = paths.states.reshape(count, len(y), -1)
    filled, _ = for_each_draw(fill_gaps, (), fill_key, form, {}, states, y)
    return states, filled, paths.log_likelihood


@functools.partial(jax.jit, static_argnums=3)
@full_precision
def _draw_flexible(key: Array, form: FlexibleLinear, y: Array, count: int) -> tuple[Array, ...]:
    """Draws of x[t] with y[t] and its lags after it, of y alone, and log p(y)."""
    system, effects = form.parts(len(y))
    (dy, dx), width = system.observation_matrix.shape[-2:], effects.state.shape[-1]
    if form.has_intercepts:
        system = feedback.intercept_series(system, form.intercepts, y)
    if not width:  # one lag that has no effect puts y in the state
        effects = feedback.Feedback(jnp.zeros((dx, dy)), jnp.zeros((dy, dy)))
        mean, cov = (jnp.pad(a, (0, dy)) for a in (system.initial_mean, system.initial_cov))
        system = system.replace(initial_mean=mean, initial_cov=cov)
    system = feedback.augment(system, effects).replace(num_hidden=0)
    centred = centre(system, y)
    states, _, value = draw_states(key, centred.system, centred.y, count)
    states += centred.shift[None, None]
    return states, jnp.where(jnp.isnan(y)[None], states[..., dx : dx + dy], y[None]), value
