"""The simulation smoother; Algorithm 2 of Hauber, Schumacher and Zhang (2019).

A draw is E(x | y) + x⁺ − E(x⁺ | y⁺). The intercepts cancel in the difference, which is simulated
as such: x⁺ itself never appears, so an explosive or wide model loses no digits.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.density import smoothing_density
from xmcjax.methods.kalman.filtering import KalmanRun, forward
from xmcjax.methods.kalman.scans import affine_scan
from xmcjax.methods.kalman.smoother import backward, smoothed_mean
from xmcjax.methods.kalman.step import Gain, advance_mean
from xmcjax.methods.kalman.system import System, blocks, entry
from xmcjax.methods.linalg import dot, factorise
from xmcjax.runtime import devices
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.noise import uniform

_BLOCK, _MIN_BLOCK = 2**17, 256  # normals, and draws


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
    sizes = len(y) + 2, mean.shape[1] + y.shape[1]  # of one draw's noise
    # On a CPU, blocks of draws whose noise fits the cache save fetching fresh memory.
    width = max(_BLOCK // math.prod(sizes), _MIN_BLOCK) if devices.on_cpu() else count
    num_blocks = -(-count // width)
    width = -(-count // num_blocks)
    shape = *sizes, width
    log_density = smoothing_density(system, run, y, parallel=parallel)

    def draw_block(uniforms: Array) -> tuple[Array, Array]:
        noise = 2**0.5 * jax.lax.erf_inv(2 * uniforms - 1)
        errors = _errors(system, run, loads, noise, parallel)
        errors = mirror(errors, 2 * width) if antithetic else errors
        states = (mean[..., None] + errors)[:, : system.num_visible]
        return jnp.moveaxis(states, -1, 0), log_density(states)

    def advance(uniforms: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
        # Made a block ahead, they are computed once; XLA would repeat them in every consumer.
        return uniform(key, shape), draw_block(uniforms)

    if num_blocks == 1:
        drawn = draw_block(uniform(key, shape))
    else:
        keys = jax.random.split(key, num_blocks + 1)
        _, drawn = jax.lax.scan(advance, uniform(keys[0], shape), keys[1:])
        drawn = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), drawn)
    return drawn[0][:num_draws], drawn[1][:num_draws], run.log_likelihood[0]


def mirror(errors: Array, num_draws: int) -> Array:
    """Follow each draw, on the last axis, by its negative."""
    return jnp.stack([errors, -errors], axis=-1).reshape(*errors.shape[:-1], -1)[..., :num_draws]


def noise_root(system: System) -> Array:
    """A square root of the covariance of (ε, u), in equation (3)."""
    Q, R, S = system.transition_cov, system.observation_cov, system.cross_cov
    S = jnp.zeros((Q.shape[-1], R.shape[-1]), Q.dtype) if S is None else S
    return factorise(blocks([[Q, S], [S.mT, R]])).lower


def _errors(system: System, run: KalmanRun, loads: Array, noise: Array, parallel: bool) -> Array:
    """x⁺ − E(x⁺ | y⁺). `noise` has a row for each step, one for the start and one for δ."""
    num_steps, size, _ = loads.shape
    if system.cross_cov is None:
        roots = system.replace(
            transition_cov=factorise(system.transition_cov).lower,
            observation_cov=factorise(system.observation_cov).lower,
        )
    else:
        joint = noise_root(system)

    def advance(errors: Array, inputs: tuple[Array, Gain]) -> tuple[Array, Any]:
        (t, gain), z = inputs, noise[inputs[0]]
        if system.cross_cov is None:
            root = roots.at(t)
            state_noise, observation_noise = dot(root.Q, z[:size]), dot(root.R, z[size:])
        else:
            state_noise, observation_noise = jnp.split(dot(entry(joint, t), z), [size])
        # The filter's error obeys the filter's own recursion, with the noises for inputs.
        errors, innovations = advance_mean(
            system.at(t), gain, errors, state_noise, -observation_noise
        )
        # δ's error joins here: outside the scan, XLA would generate its noise again for each step.
        whole = errors + dot(loads[t], noise[-1, :size])
        return errors, (whole, dot(gain.whitener, innovations))

    first = dot(factorise(run.start.cov).lower, noise[-2, :size])
    inputs = jnp.arange(num_steps), run.gains
    filtered = affine_scan(advance, first, inputs, run.gains.carry, parallel=parallel)
    return backward(run.gains, *filtered, parallel=parallel)
