"""The square-root ensemble Kalman update (Andrews, 1968; Whitaker and Hamill, 2002).

The observation's mean at each member, and the covariance of its noise, come from simulations.
Members are columns `(elements, N)`.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from xmcjax.methods.linalg import factorise
from xmcjax.runtime.devices import on_cpu
from xmcjax.runtime.noise import normal

_SHARED_DRAWS = 32  # at every member, with the same keys: additive noise then cancels exactly
_AT_ONCE, _AT_ONCE_ELSEWHERE = 2**13, 2**22  # values of y, below which those draws are one batch
_NOISE_DRAWS = 512  # the least number from which the noise is measured
_VARIANCE_DRAWS = 128  # the same, where only its variances are
_SIGNIFICANT = 4.0  # standard errors, below which a correlation of the noise counts as none


def signal_and_noise(key: Array, observe: Callable[[Array, Array], Array], x: Array) -> tuple:
    """The mean of y at each member `(series, N)`, and the covariance of y around it.

    `observe(key, column)` draws one flat observation.
    """
    shared_key, own_key = jax.random.split(key)
    shared = jax.vmap(observe, (0, None))
    mean = _signal(shared_key, observe, x)
    repeats = -(-_NOISE_DRAWS // x.shape[1])
    keys = jax.random.split(own_key, (x.shape[1], repeats))
    residuals = jax.vmap(shared)(keys, x.T) - mean.T[:, None]
    residuals = residuals.reshape(-1, len(mean))
    offset = residuals.mean(axis=0)
    centred = residuals - offset[None]
    cov = centred.T @ centred / len(centred)
    sd = jnp.sqrt(jnp.diagonal(cov))
    real = jnp.abs(cov) >= jnp.outer(sd, sd) * _SIGNIFICANT / math.sqrt(len(centred))
    # All or nothing, since dropping single entries may leave no covariance matrix.
    dependent = real.sum() > len(cov) + (len(cov) ** 2) // 400
    return mean + offset[:, None], jnp.where(dependent, cov, jnp.diag(sd**2))


def signal_and_variances(key: Array, observe: Callable[[Array, Array], Array], x: Array) -> tuple:
    """As `signal_and_noise`, with only the variances, and in the memory of one draw a member."""
    shared_key, own_key = jax.random.split(key)
    mean = _signal(shared_key, observe, x)

    def moments(keys: Array) -> tuple[Array, Array]:
        residuals = jax.vmap(observe, (0, 1), 1)(keys, x) - mean
        return residuals.mean(axis=1), residuals.var(axis=1)

    repeats = -(-_VARIANCE_DRAWS // x.shape[1])
    offsets, variances = jax.lax.map(moments, jax.random.split(own_key, (repeats, x.shape[1])))
    return mean + offsets.mean(axis=0)[:, None], variances.mean(axis=0) + offsets.var(axis=0)


def _signal(key: Array, observe: Callable[[Array, Array], Array], x: Array) -> Array:
    keys = jax.random.split(key, _SHARED_DRAWS)
    like = jax.eval_shape(observe, key, x[:, 0])
    if like.size * x.shape[1] < (_AT_ONCE if on_cpu() else _AT_ONCE_ELSEWHERE):
        return (
            jax.vmap(lambda column: jax.vmap(observe, (0, None))(keys, column))(x.T).mean(axis=1).T
        )

    def add(total: Array, key: Array) -> tuple[Array, None]:
        return total + (draw(key, x) - first), None

    draw = jax.vmap(observe, (None, 1), 1)
    first = draw(keys[0], x)  # differences from it keep their digits
    return first + jax.lax.scan(add, jnp.zeros_like(first), keys[1:])[0] / len(keys)


def update(x: Array, signal: Array, noise: Array, y: Array, tapers: Array | None) -> Array:
    """The members after seeing `y`, in which NaN means missing."""
    size, centre = x.shape[1], signal.mean(axis=1)
    anomalies = signal - centre[:, None]
    unit = jnp.sqrt(jnp.mean(anomalies**2, axis=1) + jnp.diagonal(noise))
    used = ~jnp.isnan(y) & (unit > 0)
    scale = jnp.where(used, 1 / unit, 0.0)
    anomalies *= scale[:, None]
    cross = (x - x.mean(axis=1, keepdims=True)) @ anomalies.T / (size - 1)
    own = anomalies @ anomalies.T / (size - 1)
    if tapers is not None:  # a column of y stands where the element that it weighs most does
        between = tapers[jnp.argmax(tapers, axis=0)]
        cross, own = cross * tapers, own * (between + between.T) / 2
    noise = noise * jnp.outer(scale, scale) + jnp.diag(~used)
    # In the noise itself, this ridge would put a floor under what a precise sensor can tell.
    ridge = 30 * jnp.finfo(x.dtype).eps * len(y) * jnp.eye(len(y))
    total_root, noise_root = jnp.linalg.cholesky(own + noise + ridge), factorise(noise).lower
    shift = cross @ cho_solve((total_root, True), jnp.where(used, (y - centre) * scale, 0.0))
    reduced = solve_triangular(total_root + noise_root, anomalies, lower=True)
    reduced = solve_triangular(total_root, reduced, lower=True, trans="T")
    return x + shift[:, None] - cross @ reduced


def rotate(key: Array, x: Array) -> Array:
    """Other members with the same mean and covariance, uniformly at random.

    Without this, the square-root update lets a few outlying members carry all of the variance.
    """
    centre, ones = x.mean(axis=1, keepdims=True), jnp.ones_like(x[:1])
    if len(x) < x.shape[1]:
        root = jnp.linalg.qr(jnp.concatenate([ones, x - centre]).T, mode="r")[1:, 1:]
    else:  # the coordinates of the anomalies in a basis that is orthogonal to a constant
        anomalies = (x - centre).T
        root = anomalies[1:] - anomalies[:1] / (1 + x.shape[1] ** 0.5)
    noise = normal(key, (len(root), x.shape[1])).astype(x.dtype)
    frame, triangle = jnp.linalg.qr(jnp.concatenate([ones, noise]).T)
    frame = jnp.where(jnp.diagonal(triangle)[None] < 0, -frame, frame)[:, 1:]
    return centre + root.T @ frame.T
