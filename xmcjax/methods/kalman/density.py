"""The density of the smoothing law, log p(x, y) − log p(y), where it exists."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.kalman.filtering import KalmanRun, forward
from xmcjax.methods.kalman.step import LOG_2PI
from xmcjax.methods.kalman.system import System, blocks
from xmcjax.methods.linalg import dot, factorise

# From paths `(T, dx, D)` to their log p(x, y), and whether that exists.
Joint = Callable[[Array], tuple[Array, Array]]


def smoothing_density(
    system: System, run: KalmanRun, y: Array, *, parallel: bool
) -> Callable[[Array], Array]:
    """The function from paths `(T, dx, D)` to their log densities; +inf if the law is singular."""
    if system.presample:
        joint: Joint = functools.partial(_joint_by_filtering, system, run, y, parallel=parallel)
    else:
        joint = _joint_by_steps(system, y)

    def log_density(states: Array) -> Array:
        value, exists = joint(states)
        return jnp.where(exists, value - run.log_likelihood[0], jnp.inf)

    return log_density


def _joint_by_steps(system: System, y: Array) -> Joint:
    proper = jnp.asarray([i not in system.diffuse for i in range(len(system.initial_mean))])

    def standardise(cov: Array, counted: Array) -> tuple[Array, Array]:
        both = counted[:, None] & counted[None]
        factor = factorise(jnp.where(both, cov, jnp.eye(len(cov))))
        return jnp.where(both, factor.whitener, 0.0), jnp.where(
            factor.kept.all(), factor.log_det, jnp.nan
        )

    def prepare(t: Array, row: Array) -> tuple[Array, ...]:
        step, first = system.at(t), t == 0
        move, move_det = standardise(jnp.where(first, system.initial_cov, step.Q), proper | ~first)
        see, see_det = standardise(step.R, ~jnp.isnan(row))
        f = jnp.where(first, system.initial_mean[:, None], step.f)
        target = jnp.nan_to_num(row)[:, None] - step.g
        return move, f, jnp.where(first, 0.0, step.F), see, target, step.H, move_det + see_det

    move, f, F, see, target, H, log_dets = jax.vmap(prepare)(jnp.arange(len(y)), y)
    # A flat element keeps its 2π, as it does in the diffuse likelihood.
    count = len(y) * len(proper) + jnp.sum(~jnp.isnan(y), dtype=log_dets.dtype)
    constant = log_dets.sum() + LOG_2PI * count

    def joint(states: Array) -> tuple[Array, Array]:
        previous = states[jnp.maximum(jnp.arange(len(y)) - 1, 0)]
        shocks = dot(move, states - f - dot(F, previous)), dot(see, target - dot(H, states))
        squares = sum(jnp.sum(z**2, axis=1) for z in shocks)
        # As a product, the sum over time is several times faster on a CPU.
        return -0.5 * (jnp.ones(len(y)) @ squares + constant), ~jnp.isnan(constant)

    return joint


def _joint_by_filtering(
    system: System, run: KalmanRun, y: Array, states: Array, parallel: bool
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
