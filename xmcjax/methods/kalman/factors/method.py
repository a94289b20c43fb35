"""The likelihood, moments and draws of a factor model, by the recursions that its layout names."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.methods.kalman import filtering, sampling
from xmcjax.methods.kalman import innovations as general
from xmcjax.methods.kalman.factors import banded as by_bands
from xmcjax.methods.kalman.factors import collapsed, recursions
from xmcjax.methods.kalman.factors.form import Factors, linear_form, state_mean
from xmcjax.methods.kalman.factors.layout import (
    CollapsedLayout,
    PanelLayout,
    collapsed_layout,
    layout_for,
)
from xmcjax.methods.linalg import factorise
from xmcjax.runtime.arrays import full_precision, is_concrete
from xmcjax.runtime.noise import normal
from xmcjax.runtime.padding import rounded_length

FactorLayout = PanelLayout | CollapsedLayout


def layout_of(model: Any, y: Array) -> FactorLayout | None:
    """For the draws and likelihood of a checked model; None if the general recursions must run."""
    rank = model.loadings.shape[1]
    if model.quarterly or np.size(model.factor_transition) > rank**2:
        return collapsed_layout_of(model, y)
    return layout_for(y, model.representation, rank)


def collapsed_layout_of(model: Any, y: Any, *, to_end: bool = False) -> CollapsedLayout | None:
    """None if y's gaps are not known, or if the collapsed filter would be slow or inaccurate."""
    if not is_concrete(y) or (is_concrete(accurate := _is_accurate(model)) and not accurate):
        return None
    size, rank = model.loadings.shape
    num_lags = np.size(model.factor_transition) // rank**2
    layout = collapsed_layout(y, num_lags, model.quarterly, to_end=to_end)
    if (layout.sources.shape[1] - num_lags - 1) * rank > size:  # the gaps outweigh the series
        return None
    return layout.replace(unchecked=not is_concrete(accurate))


def log_likelihood(model: Factors, layout: FactorLayout, y: Array) -> Array:
    """log p(y) for a panel `(T, N)`."""
    model, y = _centred(model, y)
    if isinstance(layout, CollapsedLayout):
        return _if_accurate(
            model,
            layout,
            lambda m: collapsed.log_likelihood(m, layout, y),
            lambda m: filtering.log_likelihood(_system(m, layout), y),
        )
    return _if_accurate(
        model,
        layout,
        lambda m: by_bands.log_likelihood(m, y, layout.bands),
        lambda m: recursions.log_likelihood(m, layout, y),
    )


def innovations(model: Factors, layout: FactorLayout, y: Array) -> general.Innovations:
    """Each value against those before it, which a collapsed step does not tell apart."""
    model, y = _centred(model, y)
    if isinstance(layout, CollapsedLayout):
        return general.innovations(_system(model, layout), y)
    return recursions.innovations(model, layout, y)


def filter_moments(
    model: Factors, layout: CollapsedLayout, y: Array, steps: Any = slice(None)
) -> tuple[Array, Array, Array]:
    """The law of `x[t]` given `y[: t + 1]` at these steps, for a layout `to_end`; and log p(y)."""
    centred, y = _centred(model, y)

    def dense(m: Factors) -> tuple[Array, Array, Array]:
        mean, cov, value = filtering.filter_moments(_system(m, layout), y)
        return mean[steps], cov[steps], value

    mean, cov, value = _if_accurate(
        centred, layout, lambda m: collapsed.filtered_moments(m, layout, y, steps), dense
    )
    return mean + state_mean(model, layout.quarterly)[None], cov, value


def draw_ahead(
    key: Array, model: Any, layout: CollapsedLayout, y: Array, num_draws: int, horizon: int
) -> tuple[Array, Array]:
    """Draws `(D, horizon, dx)` of the states after y, for a layout `to_end`; and log p(y)."""
    rows = (0, rounded_length(len(y)) - len(y)), (0, 0)  # so that the next lengths compile nothing
    longer = jax.tree.map(lambda a: np.pad(a, rows, constant_values=-1), layout)
    padded = np.pad(y, rows, constant_values=np.nan)
    return _draw_ahead(key, model, longer, padded, np.array([len(y) - 1]), num_draws, horizon)


@functools.partial(jax.jit, static_argnums=(5, 6))
@full_precision
def _draw_ahead(
    key: Array, model: Any, layout: CollapsedLayout, y: Array, last: Array, count: int, horizon: int
) -> tuple[Array, Array]:
    factors = model.factor_form()
    (mean,), (cov,), value = filter_moments(factors, layout, y, last)
    step = _system(factors, layout).at(jnp.asarray(1))
    noise, root = normal(key, (horizon + 1, len(mean), count)), factorise(step.Q).lower

    def advance(states: Array, z: Array) -> tuple[Array, Array]:
        return (step.f + step.F @ states + root @ z,) * 2

    first = mean[:, None] + factorise(cov).lower @ noise[0]
    return jnp.moveaxis(jax.lax.scan(advance, first, noise[1:])[1], -1, 0), value


def smoothed_mean(model: Factors, layout: CollapsedLayout, y: Array) -> tuple[Array, Array]:
    """E(x | y) `(T, dx)` and log p(y), for a layout that is known to be accurate."""
    centred, rows = _centred(model, y)
    no_noise = jnp.zeros((*collapsed.noise_shape(model, len(y)), 1), y.dtype)
    states, value = collapsed.draw_states(centred, layout, rows, no_noise)
    return states[..., 0] + state_mean(model, layout.quarterly)[None], value


def draw_states(
    key: Array, model: Factors, layout: FactorLayout, y: Array, num_draws: int, *, antithetic: bool
) -> tuple[Array, Array]:
    """Draws `(D, T, dx)` of the state, which ends with the series, and log p(y)."""
    centred, rows = _centred(model, y)

    def noise(*shape: int) -> Array:
        drawn = normal(key, (*shape, (num_draws + 1) // 2 if antithetic else num_draws))
        return sampling.mirror(drawn, num_draws) if antithetic else drawn

    if isinstance(layout, CollapsedLayout):

        def dense(m: Factors) -> tuple[Array, Array]:
            system = _system(m, layout)
            drawn, _, value = sampling.draw_states(
                key, system, rows, num_draws, antithetic=antithetic
            )
            return jnp.moveaxis(drawn, 0, -1), value

        z, mean = noise(*collapsed.noise_shape(model, len(y))), state_mean(model, layout.quarterly)
        states, value = _if_accurate(
            centred, layout, lambda m: collapsed.draw_states(m, layout, rows, z), dense
        )
    else:
        z, mean = noise(len(y), sum(model.loadings.shape)), state_mean(model, ())
        states, value = _if_accurate(
            centred,
            layout,
            lambda m: by_bands.draw_states(m, rows, layout.bands, z),
            lambda m: recursions.draw_states(m, layout, rows, z),
        )
    known = jnp.pad(y, ((0, 0), (len(mean) - y.shape[1], 0)), constant_values=jnp.nan)[None]
    states = jnp.moveaxis(states, -1, 0) + mean[None, None]
    return jnp.where(jnp.isnan(known), states, known), value


@jax.jit
@full_precision
def _is_accurate(model: Any) -> Array:
    return collapsed.is_accurate(model.factor_form())


def _centred(model: Factors, y: Array) -> tuple[Factors, Array]:
    return model._replace(mean=jnp.zeros_like(model.mean)), y - model.mean[None]


def _system(model: Factors, layout: CollapsedLayout) -> Any:
    return linear_form(model, layout.quarterly).system()


def _if_accurate(model: Factors, layout: FactorLayout, fast: Callable, robust: Callable) -> Any:
    if isinstance(layout, CollapsedLayout):
        if not layout.unchecked:
            return fast(model)
        accurate = collapsed.is_accurate(model)
    elif layout.bands:
        accurate = by_bands.is_accurate(model)
    else:
        return robust(model)
    # Under vmap both branches run, so the one that is dropped must stay finite.
    cov, first = (jnp.eye(len(a), dtype=a.dtype) for a in (model.cov, model.stationary_cov))
    benign = model._replace(loadings=0 * model.loadings, cov=cov, stationary_cov=first)
    safe = jax.tree.map(lambda a, b: jnp.where(accurate, a, b), model, benign)
    # Without the checkpoint, a gradient would make room for the filter's steps even when unused.
    return jax.lax.cond(accurate, lambda: fast(safe), lambda: jax.checkpoint(robust)(model))
