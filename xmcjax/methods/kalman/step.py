"""One step of the filter; Algorithm 1 of Hauber, Schumacher and Zhang (2019).

The covariances do not depend on the values of y, so they have a function of their own, and any
number of means, one to a column, can share its result.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.system import SystemStep
from xmcjax.methods.linalg import diagonal, dot, factorise, sandwich, symmetric, tolerance
from xmcjax.runtime import devices

LOG_2PI = math.log(2 * math.pi)
_STORED_ROUNDING = 1e-6  # float64 data may have been simulated or saved in float32
_FUSED = 3  # the size of a state up to which a whole step fuses into a few kernels


class Gain(NamedTuple):
    """What a step does to any mean. Elements of y that are missing or redundant have no effect."""

    cov: Array  # P[t | t]
    gain: Array  # L D⁻¹
    whitener: Array  # W, with W′ W = D⁻¹
    carry: Array  # F − L D⁻¹ (H F + J); the paper's A′
    loading: Array  # W (H F + J)
    log_det: Array  # log |2π D|
    redundant: Array  # observed, but determined by the other observations
    spread: Array  # D W′, which restores an innovation from its whitened form
    scale: Array  # the size of the terms in D's diagonal


def advance_cov(step: SystemStep, cov: Array, observed: Array) -> Gain:
    """Equations (6)-(8), and (10) in Joseph's form: a sum of covariances, not a difference."""
    loading, (cross, noise) = step.loading, step.noise_covs
    shared = dot(cov, loading.T)
    both = observed[:, None] & observed[None]
    innovation_cov = jnp.where(both, dot(loading, shared) + noise, jnp.eye(len(observed)))

    sd = jnp.sqrt(jnp.abs(diagonal(jax.lax.stop_gradient(cov))))[:, None]
    scale = dot(jnp.abs(loading), sd)[:, 0] ** 2 + diagonal(noise)
    if step.S is not None:  # the noises may cancel
        scale += diagonal(step.R)
    factor = factorise(innovation_cov, jnp.where(observed, scale, 1.0))
    whitener = jnp.where(both, factor.whitener, 0.0)

    gain = dot(dot(step.F, shared) + cross, whitener.T, whitener)
    carry = step.F - dot(gain, loading)
    from_noise = _noise_left(step, gain)
    updated = sandwich(carry, cov) + from_noise

    # What rounding leaves of a state that is now known must not pass for a variance later.
    before = dot(jnp.abs(step.F), sd)[:, 0] ** 2 + diagonal(step.Q)
    tiny = diagonal(updated) <= tolerance(cov) ** 2 * before

    def without_rounding(updated: Array) -> Array:
        # After a long gap that is as small as the noise, which is no rounding.
        from_y = diagonal(sandwich(gain, step.R))
        known = tiny & (diagonal(from_noise) <= tolerance(cov) * (diagonal(step.Q) + from_y))
        if step.S is None:  # nor is what is left of an observation's own noise, however small
            variances = diagonal(step.R)[:, None]
            noise_share = dot((whitener**2).sum(0, keepdims=True), variances)[0, 0]
            rounding = dot(gain**2, variances)[:, 0] + tolerance(cov) * before * noise_share
            known &= from_y <= tolerance(cov) * rounding
        return updated - jax.lax.stop_gradient(jnp.where(known[:, None] | known[None], updated, 0))

    if len(cov) > _FUSED and devices.on_cpu():  # XLA would repeat the tests for each pair
        updated = jax.lax.cond(tiny.any(), without_rounding, lambda same: same, symmetric(updated))
    else:
        updated = symmetric(without_rounding(updated))

    log_det = factor.log_det + LOG_2PI * jnp.sum(factor.kept & observed, dtype=cov.dtype)
    return Gain(
        cov=updated,
        gain=gain,
        whitener=whitener,
        carry=carry,
        loading=dot(whitener, loading),
        log_det=log_det,
        redundant=observed & ~factor.kept,
        spread=factor.lower,
        scale=scale,
    )


def _noise_left(step: SystemStep, gain: Array) -> Array:
    """The covariance of ε − gain (H ε + u)."""
    dx, dy = gain.shape
    if step.S is not None or dx <= 3 * dy:
        return noise_cov(step, jnp.eye(dx) - dot(gain, step.H), -gain)
    # With few series, I − gain H is cheaper to apply than to multiply by.
    half = step.Q - dot(gain, dot(step.H, step.Q))
    return half - dot(dot(half, step.H.T), gain.T) + sandwich(gain, step.R)


def noise_cov(step: SystemStep, on_state: Array, on_observation: Array) -> Array:
    """The covariance of `on_state` ε + `on_observation` u."""
    cov = sandwich(on_state, step.Q) + sandwich(on_observation, step.R)
    return cov if step.S is None else cov + 2 * symmetric(dot(on_state, step.S, on_observation.T))


def advance_mean(
    step: SystemStep, gain: Gain, means: Array, state_inputs: Array, targets: Array
) -> tuple[Array, Array]:
    """Equations (4), (5) and (9) for each column: the updated means and the innovations.

    `state_inputs` stands for f, and `targets` for y − g with any finite number where y is missing.
    """
    predicted = state_inputs + dot(step.F, means)
    innovations = targets - dot(step.H, predicted)
    if step.J is not None:
        innovations -= dot(step.J, means)
    return predicted + dot(gain.gain, innovations), innovations


def contradicts(gain: Gain, innovation: Array, target: Array) -> Array:
    """Whether a redundant observation differs from the value that the others give it."""
    surprise = innovation - dot(gain.spread, dot(gain.whitener, innovation[:, None]))[:, 0]
    share = tolerance(innovation)
    rounding = max(100 * share, _STORED_ROUNDING)
    slack = 10 * jnp.sqrt(share * gain.scale) + rounding * jnp.abs(target)
    return jnp.any(gain.redundant & (jnp.abs(surprise) > slack))
