"""The simulation smoother; Algorithm 2 of Hauber, Schumacher and Zhang (2019).

A draw is E(x | y) + x⁺ − E(x⁺ | y⁺). The intercepts cancel in the difference, which is simulated
as such: x⁺ itself never appears, so an explosive or wide model loses no digits.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.arrays import full_precision
from xmcjax.kalman.filtering import Forward, forward
from xmcjax.kalman.linalg import dot, factorise
from xmcjax.kalman.scans import affine_scan
from xmcjax.kalman.smoother import backward, smoothed_mean
from xmcjax.kalman.step import LOG_2PI, Gain, advance_mean
from xmcjax.kalman.system import System, blocks, entry


@functools.partial(jax.jit, static_argnames=("num_draws", "antithetic", "parallel"))
@full_precision
def draw_states(
    key: Array,
    system: System,
    y: Array,
    num_draws: int,
    *,
    antithetic: bool = False,
    parallel: bool = False,
) -> tuple[Array, Array, Array]:
    """Draws `(D, T, dx)` from p(x | y), their log densities, and log p(y).

    The log densities are +inf if the law is singular. Antithetic draws 2i and 2i + 1 mirror each
    other in the smoothed mean.
    """
    run = forward(system, y, parallel=parallel)
    mean, loads = smoothed_mean(run, parallel=parallel)
    count = (num_draws + 1) // 2 if antithetic else num_draws
    noise = jax.random.normal(key, (noise_size(system, len(y)), count), mean.dtype)
    errors = smoothing_errors(system, run, loads, noise, parallel=parallel)
    if antithetic:
        errors = mirror(errors, num_draws)
    states = (mean[..., None] + errors)[:, : system.num_visible]
    log_density = _log_density(system, run, y, states, parallel)
    return jnp.moveaxis(states, -1, 0), log_density, run.log_likelihood[0]


def mirror(errors: Array, num_draws: int) -> Array:
    """Follow each draw, on the last axis, by its negative."""
    return jnp.stack([errors, -errors], axis=-1).reshape(*errors.shape[:-1], -1)[..., :num_draws]


def noise_size(system: System, num_steps: int) -> int:
    """How many standard normals one draw takes."""
    dy, dx = system.observation_matrix.shape[-2:]
    return 2 * dx + num_steps * (dx + dy)


def noise_root(system: System) -> Array:
    """A square root of the covariance of (ε, u), in equation (3)."""
    Q, R, S = system.transition_cov, system.observation_cov, system.cross_cov
    S = jnp.zeros((Q.shape[-1], R.shape[-1]), Q.dtype) if S is None else S
    return factorise(blocks([[Q, S], [S.mT, R]])).lower


@full_precision
def smoothing_errors(
    system: System, run: Forward, loads: Array, noise: Array, *, parallel: bool = False
) -> Array:
    """x⁺ − E(x⁺ | y⁺) as `(T, dx, D)`, a linear function of standard normals `(noise_size, D)`."""
    num_steps, size, _ = loads.shape
    if system.cross_cov is None:
        roots = system.replace(
            transition_cov=factorise(system.transition_cov).lower,
            observation_cov=factorise(system.observation_cov).lower,
        )
    else:
        joint = noise_root(system)

    def advance(errors: Array, inputs: tuple[Array, Gain, Array]) -> tuple[Array, Any]:
        t, gain, z = inputs
        if system.cross_cov is None:
            root = roots.at(t)
            state_noise, observation_noise = dot(root.Q, z[:size]), dot(root.R, z[size:])
        else:
            state_noise, observation_noise = jnp.split(dot(entry(joint, t), z), [size])
        # The filter's error obeys the filter's own recursion, with the noises for inputs.
        errors, innovations = advance_mean(
            system.at(t), gain, errors, state_noise, -observation_noise
        )
        return errors, (errors, dot(gain.whitener, innovations))

    first = dot(factorise(run.start.cov).lower, noise[:size])
    shocks = noise[2 * size :].reshape(num_steps, -1, noise.shape[1])
    inputs = jnp.arange(num_steps), run.gains, shocks
    filtered = affine_scan(advance, first, inputs, run.gains.carry, parallel=parallel)
    return backward(run.gains, *filtered, parallel=parallel) + dot(loads, noise[size : 2 * size])


def _log_density(system: System, run: Forward, y: Array, states: Array, parallel: bool) -> Array:
    """log p(x, y) − log p(y) of draws `(T, dx, D)`."""
    if system.presample:
        joint, exists = _joint_by_filtering(system, run, y, states, parallel)
    else:
        joint, exists = _joint_by_steps(system, y, states)
    return jnp.where(exists, joint - run.log_likelihood[0], jnp.inf)


def _joint_by_steps(system: System, y: Array, states: Array) -> tuple[Array, Array]:
    def normal(residuals: Array, cov: Array, counted: Array) -> tuple[Array, Array]:
        factor = factorise(jnp.where(counted[:, None] & counted[None], cov, jnp.eye(len(cov))))
        z = dot(factor.whitener, jnp.where(counted[:, None], residuals, 0.0))
        constant = factor.log_det + LOG_2PI * counted.sum(dtype=z.dtype)
        return -0.5 * (jnp.sum(z**2, axis=0) + constant), factor.kept.all()

    def observe(t: Array, x: Array, row: Array) -> tuple[Array, Array]:
        step = system.at(t)
        return normal(jnp.nan_to_num(row)[:, None] - step.g - dot(step.H, x), step.R, row == row)

    def move(t: Array, previous: Array, x: Array) -> tuple[Array, Array]:
        step = system.at(t)
        return normal(x - step.f - dot(step.F, previous), step.Q, jnp.ones(len(x), bool))

    times, size = jnp.arange(len(y)), states.shape[1]
    proper = jnp.asarray([i not in system.diffuse for i in range(size)])
    total, exists = normal(states[0] - system.initial_mean[:, None], system.initial_cov, proper)
    total -= 0.5 * LOG_2PI * len(system.diffuse)  # as in the diffuse likelihood
    terms = [jax.vmap(observe)(times, states, y)]
    if len(y) > 1:
        terms.append(jax.vmap(move)(times[1:], states[:-1], states[1:]))
    for values, regular in terms:
        total, exists = total + values.sum(0), exists & regular.all()
    return total, exists


def _joint_by_filtering(
    system: System, run: Forward, y: Array, states: Array, parallel: bool
) -> tuple[Array, Array]:
    """Treat the drawn states as data too, which integrates out the presample and hidden states."""
    seen, size, dy = system.num_visible, len(system.initial_mean), y.shape[1]
    zeros, J, S = jnp.zeros, system.lagged_state_matrix, system.cross_cov
    offset = system.observation_offset
    wider = system.replace(
        observation_matrix=blocks([[system.observation_matrix], [jnp.eye(seen, size)]]),
        observation_cov=blocks(
            [[system.observation_cov, zeros((dy, seen))], [zeros((seen, dy + seen))]]
        ),
        observation_offset=jnp.pad(offset, [(0, 0)] * (offset.ndim - 1) + [(0, seen)]),
        lagged_state_matrix=None if J is None else blocks([[J], [zeros((seen, size))]]),
        cross_cov=None if S is None else blocks([[S, zeros((size, seen))]]),
    )
    data = jnp.concatenate([jnp.tile(y[..., None], (1, 1, states.shape[2])), states], axis=1)
    joint = forward(wider, data, parallel=parallel)
    exists = joint.gains.redundant.sum() == run.gains.redundant.sum()
    return joint.log_likelihood, exists & jnp.isfinite(joint.log_likelihood).all()
