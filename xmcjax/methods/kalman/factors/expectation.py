"""EM's objective for a factor model with gaps, after Bańbura and Modugno (2014).

The complete data are the factors, the monthly values behind the quarterly series, and the observed
monthly series. If they held the idiosyncratic components, they would determine the loadings, and EM
could never move those. The objective includes the stationary law of the first state.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.methods.kalman.factors import collapsed
from xmcjax.methods.kalman.factors.form import Factors
from xmcjax.methods.kalman.factors.layout import CollapsedLayout
from xmcjax.methods.linalg import diagonal, whiten


def expected_log_density(
    model: Factors, layout: CollapsedLayout, y: Array, mean: Array, cov: Array
) -> tuple[Array, Array]:
    """Up to a constant, given the smoothed moments of the collapsed state. y has mean zero.

    The second result has each series' residual degrees of freedom: in effect, how many of its own
    shocks the data reveal.
    """
    (rank, width), regular = model.transition.shape, collapsed.regular_elements(model, layout)
    first = (cov[0] + jnp.outer(mean[0], mean[0]))[np.ix_(regular, regular)]
    first_cov = collapsed.dynamics(model, layout).first_cov[np.ix_(regular, regular)]
    unknown, num_moves = cov[1:].sum(axis=0), len(y) - 1
    later, eye = unknown + mean[1:].T @ mean[1:], jnp.eye(len(unknown))
    shocks = eye[:rank] - model.transition @ eye[rank : rank + width]
    deviance = _deviance(first_cov, first, 1)
    deviance += _deviance(model.cov, shocks @ later @ shocks.T, num_moves)

    count, own = len(layout.quarterly), model.of_series(layout.quarterly)
    months = eye[layout.sources.shape[1] * rank + count :]
    now, before = (
        months[lag * count : (lag + 1) * count] - own.loadings @ eye[lag * rank : (lag + 1) * rank]
        for lag in (0, 1)
    )
    shocks = (now - own.ar[:, None] * before) / jnp.sqrt(own.var)[:, None]
    deviance += jnp.sum(shocks @ later * shocks) + num_moves * jnp.log(own.var).sum()

    monthly, freedom = _monthly_deviance(model, layout, y, mean, cov)
    quarterly = num_moves - jnp.sum(shocks @ unknown * shocks, axis=1)
    return -(deviance + monthly) / 2, freedom.at[np.array(layout.quarterly, int)].set(quarterly)


def _monthly_deviance(
    model: Factors, layout: CollapsedLayout, y: Array, mean: Array, cov: Array
) -> tuple[Array, Array]:
    """Each difference involves two slots, so no step's whole design need be formed."""
    (size, rank), num_slots = model.loadings.shape, layout.sources.shape[1]
    products = (model.loadings[:, :, None] * model.loadings[:, None]).reshape(size, -1)
    monthly = y.at[:, np.array(layout.quarterly, int)].set(jnp.nan)
    rows = collapsed.differences(model, layout, monthly)

    def common_cov(first: slice, second: slice) -> Array:
        return cov[:, first, second].reshape(len(y), -1) @ products.T

    now, *slots = (slice(j * rank, (j + 1) * rank) for j in range(num_slots))
    error, var = rows.value - mean[:, now] @ model.loadings.T, common_cov(now, now)
    for j, slot in enumerate(slots, 1):
        decay = jnp.where(rows.previous == j, rows.decay, 0.0)
        error += decay * (mean[:, slot] @ model.loadings.T)
        var += decay * (decay * common_cov(slot, slot) - 2 * common_cov(now, slot))
    terms = (error**2 + var) / rows.var + jnp.log(rows.var)
    return jnp.sum(rows.observed * terms), jnp.sum(rows.observed * (1 - var / rows.var), axis=0)


def _deviance(cov: Array, squares: Array, count: int) -> Array:
    """Of `count` normal vectors, from the sum of their outer products."""
    whitener = whiten(cov)
    return jnp.sum(whitener @ squares * whitener) - 2 * count * jnp.log(diagonal(whitener)).sum()
