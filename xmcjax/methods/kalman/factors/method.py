"""The likelihood and the draws of a factor model, by the recursions that its layout names."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.factors import banded as by_bands
from xmcjax.methods.kalman.factors import recursions
from xmcjax.methods.kalman.factors.layout import PanelLayout
from xmcjax.methods.kalman.factors.recursions import Factors
from xmcjax.methods.kalman.sampling import mirror
from xmcjax.runtime.noise import normal


def log_likelihood(model: Factors, layout: PanelLayout, y: Array) -> Array:
    """log p(y) for a panel `(T, N)`."""
    return _choose(
        model,
        layout,
        lambda m: by_bands.log_likelihood(m, y, layout.bands),
        lambda m: recursions.log_likelihood(m, layout, y),
    )


def draw_states(
    key: Array, model: Factors, layout: PanelLayout, y: Array, num_draws: int, *, antithetic: bool
) -> tuple[Array, Array]:
    """Draws `(D, T, r + N)` of the factors and the series, and log p(y)."""
    count = (num_draws + 1) // 2 if antithetic else num_draws
    noise = normal(key, (len(y), sum(model.loadings.shape), count))
    noise = mirror(noise, num_draws) if antithetic else noise
    states, value = _choose(
        model,
        layout,
        lambda m: by_bands.draw_states(m, y, layout.bands, noise),
        lambda m: recursions.draw_states(m, layout, y, noise),
    )
    return jnp.moveaxis(states, -1, 0), value


def _choose(model: Factors, layout: PanelLayout, banded: Callable, filtered: Callable) -> Any:
    if not layout.bands:
        return filtered(model)
    accurate = by_bands.is_accurate(model)
    # Under vmap both branches run, so the one that is dropped must stay finite.
    eye = jnp.eye(len(model.cov), dtype=model.cov.dtype)
    benign = model._replace(loadings=0 * model.loadings, cov=eye, stationary_cov=eye)
    safe = jax.tree.map(lambda a, b: jnp.where(accurate, a, b), model, benign)
    # Without the checkpoint, a gradient would make room for the filter's steps even when unused.
    return jax.lax.cond(accurate, lambda: banded(safe), lambda: jax.checkpoint(filtered)(model))
