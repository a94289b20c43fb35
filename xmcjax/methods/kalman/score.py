"""The derivative of the log-likelihood, from one backward pass (Koopman and Shephard, 1992).

Automatic differentiation would keep and retrace every operation of the filter, at several times
the cost. These formulas invert no covariance of the model, so they hold for singular ones too.

The derivative in a normal vector's mean is its score s, and that in its covariance is half of
s s′ − Var s. By Fisher's identity both are averaged over the law of δ given y.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.methods.kalman.step import Gain
from xmcjax.methods.kalman.system import SystemStep
from xmcjax.methods.linalg import dot, sandwich
from xmcjax.runtime.arrays import full_precision


@full_precision
def change_in_log_likelihood(run: Any, primals: tuple, tangents: tuple) -> Array:
    """Along tangents of a system and a series, given their run of `filtering.forward`."""
    (system, y), (change, y_change) = primals, tangents
    gains, size = run.gains, len(run.start.cov)
    # In these columns the last is a quantity's mean given y, and a b′ is the mean of a product.
    given_y = jnp.block([[run.effects.root, run.effects.mean], [jnp.eye(1, size + 1, size)]])
    whitened = dot(run.whitened, given_y)
    first, later = _retreat(gains, whitened)

    means = dot(jnp.concatenate([run.start.means[None], run.means[:-1]]), given_y)
    covs = jnp.concatenate([run.start.cov[None], gains.cov[:-1]])
    steps = jax.vmap(system.at)(jnp.arange(len(y)))
    slopes = jax.vmap(_step_gradient)(steps, gains, whitened, means, covs, *later)
    score, variance = first
    proper, move = ~np.isin(np.arange(size), system.diffuse), 0 if system.presample else 1
    in_start = np.outer(proper, proper) * (dot(score, score.T) - variance) / 2
    # Where y is missing, an intercept and its tangent may be NaN.
    offset = change.observation_offset
    offset = offset[: len(y)] if offset.ndim > 1 else offset[None]
    pairs: list[tuple[Any, Any]] = [
        (score[None, :, -1], change.initial_mean),
        (in_start[None], change.initial_cov),
        (slopes.f[move:, :, 0], change.transition_offset),
        (slopes.F[move:], change.transition_matrix),
        (slopes.Q[move:], change.transition_cov),
        (slopes.g[..., 0], jnp.where(jnp.isnan(y), 0.0, offset - y_change)),
        (slopes.H, change.observation_matrix),
        (slopes.R, change.observation_cov),
        (slopes.J, change.lagged_state_matrix),
        (slopes.S, change.cross_cov),
    ]
    return jnp.stack([_over_steps(*pair) for pair in pairs if pair[1] is not None]).sum()


def _retreat(gains: Gain, whitened: Array) -> tuple[tuple, tuple]:
    """The score of the initial state and its variance, and those of each filtered state."""

    def step(later: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (score, variance), (carry, loading, innovation) = later, inputs
        score = dot(carry, score) + dot(loading, innovation)
        return (score, sandwich(carry, variance) + dot(loading, loading.T)), later

    size = gains.cov.shape[-1]
    last = jnp.zeros((size, size + 1), whitened.dtype), jnp.zeros((size, size), whitened.dtype)
    return jax.lax.scan(step, last, (gains.carry.mT, gains.loading.mT, whitened), reverse=True)


def _step_gradient(
    step: SystemStep, gain: Gain, whitened: Array, mean: Array, cov: Array, s: Array, N: Array
) -> SystemStep:
    """The gradient in one step's arrays.

    `mean` and `cov` are those of the state before it, and the state after it has the score s, with
    the variance N. The scores of the two noises are r and u, as in Durbin and Koopman (2012).
    """
    K, W, F, H = gain.gain, gain.whitener, step.F, step.H
    u = dot(W.T, whitened) - dot(K.T, s)
    r, NK = s + dot(H.T, u), dot(N, K)
    # Each is the product of two scores, less their covariance.
    su, uu = dot(s, u.T) + NK, dot(u, u.T) - dot(W.T, W) - dot(K.T, NK)
    ru = su + dot(H.T, uu)
    rr = dot(s, s.T) - N + dot(su, H) + dot(H.T, ru.T)

    in_F, in_J = dot(rr, F), dot(ru.T, F)
    if step.J is not None:
        in_F, in_J = in_F + dot(ru, step.J), in_J + dot(uu, step.J)
    in_F, in_J = dot(r, mean.T) + dot(in_F, cov), dot(u, mean.T) + dot(in_J, cov)
    # H acts on x = f + F x₋ + ε, and J on x₋.
    in_H = dot(u[:, -1:], step.f.T) + dot(in_J, F.T) + dot(ru.T, step.Q)
    if step.S is not None:
        in_H += dot(uu, step.S.T)
    J, S = None if step.J is None else in_J, None if step.S is None else ru
    return SystemStep(r[:, -1:], in_F, rr / 2, u[:, -1:], in_H, uu / 2, J, S)


def _over_steps(slopes: Array, tangent: Array) -> Array:
    """The inner product of each step's gradient with a tangent, which may be constant in time."""
    if tangent.ndim == slopes.ndim:
        return jnp.vdot(slopes, tangent[: len(slopes)])
    # As a product, the sum over time is several times faster on a CPU.
    total = jnp.ones(len(slopes), slopes.dtype) @ slopes.reshape(len(slopes), tangent.size)
    return jnp.vdot(total, tangent)
