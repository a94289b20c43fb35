"""Moves of many chains at once (Neal, 2011).

They move in the coordinates in which a normal backward sampler is standard normal, so its
covariance of whole paths is their inverse mass matrix. Paths are `(T, elements, chains)`, with
bounded elements mapped to the real line.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.integrators import IntegratorState, velocity_verlet
from jax import Array

from xmcjax.core.laws import log_density, observed_log_density
from xmcjax.core.model import StateSpaceModel, initial_law, observation_law, transition_law
from xmcjax.learning.backward import colour, whiten
from xmcjax.learning.coding import Coding
from xmcjax.learning.regression import Regression
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import normal, uniform

MOVES = 8  # of one stage, which is one compiled call
MAX_LEAPFROG_STEPS = 32  # of a move, by default
_ACCEPTANCE = 0.75  # the aim; near the best rate in many dimensions (Beskos et al., 2013)
_DURATION = 0.75 * math.pi  # at most. A quarter turn makes a standard normal draw independent


class Tuning(NamedTuple):
    """What a stage moves by. `rate` is how fast the step size adapts, and 0 holds it."""

    backward: Regression
    log_step: Array
    rate: Array
    max_leapfrog_steps: Array


class Stage(NamedTuple):
    """The paths after each move `(MOVES, T, elements, chains)`, and how each chain fared."""

    paths: Array
    log_density: Array  # after the last move
    acceptance: Array
    log_step: Array
    leapfrog_steps: Array  # in all


def encode(coding: Coding, paths: Array) -> Array:
    return jax.vmap(coding.features)(paths)


def decode(coding: Coding, paths: Array) -> Array:
    if all(element.low is None and element.high is None for element in coding.elements):
        return paths
    return jnp.stack([e.decode(paths[..., i, :]) for i, e in enumerate(coding.elements)], axis=-2)


@quick_jit(3)
@full_precision
def run_stage(
    key: Array, model: StateSpaceModel, y: Array, coding: Coding, paths: Array, tuning: Tuning
) -> Stage:
    """Move the chains `MOVES` times."""

    def evaluate(z: Array) -> tuple[Array, Array]:
        paths = colour(tuning.backward, z)
        return log_terms(model, y, coding, paths), paths

    # The chains are independent, so one integrator on the sum of their densities moves them all.
    leapfrog = velocity_verlet(
        lambda z: evaluate(_finite_gradient(z))[0].sum(), lambda momentum: jnp.sum(momentum**2) / 2
    )

    def move(carry: tuple, key: Array) -> tuple[tuple, tuple]:
        # The first pass only evaluates the start, so that the gradient is compiled once.
        current, log_step, first = carry
        momentum_key, choice_key = jax.random.split(key)
        jitter, chance = uniform(choice_key, (2, size))
        # Each chain has its own step, so that a short one can leave a narrow place.
        step = jnp.where(first, 0.0, jnp.exp(log_step) * jnp.minimum(1.25 * jitter**0.5, 1))
        step = step[None, None]
        wanted = jnp.clip(jnp.ceil(_DURATION * jnp.exp(-log_step)), 2, tuning.max_leapfrog_steps)
        leapfrog_steps = jnp.where(first, 1, wanted).astype(jnp.int32)

        before = normal(momentum_key, paths.shape)
        state = IntegratorState(current[0], before, current[2].sum(), current[1])
        z, after, _, gradient = jax.lax.fori_loop(
            0, leapfrog_steps, lambda _, s: leapfrog(s, step), state
        )
        proposed = z, gradient, *evaluate(z)
        # Differences before sums keep float32 exact enough over thousands of steps.
        gain = jnp.sum(proposed[2] - current[2] + jnp.sum(before**2 - after**2, 1) / 2, axis=0)
        lost = ~jnp.isfinite(current[2]).all(axis=0)
        gain = jnp.where(lost, 0.0, jnp.nan_to_num(gain, nan=-jnp.inf))
        gain = jnp.where(jnp.isfinite(proposed[2]).all(axis=0), gain, -jnp.inf)
        accepted, chances = first | (jnp.log(chance) < gain), jnp.exp(jnp.minimum(gain, 0.0))
        current = jax.tree.map(
            lambda a, b: jax.vmap(jnp.where, -1, -1)(accepted, a, b), proposed, current
        )
        log_step += jnp.where(first, 0.0, tuning.rate * (chances.mean() - _ACCEPTANCE))
        return (current, jnp.minimum(log_step, 0.0), jnp.asarray(False)), (
            current[3],
            chances,
            leapfrog_steps,
        )

    size, z = paths.shape[-1], whiten(tuning.backward, paths)
    start = (
        (z, jnp.zeros_like(z), jnp.zeros_like(z[:, 0]), paths),
        tuning.log_step,
        jnp.asarray(True),
    )
    (last, log_step, _), (drawn, chances, leapfrog_steps) = jax.lax.scan(
        move, start, jax.random.split(key, MOVES + 1)
    )
    return Stage(
        drawn[1:], last[2].sum(axis=0), chances[1:].mean(axis=0), log_step, leapfrog_steps.sum()
    )


@jax.custom_vjp
def _finite_gradient(z: Array) -> Array:
    """`z`, with an undefined gradient as 0, so that a chain can drift back into the support."""
    return z


_finite_gradient.defvjp(lambda z: (z, None), lambda _, g: (jnp.where(jnp.isfinite(g), g, 0.0),))


def log_terms(model: StateSpaceModel, y: Array, coding: Coding, paths: Array) -> Array:
    """Each step's part of log p(x, y), with the Jacobian of the bounds, `(T, chains)`."""
    x, slopes = jax.jvp(functools.partial(decode, coding), (paths,), (jnp.ones_like(paths),))
    states, times = x.reshape(len(x), *coding.shape, -1), jnp.arange(len(y))

    def observe(x: Array, value: Array, t: Array) -> Array:
        return observed_log_density(observation_law(model, x, t), value)

    def advance(x: Array, following: Array, t: Array) -> Array:
        return log_density(transition_law(model, x, t, y[t]), following)

    entering = jax.vmap(lambda x: log_density(initial_law(model), x), -1)(states[0])[None]
    if len(y) > 1:
        moves = jax.vmap(jax.vmap(advance, (-1, -1, None)))(states[:-1], states[1:], times[:-1])
        entering = jnp.concatenate([entering, moves])
    seen = jax.vmap(jax.vmap(observe, (-1, None, None)))(states, y, times)
    return entering + seen + jnp.log(jnp.abs(slopes)).sum(axis=1)
