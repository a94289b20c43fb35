"""An AR(1) component across the gaps of its series.

A series last seen k steps ago is quasi-differenced across its gap:
y[t] − ψᵏ y[t − k] = λ (η[t] − ψᵏ η[t − k]) + noise, and these noises are all independent. Given the
factors, each gap is an AR(1) bridge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.factors.form import Factors
from xmcjax.methods.linalg import dot


class Link(NamedTuple):
    """For each step and series, its nearest observation on one side; `decay` is 0 without one."""

    distance: Array
    decay: Array  # ψᵏ
    var: Array  # of the later ε given the earlier one
    value: Array


def links(model: Factors, y: Array, *, reverse: bool = False) -> Link:
    """To the previous observations, or in `reverse` to the next ones."""

    def step(link: Link, row: Array) -> tuple[Link, Link]:
        gap = jnp.isnan(row)
        return Link(
            distance=jnp.where(gap, link.distance, 0) + 1,
            decay=jnp.where(gap, link.decay, 1.0) * model.ar,
            var=jnp.where(gap, link.var, 0.0) * model.ar**2 + model.var,
            value=jnp.where(gap, link.value, row),
        ), link

    zero = jnp.zeros_like(model.ar)
    none = Link(jnp.ones(len(zero), jnp.int32), zero, model.var / (1 - model.ar**2), zero)
    return jax.lax.scan(step, none, y, reverse=reverse)[1]


def fill_series(model: Factors, y: Array, factors: Array, noise: Array) -> Array:
    """Draws `(T, N, D)` of y given the factors `(T, r, D)`, from standard normals.

    Each missing ε is drawn given the one before it and the next one that is observed.
    """
    common, missing = dot(model.loadings, factors), jnp.isnan(y)[..., None]
    own = jnp.where(missing, 0.0, y[..., None] - common)
    following = links(model, y, reverse=True)

    def look_ahead(ahead: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(inputs[1], ahead, inputs[0]), ahead

    _, targets = jax.lax.scan(look_ahead, jnp.zeros_like(own[0]), (own, missing), reverse=True)
    var = jnp.tile(model.var, (len(own), 1)).at[0].divide(1 - model.ar**2)
    total = following.var + following.decay**2 * var
    share, pull = following.var / total, following.decay * var / total
    drift = pull[..., None] * targets + jnp.sqrt(share * var)[..., None] * noise
    slopes = jnp.where(missing, (share * model.ar[None])[..., None], 0.0)

    def advance(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return (inputs[0] * previous + inputs[1],) * 2

    inputs = slopes, jnp.where(missing, drift, own)
    own = jax.lax.scan(advance, jnp.zeros_like(own[0]), inputs)[1]
    return jnp.where(missing, common + own, y[..., None])
