"""The localised backward pass: each element is regressed on its neighbours at the next step.

Members are columns `(elements, N)`. `neighbours` is `(elements, K)`, nearest first, with −1 where
there is none.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import Devices
from xmcjax.runtime.noise import normal

# Of standardised covariates. With less, going backwards amplifies whatever the transition damps.
_RIDGES = 0.03, 0.1, 0.3, 1.0
_JUDGES = 256  # elements on which the ridges are compared
_MAX_SQUARE = 4.0  # the mean square of paths around the filter, in its sds, which should be 1


def regress(target: Array, x: Array, neighbours: Array, caution: Any = 1.0) -> tuple[Array, Array]:
    """The slopes `(elements, K)` of `target` on the neighbours in `x`, and the residuals.

    The ridge is the one that best predicts members that are left out, times each row's `caution`.
    """
    target, x = (a - a.mean(axis=1, keepdims=True) for a in (target, x))
    norm = jnp.linalg.norm(x, axis=1)[neighbours]
    scale = jnp.where((neighbours >= 0) & (norm > 0), 1 / norm, 0.0)
    design = x[neighbours] * scale[:, :, None]
    gram, some = design @ design.mT, slice(None, None, max(len(x) // _JUDGES, 1))
    penalty = jnp.diag(1 + jnp.arange(neighbours.shape[1], dtype=x.dtype))[None]  # more if farther

    def left_out(ridge: Array) -> Array:
        solved = _solve(gram[some] + ridge * penalty, design[some])
        fitted = (design[some].mT @ (solved @ target[some, :, None]))[..., 0]
        leverage = 1 / x.shape[1] + jnp.sum(design[some] * solved, axis=1)
        errors = (target[some] - fitted) / (1 - leverage)
        total = jnp.sum(target[some] ** 2, axis=1)
        return jnp.sum(jnp.where(total > 0, jnp.sum(errors**2, axis=1) / total, 0.0))

    ridges = jnp.array(_RIDGES, x.dtype)
    ridge = ridges[jnp.argmin(jax.lax.map(left_out, ridges))] * jnp.reshape(caution, (-1, 1, 1))
    slopes = _solve(gram + ridge * penalty, design @ target[:, :, None])
    fitted = jnp.sum(slopes * design, axis=1)
    # Under a ridge the two parts are correlated, so the residuals need more spread to add up.
    total, explained, left = (jnp.sum(a**2, axis=1) for a in (target, fitted, target - fitted))
    growth = jnp.where(left > 0, jnp.maximum(total - explained, left) / left, 1.0)
    return slopes[..., 0] * scale, (target - fitted) * jnp.sqrt(growth)[:, None]


def _solve(matrices: Array, right: Array) -> Array:
    """Many small positive definite systems. LAPACK's batches can hang under a mesh of CPUs."""
    size = matrices.shape[-1]

    def eliminate(k: Array, system: Array) -> Array:
        row = system[:, k, None, :] / system[:, k, k, None, None]
        is_pivot = (jnp.arange(size) == k)[None, :, None]
        return jnp.where(is_pivot, row, system - system[:, :, k, None] * row)

    system = jnp.concatenate([matrices, right], axis=-1)
    return jax.lax.fori_loop(0, size, eliminate, system)[..., size:]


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
    """Paths `(T, elements, D)`, from members `(T, elements, N)` before and after each update."""
    num_steps, num_elements, size = members.shape
    keys = jax.random.split(key, num_steps)

    def step(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
        following, squares = carry
        # Paths that stray from the filter show that the pass is unstable there, so it is damped.
        nearby = jnp.mean(squares[neighbours], axis=1, where=neighbours >= 0)
        caution = jnp.clip(nearby / _MAX_SQUARE, 1.0, 1e3) ** 2
        # The last step has no successor, and a constant covariate gets no slope.
        forecast = jnp.where(t < num_steps - 1, forecasts[t + 1], 0.0)
        slopes, residuals = regress(*devices.split((members[t], forecast, neighbours, caution)))
        mixing = normal(keys[t], (size, num_draws)).astype(members.dtype) / (size - 1) ** 0.5
        changes = following - forecast.mean(axis=1, keepdims=True)
        shifts = devices.split(residuals @ mixing + predict(slopes, neighbours, changes), axis=-1)
        x, variance = members[t].mean(axis=1, keepdims=True) + shifts, members[t].var(axis=1)
        return (x, jnp.where(variance > 0, jnp.mean(shifts**2, axis=1) / variance, 0.0)), x

    start = jnp.zeros((num_elements, num_draws), members.dtype)
    paths = jax.lax.scan(step, (start, start[:, 0]), jnp.arange(num_steps), reverse=True)[1]
    return devices.replicate(paths) if num_draws % devices.count else devices.split(paths, axis=-1)
