"""A factor model's smoothing law with the idiosyncratic components integrated out.

With each series differenced across its gaps, the factors' precision is block banded, with as many
bands as the longest gap has steps, and the cost is linear in the number of series.
"""

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.factors.form import Factors
from xmcjax.methods.kalman.factors.gaps import fill_series, links
from xmcjax.methods.kalman.step import LOG_2PI
from xmcjax.methods.linalg import diagonal, dot, factorise, whiten


def is_accurate(model: Factors) -> Array:
    """Whether a precision matrix keeps half the digits: no variance is near zero."""
    model = jax.lax.stop_gradient(model)
    noise = factorise(model.cov)
    rows = jnp.vstack([noise.whitener, model.loadings / jnp.sqrt(model.var)[:, None]])
    condition = jnp.sum(rows @ model.stationary_cov * rows)
    return noise.kept.all() & (condition < float(jnp.finfo(rows.dtype).eps) ** -0.5)


def log_likelihood(model: Factors, y: Array, bands: int) -> Array:
    """log p(y), for a panel in which no two neighbouring observations are over `bands` apart."""
    return _factorise(model, y, bands)[0]


def draw_states(model: Factors, y: Array, bands: int, noise: Array) -> tuple[Array, Array]:
    """Draws `(T, r + N, D)` from standard normals of that shape, and log p(y)."""
    rank = len(model.cov)
    value, (whiteners, columns, scores) = _factorise(model, y, bands)

    def retreat(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        whitener, column, target = inputs
        factors = dot(whitener.T, target - column.T @ later)
        return jnp.vstack([factors, later[:-rank]]), factors

    last = jnp.zeros((bands * rank, noise.shape[2]), y.dtype)
    inputs = whiteners, columns, scores + noise[:, :rank]
    _, factors = jax.lax.scan(retreat, last, inputs, reverse=True)
    return jnp.concatenate([factors, fill_series(model, y, factors, noise[:, rank:])], 1), value


def _factorise(model: Factors, y: Array, bands: int) -> tuple[Array, tuple[Array, ...]]:
    """Cholesky's factorisation of the precision, one block column a step, and its forward solve."""
    loadings, transition = model.loadings, model.transition
    rank, observed, data = len(transition), ~jnp.isnan(y), jnp.nan_to_num(y)
    past, following = links(model, y), links(model, y, reverse=True)

    # Each observation is in two differences: its own, and that of the next observation.
    own, onward = observed / past.var, observed * following.decay / following.var
    difference = data - past.decay * past.value
    scores = (own * difference - onward * (following.value - following.decay * data)) @ loadings
    deviance = jnp.sum(own * difference**2 + observed * (jnp.log(past.var) + LOG_2PI))

    first, noise = factorise(model.stationary_cov), factorise(model.cov)
    deviance += first.log_det + (len(y) - 1) * noise.log_det
    initial, arriving = first.whitener.T @ first.whitener, noise.whitener.T @ noise.whitener
    leaving = jnp.vstack([transition.T @ arriving @ transition, -arriving @ transition])
    products = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
    lags = jnp.arange(bands + 1)[:, None]

    def advance(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (fill, solved), (t, weight, onward, distance, score) = carry, inputs
        weights = jnp.where(lags == 0, weight[None], (lags == distance[None]) * -onward[None])
        prior = jnp.where(t < len(y) - 1, leaving, 0.0)
        prior += jnp.pad(jnp.where(t == 0, initial, arriving), ((0, rank), (0, 0)))
        column = (weights @ products).reshape(-1, rank) - jnp.pad(
            fill[:, :rank], ((0, rank), (0, 0))
        )
        column += jnp.pad(prior, ((0, (bands - 1) * rank), (0, 0)))
        whitener = whiten(column[:rank])
        below = dot(column[rank:], whitener.T)
        score = dot(whitener, score[:, None] - solved[:rank])
        fill = jnp.pad(fill[rank:, rank:], (0, rank)) + below @ below.T
        solved = jnp.pad(solved[rank:], ((0, rank), (0, 0))) + dot(below, score)
        return (fill, solved), (whitener, below, score)

    empty = jnp.zeros((bands * rank,) * 2, y.dtype), jnp.zeros((bands * rank, 1), y.dtype)
    weights = own + onward * following.decay
    inputs = jnp.arange(len(y)), weights, onward, following.distance, scores
    _, (whiteners, columns, scores) = jax.lax.scan(advance, empty, inputs)
    deviance -= 2 * jnp.log(diagonal(whiteners)).sum() + jnp.sum(scores**2)
    return -deviance / 2, (whiteners, columns, scores)
