"""A proposal for a normal prior: the Laplace approximation of the prior times one observation.

It works on the standardised noise z, so a singular covariance needs no care. For a linear Gaussian
observation it is the optimal proposal of Doucet, Godsill and Andrieu (2000).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# The share of draws that come from the prior, which bounds the weights (Hesterberg, 1995).
DEFENSIVE_SHARE = 0.1
_NEWTON_STEPS = 3
_STEP_SIZES = (0.0, 1.0, 0.5, 0.2, 0.05)


class LaplaceFit(NamedTuple):
    """N(mode, axes diag(1 / precisions) axes′), and roughly the log of E exp(log_likelihood)."""

    mode: Array
    axes: Array
    precisions: Array
    log_evidence: Array


def fit(log_likelihood: Callable[[Array], Array], start: Array) -> LaplaceFit:
    """Approximate N(z; 0, I) exp(log_likelihood(z)) by a few safeguarded Newton steps."""

    def objective(z: Array) -> Array:
        return jnp.nan_to_num(log_likelihood(z) - jnp.sum(z**2) / 2, nan=-jnp.inf)

    def slope(z: Array) -> tuple[Array, Array]:
        return (jax.grad(log_likelihood)(z),) * 2

    def improve(_: int, current: LaplaceFit) -> LaplaceFit:
        hessian, gradient = map(_finite, jax.jacfwd(slope, has_aux=True)(current.mode))
        curvatures, axes = eigh(-hessian)
        precisions = 1 + jnp.maximum(curvatures, 0)
        step = axes @ ((gradient - current.mode) @ axes / precisions)
        trials = current.mode[None] + jnp.array(_STEP_SIZES)[:, None] * step[None]
        values = jax.vmap(objective)(trials)
        log_evidence = values.max() - jnp.log(precisions).sum() / 2
        return LaplaceFit(trials[values.argmax()], axes, precisions, log_evidence)

    first = LaplaceFit(
        start, jnp.diag(jnp.ones_like(start)), jnp.ones_like(start), jnp.zeros_like(start[0])
    )
    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, first)


def propose(key: Array, noise: Array, law: LaplaceFit) -> tuple[Array, Array]:
    """A draw of z from the mixture of the fit and the prior, and the log of prior over mixture."""
    guided = law.mode + law.axes @ (noise / jnp.sqrt(law.precisions))
    z = jnp.where(jax.random.uniform(key) < DEFENSIVE_SHARE, noise, guided)
    distances = law.precisions * ((z - law.mode) @ law.axes) ** 2
    log_gain = jnp.sum(z**2 - distances + jnp.log(law.precisions)) / 2
    return z, -jnp.logaddexp(math.log(DEFENSIVE_SHARE), math.log1p(-DEFENSIVE_SHARE) + log_gain)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """One library call a particle would be most of the cost for a scalar state."""
    return (matrix[0], jnp.ones_like(matrix)) if len(matrix) == 1 else jnp.linalg.eigh(matrix)
