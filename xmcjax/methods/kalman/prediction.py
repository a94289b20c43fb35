"""Exact forecasts and imputations for linear Gaussian models."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.shapes import model_shapes
from xmcjax.methods.kalman import feedback
from xmcjax.methods.kalman.filtering import filter_moments
from xmcjax.methods.kalman.flexible import FlexibleLinear
from xmcjax.methods.kalman.forms import check_result
from xmcjax.methods.kalman.sampling import draw_states
from xmcjax.methods.linalg import factorise
from xmcjax.methods.observations import continue_path, fill_gaps, for_each_draw
from xmcjax.runtime.arrays import full_precision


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
    if horizon:
        return _forecast(key, model, y, count, horizon)
    return _impute(key, model, y, method, count)


@functools.partial(jax.jit, static_argnums=(3, 4))
@full_precision
def _forecast(key: Array, model: Any, y: Array, count: int, horizon: int) -> tuple[Array, ...]:
    form, (key, later_key) = model.linear_form(), jax.random.split(key)
    keys = jax.random.split(later_key, count)
    if not isinstance(form, FlexibleLinear):
        mean, cov, value = filter_moments(form.system(), y)
        noise = jax.random.normal(key, (count, mean.shape[1]))
        last = mean[-1:] + noise @ factorise(cov[-1]).lower.T
        return *jax.vmap(lambda k, x: continue_path(k, form, x, y, horizon))(keys, last), value
    states, filled, value = _draw_flexible(key, form, y, count)
    system, effects = form.parts(len(y) + horizon)

    def later(key: Array, state: Array, past: Array) -> tuple[Array, Array]:
        state, past = state[: len(system.initial_mean)], jnp.pad(past, ((0, horizon), (0, 0)))
        return feedback.simulate_from(key, system, effects, form.intercepts, state, past, len(y))

    return *jax.vmap(later)(keys, states[:, -1], filled), value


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
    states, _, value = draw_states(key, system, y, count)
    return states, jnp.where(jnp.isnan(y)[None], states[..., dx : dx + dy], y[None]), value
