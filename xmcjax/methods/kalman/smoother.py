"""The backward pass; Proposition 2 of Hauber, Schumacher and Zhang (2019)."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from xmcjax.methods.kalman.filtering import KalmanRun, forward
from xmcjax.methods.kalman.scans import affine_scan
from xmcjax.methods.kalman.start import noise_precision
from xmcjax.methods.kalman.step import Gain, noise_cov
from xmcjax.methods.kalman.system import System
from xmcjax.methods.linalg import diagonal, dot, factorise, sandwich, symmetric
from xmcjax.runtime.arrays import full_precision

_MAX_ROUNDING = 1e-5  # of a filtered variance, beside the noise, before another form serves


def backward(gains: Gain, means: Array, whitened: Array, *, parallel: bool = False) -> Array:
    """Equations (33) and (34): smooth each column of the filtered means `(T, dx, columns)`."""

    def retreat(score: Array, inputs: tuple[Gain, Array, Array]) -> tuple[Array, Array]:
        gain, mean, innovation = inputs
        earlier = dot(gain.loading.T, innovation) + dot(gain.carry.T, score)
        return earlier, mean + dot(gain.cov, score)

    last, inputs = jnp.zeros_like(means[0]), (gains, means, whitened)
    return affine_scan(retreat, last, inputs, gains.carry.mT, parallel=parallel, reverse=True)


@full_precision
def smoothed_mean(run: KalmanRun, *, parallel: bool = False) -> tuple[Array, Array]:
    """The smoothed mean `(T, dx)`, and the loadings `(T, dx, dx)` of δ's standardised error."""
    smoothed = backward(run.gains, run.means, run.whitened, parallel=parallel)
    columns = smoothed[..., :-1]
    return smoothed[..., -1] + dot(columns, run.effects.mean)[..., 0], dot(
        columns, run.effects.root
    )


@functools.partial(jax.jit, static_argnames="parallel")
@full_precision
def smoother_moments(
    system: System, y: Array, *, parallel: bool = False
) -> tuple[Array, Array, Array, Array]:
    """Given all of y: the means, the covariances, each Cov(x[t + 1], x[t]), and log p(y).

    Equation (35), P − P N P, is evaluated as (I − P N) P (I − P N)′ + P M P, where M = N − N P N
    has its own recursion. Both terms are covariances, so neither cancels the other.
    """
    run = forward(system, y, parallel=parallel)
    gains, zero = run.gains, jnp.zeros_like(run.start.cov)

    def accumulate(terms: Array) -> Array:
        def retreat(total: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            return inputs[0] + sandwich(inputs[1], total), total

        slopes = gains.carry.mT
        return affine_scan(
            retreat, zero, (terms, slopes), slopes, parallel=parallel, reverse=True, two_sided=True
        )

    def score_noise(t: Array, gain: Gain, information: Array) -> Array:
        step, passed = system.at(t), dot(gain.carry.T, information)
        on_observation = dot(gain.loading.T, gain.whitener) - dot(passed, gain.gain)
        return noise_cov(step, passed + dot(on_observation, step.H), on_observation)

    information = accumulate(dot(gains.loading.mT, gains.loading))
    future_noise = accumulate(jax.vmap(score_noise)(jnp.arange(len(y)), gains, information))
    remaining = jnp.eye(len(zero))[None] - dot(gains.cov, information)
    mean, loads = smoothed_mean(run, parallel=parallel)
    cov = sandwich(remaining, gains.cov) + sandwich(gains.cov, future_noise)
    lag_cov = dot(remaining[1:], gains.carry[1:], gains.cov[:-1])
    if len(zero) > 1 and len(y) > 1:
        width = diagonal(jax.lax.stop_gradient(gains.cov)) * noise_precision(system)[None]
        lost = (jnp.finfo(y.dtype).eps * width > _MAX_ROUNDING).any(axis=1) & jnp.isnan(y).any()
        cov, lag_cov = jax.lax.cond(
            lost.any(),
            lambda: _from_later_steps(system, y, gains.cov, lost, cov, lag_cov, parallel),
            lambda: (cov, lag_cov),
        )
    cov, lag_cov = cov + dot(loads, loads.mT), lag_cov + dot(loads[1:], loads[:-1].mT)
    return mean, symmetric(cov), lag_cov, run.log_likelihood[0]


def _from_later_steps(
    system: System,
    y: Array,
    filtered: Array,
    lost: Array,
    cov: Array,
    lag_cov: Array,
    parallel: bool,
) -> tuple[Array, Array]:
    """The covariances of the `lost` steps by Rauch, Tung and Striebel (1965), in Joseph's form.

    At the end of a long gap P dwarfs the answer, and P M P is a difference of huge terms. This
    form has none, but it inverts P, which may be singular elsewhere.
    """
    eye = jnp.eye(size := filtered.shape[1], dtype=filtered.dtype)

    def conditional(t: Array, prior: Array) -> tuple[Array, Array]:
        """Of x[t − 1] on x[t] and y[t]: its slope in x[t], and what is left of its covariance."""
        step, seen = system.at(t), ~jnp.isnan(y[t])[:, None]
        # x[t − 1] and the noises, on x[t] first, since that leaves none of them wide.
        joint, loading = block_diag(prior, step.Q), jnp.hstack([step.F, eye])
        if step.J is None and step.S is None:
            gain, rest = _condition(joint, loading)
            return gain[:size], rest[:size, :size]
        J, S = jnp.zeros_like(step.H), jnp.zeros_like(step.H.T)
        J, S = J if step.J is None else step.J, S if step.S is None else step.S
        joint = block_diag(prior, jnp.block([[step.Q, S], [S.T, step.R]]))
        gain, rest = _condition(joint, jnp.hstack([loading, 0 * S]))
        loading = jnp.where(seen, jnp.hstack([J, 0 * J, jnp.eye(len(J))]), 0.0)  # of y − H x
        second, rest = _condition(rest, loading)
        return (gain - dot(second, dot(loading, gain) + step.H))[:size], rest[:size, :size]

    def retreat(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return (inputs[0] + sandwich(inputs[1], later),) * 2

    slopes, rests = jax.vmap(conditional)(jnp.arange(1, len(y)), filtered[:-1])
    chosen = lost[:-1, None, None]
    slopes, rests = jnp.where(chosen, slopes, 0.0), jnp.where(chosen, rests, cov[:-1])
    earlier = affine_scan(
        retreat, cov[-1], (rests, slopes), slopes, parallel=parallel, reverse=True, two_sided=True
    )
    cov = jnp.concatenate([earlier, cov[-1:]])
    return cov, jnp.where(chosen, dot(cov[1:], slopes.mT), lag_cov)


def _condition(cov: Array, loading: Array) -> tuple[Array, Array]:
    """The gain, and the covariance that is left, when `loading` times a normal vector is known."""
    whitener = factorise(sandwich(loading, cov)).whitener
    gain = dot(dot(cov, loading.T, whitener.T), whitener)
    return gain, sandwich(jnp.eye(len(cov)) - dot(gain, loading), cov)
