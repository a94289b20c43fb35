"""The mixture Kalman filter over all offspring; section 2.1 of Nguyen et al."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.methods.resampling import shuffled_indices
from xmcjax.methods.switching.gaussians import GaussianMixture, condition, pool, predict, weigh
from xmcjax.methods.switching.rotations import product, transpose
from xmcjax.methods.switching.selection import Kept, Selection, select
from xmcjax.methods.switching.system import RegimeStep, SwitchingSystem, time_steps
from xmcjax.runtime.arrays import float_dtype, full_precision


class Particles(NamedTuple):
    """Regime histories up to t, on the last axis, each with its law of (x[t], x[t − 1]).

    `mean`, `root` and `rest` are as in `predict`, given y[0], ..., y[t].
    """

    log_weight: Array
    regime: Array
    previous_regime: Array
    mean: Array
    root: Array
    rest: Array

    def take(self, index: Array) -> "Particles":
        return jax.tree.map(lambda field: field[..., index], self)

    def keep(self, kept: Kept) -> "Particles":
        chosen = self.take(kept.indices)
        return chosen._replace(log_weight=chosen.log_weight + kept.log_factor)


class RegimeFilterRun(NamedTuple):
    """For every step: its inputs, all offspring, those kept, and log p(y[t] | earlier y).

    Offspring j N + k is particle k of the step before, continued in regime j.
    """

    steps: RegimeStep
    offspring: Particles
    kept: Kept
    log_increments: Array


@functools.partial(jax.jit, static_argnums=(3, 4))
@full_precision
def run_forward(
    key: Array, system: SwitchingSystem, y: Array, num_particles: int, selection: Selection
) -> RegimeFilterRun:
    """Filter the series, and keep what the backward passes need."""
    steps = time_steps(system, y)
    step = functools.partial(advance, selection)
    inputs = jax.random.split(key, len(y)), steps
    return RegimeFilterRun(
        steps, *jax.lax.scan(step, first_parents(system, num_particles), inputs)[1]
    )


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
@full_precision
def draw_last(
    key: Array,
    system: SwitchingSystem,
    y: Array,
    num_particles: int,
    selection: Selection,
    num_draws: int,
) -> tuple[Array, Array]:
    """Draws `(D, 1, m + 1)` of the last state and regime, and the likelihood's increments."""

    def step(parents: tuple, inputs: tuple[Array, RegimeStep]) -> tuple[tuple, Array]:
        parents, (_, _, log_increment) = advance(selection, parents, inputs)
        return parents, log_increment

    key, choice_key, noise_key = jax.random.split(key, 3)
    inputs = jax.random.split(key, len(y)), time_steps(system, y)
    last, increments = jax.lax.scan(step, first_parents(system, num_particles), inputs)
    return draw_from(choice_key, noise_key, last, num_draws)[:, None], increments


def draw_from(choice_key: Array, noise_key: Array, last: tuple, num_draws: int) -> Array:
    """Draws `(D, m + 1)` of the state and the regime, from a step's kept particles."""
    chosen = shuffled_indices(choice_key, last[0], num_draws)
    _, regime, mean, root = (part[..., chosen] for part in last)
    x = mean + jnp.sum(root * jax.random.normal(noise_key, (len(root), 1, num_draws)), axis=0)
    return jnp.vstack([x, regime[None].astype(x.dtype)]).T


def first_parents(system: SwitchingSystem, n: int) -> tuple[Array, ...]:
    """Before step 0: the log weights, regimes, means and roots of `n` particles."""
    m = len(system.initial_mean)
    one_live = jnp.full(n, -jnp.inf, float_dtype()).at[0].set(0.0)
    return one_live, jnp.zeros(n, jnp.int32), jnp.zeros((m, n)), jnp.zeros((m, m, n))


def advance(
    selection: Selection, parents: tuple, inputs: tuple[Array, RegimeStep]
) -> tuple[tuple, tuple[Particles, Kept, Array]]:
    """One step, from a key and that step's inputs."""
    m, n = parents[2].shape
    offspring = _offspring(inputs[1], *parents)
    log_increment = logsumexp(offspring.log_weight)
    offspring = offspring._replace(log_weight=offspring.log_weight - log_increment)
    kept = select(inputs[0], offspring.log_weight, n, selection)
    # Normalising the kept weights again would bias the likelihood under "chi2".
    log_weight, regime, _, mean, root, _ = offspring.keep(kept)
    return (log_weight, regime, mean[:m], root[:, :m]), (offspring, kept, log_increment)


def _offspring(
    step: RegimeStep, log_weight: Array, regime: Array, mean: Array, root: Array
) -> Particles:
    move, evidence = jax.tree.map(lambda a: a[..., None], (step.move, step.evidence))
    mean, root, rest = predict(mean[:, None], root[:, :, None], move)
    log_fit, upper = weigh(mean, root, evidence)
    log_weight = log_weight[None] + step.log_transition.T[:, regime] + step.log_factor[:, None]
    new, old = jnp.meshgrid(jnp.arange(len(log_fit), dtype=jnp.int32), regime, indexing="ij")
    offspring = Particles(log_weight + log_fit, new, old, *condition(mean, root, upper), rest)
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), offspring)


@functools.partial(jax.jit, static_argnums=(3, 4))
def log_increments(
    key: Array, system: SwitchingSystem, y: Array, num_particles: int, selection: Selection
) -> Array:
    """log p(y[t] | earlier y) for each t, without storing the particles."""
    return run_forward(key, system, y, num_particles, selection).log_increments


@functools.partial(jax.jit, static_argnums=(3, 4))
def filtered_moments(
    key: Array, system: SwitchingSystem, y: Array, num_particles: int, selection: Selection
) -> tuple[Array, Array, Array, Array]:
    """Regime probabilities, state means and covariances, and the likelihood's increments."""
    forward = run_forward(key, system, y, num_particles, selection)

    def summarise(offspring: Particles) -> tuple[Array, Array, Array]:
        m, weight = len(offspring.root), jax.nn.softmax(offspring.log_weight)
        root = offspring.root[:, :m]
        state = pool(
            GaussianMixture(weight, offspring.mean[:m], product(transpose(root), root)), -1
        )
        return weight.reshape(-1, num_particles).sum(axis=1), state.mean, state.cov

    return *jax.lax.map(summarise, forward.offspring), forward.log_increments
