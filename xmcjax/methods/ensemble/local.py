"""An ensemble Kalman update that is local in y, for laws that are not linear and normal.

It is the regression adjustment of Beaumont, Zhang and Balding (2002), with the fitted state as the
summary (Fearnhead and Prangle, 2012): weigh the members by how near their simulated y is to the
real one, regress the state on y under those weights, and shift each member along that slope.
Members are columns `(elements, N)`.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from xmcjax.learning.regression import arcsinh, compress

_SAMPLE = 256  # members from which quantiles are taken
_RIDGE = 1e-3  # of standardised features, some of which are nearly alike
_LINEAR_RIDGE, _CLEARLY_LESS = 1e-6, 0.8
_ROWS_PER_FEATURE = 16  # effective ones, that the weights must leave


def weights_and_shifts(
    x: Array, simulated: Array, y: Array, valid: Array, share: Array
) -> tuple[Array, Array]:
    """Log weights that leave this `share` of the `valid` members effective, and their shifts."""
    gaps = _feature_gaps(simulated, y)
    share = jnp.minimum(jnp.maximum(share, _ROWS_PER_FEATURE * len(gaps) / x.shape[1]), 0.9)
    equal = valid / valid.sum(dtype=x.dtype)
    explained = _slopes(x, gaps, equal) @ gaps
    left = _variance(x - explained, equal) + 1e-4 * _variance(x, equal)
    distance = jnp.sum(explained**2 * _inverse(left)[:, None], axis=0)
    log_weights = _kernel(jnp.where(valid, distance, jnp.inf), share)
    weights = jax.nn.softmax(log_weights)
    shifts = -_slopes(x, gaps, weights) @ gaps
    # The features only approximate a straight line, too roughly for a precise sensor.
    plain = jnp.where(jnp.isnan(y)[:, None], 0.0, simulated - y[:, None])
    plain *= _inverse(jnp.abs(plain) @ weights)[:, None]
    straight = -_slopes(x, plain, weights, _LINEAR_RIDGE) @ plain
    better = _variance(x + straight, weights) < _CLEARLY_LESS * _variance(x + shifts, weights)
    return log_weights, jnp.where(better[:, None], straight, shifts)


def _feature_gaps(simulated: Array, y: Array) -> Array:
    """Each member's features of y less those of the real one; 0 for a missing column.

    They show a location, a spread, and a size on the log scale, as of a count under a vague start.
    """
    sample = simulated[:, :: max(1, simulated.shape[1] // _SAMPLE)]
    ordered, size = jnp.sort(sample, axis=1), sample.shape[1]
    low, median, high = (ordered[:, i * size // 6, None] for i in (1, 3, 5))
    spread = jnp.where(high > low, (high - low) / 2, simulated.std(axis=1, keepdims=True))
    value = jnp.where(jnp.isnan(y[:, None]), median, y[:, None])
    least = jnp.min(jnp.where(sample == 0, jnp.inf, jnp.abs(sample)), axis=1, keepdims=True)
    unit = jnp.maximum(least, jnp.abs(value) / 4)

    def features(values: Array) -> Array:
        standard = jnp.clip((values - median) * _inverse(spread), -1e12, 1e12)
        parts = compress(standard / 2), jnp.log(standard**2 + 0.1), arcsinh(values / unit)
        return jnp.stack(parts)

    gaps = jnp.where(jnp.isnan(y)[None, :, None], 0.0, features(simulated) - features(value))
    return gaps.reshape(-1, simulated.shape[1])


def _slopes(x: Array, features: Array, weights: Array, ridge: float = _RIDGE) -> Array:
    """Of the weighted least-squares fit of `x`."""
    root = jnp.sqrt(weights)[None]
    centred = (features - (features @ weights)[:, None]) * root
    gram = centred @ centred.T
    # What varies only by rounding is constant.
    scale = jnp.where(jnp.diagonal(gram) > 1e-9, jax.lax.rsqrt(jnp.diagonal(gram)), 0.0)
    gram = gram * jnp.outer(scale, scale) + ridge * jnp.eye(len(gram), dtype=x.dtype)
    cross = centred @ ((x - (x @ weights)[:, None]) * root).T * scale[:, None]
    return cho_solve((jnp.linalg.cholesky(gram), True), cross).T * scale[None]


def _kernel(distance: Array, share: Array) -> Array:
    """The narrowest normal kernel that leaves the share effective, found by bisection."""
    sample = distance[:: max(1, len(distance) // (4 * _SAMPLE))]
    wanted = share * jnp.isfinite(sample).sum()

    def halve(i: Array, log_variance: Array) -> Array:
        trial = log_variance - 16 * 0.5**i
        weights = jax.nn.softmax(-sample * jnp.exp(-trial))
        return jnp.where(1 / jnp.sum(weights**2) >= wanted, trial, log_variance)

    log_variance = jax.lax.fori_loop(0, 10, halve, jnp.asarray(24.0, distance.dtype))
    return -jnp.maximum(distance - sample.min(), 0.0) * jnp.exp(-log_variance)


def _variance(x: Array, weights: Array) -> Array:
    return (x - (x @ weights)[:, None]) ** 2 @ weights


def _inverse(values: Array) -> Array:
    return jnp.where(values > 0, 1 / values, 0.0)
