"""A normal backward sampler: each x[t] is linear in x[t + 1], with normal noise.

Fitted to paths by least squares, it keeps their means and covariances at each step and between
neighbouring steps. It is a `Regression` with time first. Paths are `(T, elements, N)`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.learning.regression import Regression, fit_regression
from xmcjax.runtime import devices
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit


@quick_jit()
@full_precision
def fit_backward(paths: Array) -> Regression:
    """Regress each step on the next, and the last on nothing."""
    return jax.lax.map(lambda pair: fit_regression(*pair, robust=False), (paths, _following(paths)))


def colour(backward: Regression, noise: Array) -> Array:
    """The paths that standard normal `noise` gives."""
    if not devices.on_cpu() and noise.shape[1] <= noise.shape[2]:
        return _colour_in_parallel(backward, noise)

    def step(following: Array, inputs: tuple[Regression, Array]) -> tuple[Array, Array]:
        x = inputs[0].colour(inputs[1], following)
        return x, x

    return jax.lax.scan(step, jnp.zeros_like(noise[0]), (backward, noise), reverse=True)[1]


def _colour_in_parallel(backward: Regression, noise: Array) -> Array:
    """In log T rounds, not T tiny kernels. Few elements keep the products of slopes cheap."""

    def compose(later: tuple[Array, Array], own: tuple[Array, Array]) -> tuple[Array, Array]:
        return own[0] @ later[0], own[0] @ later[1] + own[1]

    # Distances from the intercepts keep their digits under a large level.
    slopes, intercepts = backward.coefficients, backward.intercept[..., None]
    shifts = slopes @ (_following(intercepts) - backward.centre[..., None]) + backward.mix @ noise
    return intercepts + jax.lax.associative_scan(compose, (slopes, shifts), reverse=True)[1]


def whiten(backward: Regression, paths: Array) -> Array:
    """The inverse of `colour`; 0 for an element that the others fix."""
    return jax.vmap(Regression.whiten)(backward, paths, _following(paths))


def _following(paths: Array) -> Array:
    return jnp.concatenate([paths[1:], jnp.zeros_like(paths[:1])])
