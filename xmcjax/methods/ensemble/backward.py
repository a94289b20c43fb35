"""The localised backward pass: each element is regressed on its neighbours at the next step.

Members are columns `(elements, N)`. `neighbours` is `(elements, K)`, with −1 where there is none.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.noise import normal

import os
_RIDGES = eval(os.environ.get("RIDGES", "(0.003, 0.01, 0.03, 0.1, 0.3, 1.0)"))
_JUDGES = 256  # elements on which the ridges are compared


def regress(target: Array, x: Array, neighbours: Array) -> tuple[Array, Array]:
    """The slopes `(elements, K)` of `target` on the neighbours in `x`, and the residuals.

    The ridge is the one that best predicts members that are left out.
    """
    target, x = (a - a.mean(axis=1, keepdims=True) for a in (target, x))
    norm = jnp.linalg.norm(x, axis=1)
    scale = jnp.where((neighbours >= 0) & (norm[neighbours] > 0), 1 / norm[neighbours], 0.0)
    design = x[neighbours] * scale[:, :, None]
    gram, cross = design @ design.mT, design @ target[:, :, None]
    # Farther neighbours are shrunk more.
    penalty = jnp.diag(1 + jnp.arange(neighbours.shape[1], dtype=x.dtype) ** float(os.environ.get("POW", 1)))[None]
    some = slice(None, None, max(len(x) // _JUDGES, 1))

    def left_out(ridge: Array) -> Array:
        white = solve_triangular(
            jnp.linalg.cholesky(gram[some] + ridge * penalty), design[some], lower=True
        )
        fitted = (white.mT @ (white @ target[some, :, None]))[..., 0]
        errors = (target[some] - fitted) / (1 - 1 / x.shape[1] - jnp.sum(white**2, axis=1))
        total = jnp.sum(target[some] ** 2, axis=1)
        return jnp.sum(jnp.where(total > 0, jnp.sum(errors**2, axis=1) / total, 0.0))

    ridges = jnp.array(_RIDGES, x.dtype)
    ridge = ridges[jnp.nanargmin(jax.lax.map(left_out, ridges))]
    root = jnp.linalg.cholesky(gram + ridge * penalty)
    slopes = jax.scipy.linalg.cho_solve((root, True), cross)
    return slopes[..., 0] * scale, target - jnp.sum(slopes * design, axis=1)


def predict(slopes: Array, neighbours: Array, changes: Array) -> Array:
    """The changes of the target that go with these `changes` `(elements, D)` of the covariates."""

    def add(k: Array, total: Array) -> Array:
        return total + slopes[:, k, None] * changes[neighbours[:, k]]

    return jax.lax.fori_loop(0, neighbours.shape[1], add, jnp.zeros_like(changes))


@quick_jit(4, 5)
@full_precision
def draw_paths(
    key: Array,
    forecasts: Array,
    members: Array,
    neighbours: Array,
    num_draws: int,
    devices: Devices,
) -> Array:
    """Paths `(T, elements, D)`, from all members before and after each update `(T, elements, N)`."""
    num_steps, _, size = members.shape
    keys = jax.random.split(key, num_steps)

    def around(t: Array, residuals: Array) -> Array:
        mixing = normal(keys[t], (size, num_draws)).astype(members.dtype) / (size - 1) ** 0.5
        return devices.split(members[t].mean(axis=1, keepdims=True) + residuals @ mixing, axis=-1)

    def step(following: Array, t: Array) -> tuple[Array, Array]:
        # The last step has no successor, and a constant covariate gets no slope.
        forecast = jnp.where(t < num_steps - 1, forecasts[t + 1], 0.0)
        slopes, residuals = regress(*devices.split((members[t], forecast, neighbours)))
        changes = following - forecast.mean(axis=1, keepdims=True)
        x = around(t, residuals) + predict(slopes, neighbours, changes)
        return x, x

    start = jnp.zeros((members.shape[1], num_draws), members.dtype)
    paths = jax.lax.scan(step, start, jnp.arange(num_steps), reverse=True)[1]
    return devices.replicate(paths) if num_draws % devices.count else devices.split(paths, axis=-1)
