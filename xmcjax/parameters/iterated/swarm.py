"""Algorithm IF2 of Ionides, Nguyen, Atchadé, Stoev and King (2015).

Each particle carries parameters of its own, which walk at random as it is filtered. The swarm goes
through the series again and again, and the walk cools. Through a panel it takes one series after
another (Bretó, Ionides and King, 2020). With blocks, each parameter is resampled with its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.laws import observed_log_density
from xmcjax.core.laws.densities import log_density_terms
from xmcjax.core.model import draw_initial, draw_transition, observation_law
from xmcjax.core.panels.stack import Stack
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.failures import has_failed
from xmcjax.methods.particle.blocks import Partition, resample
from xmcjax.methods.particle.feynman_kac import FeynmanKac, Step, Weighed, equal_weights, run
from xmcjax.methods.resampling import systematic
from xmcjax.parameters.free import Parameters
from xmcjax.parameters.iterated.likelihood import Simulated
from xmcjax.runtime.arrays import float_dtype, full_precision
from xmcjax.runtime.batching import (
    Each,
    even_groups,
    map_batched,
)
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.noise import normal

_COOLING = 0.05  # the last pass's walk over the first's
_ADAPTING, _AVERAGED = 0.6, 0.3  # the shares of the passes, first and last
# A free walk spreads over a sixth of its variance. One that y holds to much less is too wide.
_HELD = 0.03
_PULLED = 2.5  # a swarm that moves by so many of its walk's sds in a pass is still far off
_WIDEST = 3.0  # the walk of a pass, for a coordinate on a log or logit scale


class Pass(NamedTuple):
    """One swarm `(parameters, particles)` after a pass, and how the pass went."""

    swarm: Array
    log_likelihood: Array  # of the walking parameters, over the steps that did not fail
    num_failed: Array  # the steps at which no particle had any weight
    centre: Array  # the filtered mean, averaged over the steps
    spread: Array  # the variance about it, over steps and particles
    last: Array  # the filtered mean at the end


class SwarmEnds(NamedTuple):
    """Where each start ended, with the walk of its last pass and its log-likelihood in each."""

    points: np.ndarray
    walks: np.ndarray
    traces: np.ndarray
    still_moving: np.ndarray


def search(
    key: Array,
    problem: Simulated,
    starts: np.ndarray,
    walks: np.ndarray,
    num_passes: int,
    tick: Callable[[float], None],
    last_share: float = _COOLING,
) -> SwarmEnds:
    """From `starts` `(K, parameters)`, whose `walks` are the sds that the first pass adds up to.

    They cool to their `last_share`. The estimate is the filtered mean, averaged over the last
    passes. That is far less noisy than the last swarm, which has forgotten the early steps.
    """
    steps, first_only = _steps(problem.data), problem.first_only

    def one_pass(key: Array, swarms: np.ndarray, kicks: np.ndarray, number: int) -> Pass:
        return run_pass(key, problem, swarms, kicks, steps, first_only, _carriers(problem, number))

    counts = np.where(first_only, len(problem.data.y), len(steps[0]) - 1)
    kinds = first_only, problem.parameters.bounded, counts
    return anneal(
        key, one_pass, starts, walks, problem.num_particles, *kinds, num_passes, tick, last_share
    )


def run_pass(
    key: Array, problem: Simulated, swarms: np.ndarray, kicks: np.ndarray, steps: tuple,
    first_only: np.ndarray, carriers: tuple | None,
) -> Pass:  # fmt: skip
    """Take each swarm through these steps."""
    groups, keys = even_groups(len(swarms)), jax.random.split(key, len(swarms))
    own = (Each(part[groups]) for part in (keys, swarms, kicks.astype(float_dtype())))
    shared = problem.model, problem.data, steps, first_only, problem.box, carriers
    parts = map_batched(_pass_all, problem.parameters, *own, *shared, static=(0,))
    return jax.tree.map(lambda *a: np.concatenate(a)[: len(swarms)], *jax.device_get(list(parts)))


def anneal(
    key: Array,
    one_pass: Callable[[Array, np.ndarray, np.ndarray, int], Any],
    starts: np.ndarray,
    walks: np.ndarray,
    num_particles: int,
    first_only: np.ndarray,
    bounded: np.ndarray,
    counts: np.ndarray,
    num_passes: int,
    tick: Callable[[float], None],
    last_share: float = _COOLING,
) -> SwarmEnds:
    """Adapt and cool the walks, in which each coordinate takes `counts` steps a pass."""
    swarms = np.repeat(starts[..., None], num_particles, axis=2).astype(float_dtype())
    last, passes, pulled = starts, [], []
    # The data move a parameter of the start only once a pass, so it cools more slowly.
    cooling = np.where(first_only, last_share**0.5, last_share) ** (1 / max(num_passes - 1, 1))
    widest = np.where(bounded, _WIDEST, np.inf)
    for i in range(num_passes):
        done = one_pass(jax.random.fold_in(key, i), swarms, walks / np.sqrt(counts)[None], i)
        swarms = done.swarm
        passes.append(done._replace(swarm=None))
        pulled.append(np.abs(done.last - last) > _PULLED * walks)
        if i < _ADAPTING * num_passes:
            held = np.clip(done.spread / np.maximum(_HELD * walks**2, 1e-300), 0.25, 1)
            wider = pulled[-1] | (done.num_failed > 0)[:, None]
            walks = walks * np.where(wider, 1.5, np.where(first_only[None], 1, held))
        walks, last = np.minimum(walks * cooling[None], widest[None]), done.last
        tick(float(np.max(np.where(done.num_failed > 0, -np.inf, done.log_likelihood))))
    tail = -max(round(_AVERAGED * num_passes), 1)
    points = np.mean([np.where(first_only[None], p.last, p.centre) for p in passes[tail:]], axis=0)
    traces = np.stack([np.where(p.num_failed > 0, -np.inf, p.log_likelihood) for p in passes], 1)
    return SwarmEnds(
        points.astype(float), walks, traces, (np.mean(pulled[tail:], 0) > 0.5).any(axis=1)
    )


def _carriers(problem: Simulated, number: int) -> tuple[Partition, np.ndarray] | None:
    """The blocks, and that of each coordinate in this pass. A shared one visits them in turn."""
    if problem.blocks is None or problem.homes is None:
        return None
    visited = number % problem.blocks.num_blocks
    return problem.blocks, np.where(problem.homes < 0, visited, problem.homes).astype(np.int32)


def _steps(data: Stack) -> tuple[np.ndarray, np.ndarray]:
    """The series and the time of each step, after one at time −1 that only starts the first."""
    series = np.repeat(np.arange(len(data.lengths)), data.lengths)
    times = np.concatenate([np.arange(length) for length in data.lengths])
    return np.append(0, series).astype(np.int32), np.append(-1, times).astype(np.int32)


@quick_jit(0)
@full_precision
def _pass_all(
    parameters: Parameters, keys: Array, swarms: Array, kicks: Array, *shared: Any
) -> Pass:
    return jax.vmap(lambda *own: _pass(parameters, *own, *shared))(keys, swarms, kicks)


def _pass(
    parameters: Parameters,
    key: Array,
    swarm: Array,
    kick: Array,
    model: Any,
    data: Stack,
    steps: tuple[Array, Array],
    first_only: Array,
    box: Array,
    carriers: tuple[Partition, Array] | None,
) -> Pass:
    size, state, origin = swarm.shape[1], state_spec(model, data.y.shape[1]), swarm.mean(axis=1)

    def over_particles(function: Callable, series: Array, u: Array, *own: Array) -> Array:
        shared = data.model_of(model, series)
        return jax.vmap(lambda u, *a: function(parameters.model(shared, u), *a), -1, -1)(u, *own)

    def weigh(particles: tuple, at: tuple) -> Weighed:
        (x, u), (_, series, t, _) = particles, at
        y = data.y[series, jnp.maximum(t, 0)]

        def observe(model: Any, x: Array) -> Array:
            return observed_log_density(observation_law(model, x, jnp.maximum(t, 0)), y)

        potential = over_particles(observe, series, u, x)
        failed = ~jnp.isfinite(potential) | has_failed(x).reshape(-1, size).any(axis=0)
        return Weighed(particles, jnp.where(t < 0, 0.0, jnp.where(failed, -jnp.inf, potential)))

    def weigh_blocks(particles: tuple, at: tuple) -> Weighed:
        assert carriers is not None
        (x, u), (key, series, t, _), (blocks, homes) = particles, at, carriers
        y, flat = data.y[series, jnp.maximum(t, 0)], x.reshape(-1, size)

        def observe(model: Any, x: Array) -> Array:
            return log_density_terms(observation_law(model, x, jnp.maximum(t, 0)), y)

        potentials = blocks.columns.totals(over_particles(observe, series, u, x))
        failed = ~jnp.isfinite(potentials) | (blocks.elements.totals(has_failed(flat)) > 0)
        potentials = jnp.where(t < 0, 0.0, jnp.where(failed, -jnp.inf, potentials))
        chosen = resample(jax.random.fold_in(key, size), systematic, potentials)
        flat, u = (
            jnp.take_along_axis(part, chosen.ancestors[labels], axis=1, mode="promise_in_bounds")
            for part, labels in ((flat, blocks.elements.labels), (u, homes))
        )
        return Weighed((flat.reshape(x.shape), u), jnp.full(size, chosen.log_increments.sum()))

    def move(step: Step, at: tuple) -> tuple[tuple, float]:
        (x, u), (key, series, t, (next_series, next_t)) = step.parents, at
        walk_key, key = jax.random.split(key)
        sd = jnp.where(first_only & (next_t != 0), 0.0, kick)[:, None]
        u = jnp.clip(u + sd * normal(walk_key, u.shape), box[0][:, None], box[1][:, None])
        keys, y = jax.random.split(key, size), data.y[series, t]
        x = jax.lax.cond(
            next_t == 0,
            lambda: over_particles(lambda m, k: draw_initial(k, m), next_series, u, keys),
            lambda: over_particles(
                lambda m, k, x: draw_transition(k, m, x, t, y), series, u, keys, x
            ),
        )
        return (x, u), 0.0

    def record(step: Step) -> tuple:
        u = step.parents[1] - origin[:, None]
        return step.log_increment, u.mean(axis=1), jnp.mean(u**2, axis=1)

    keys = jax.random.split(key, (2, len(steps[0])))
    following = tuple(jnp.append(a[1:], a[-1] + (a is steps[1])) for a in steps)
    filtering = FeynmanKac(weigh, move, axis=-1)
    if carriers is not None:
        filtering = FeynmanKac(weigh_blocks, move, ess_threshold=0.0, axis=-1)
    first = jnp.zeros((*state.shape, size), state.dtype), swarm
    (_, swarm), (increments, means, squares) = run(
        keys[0], filtering, first, equal_weights(size, swarm.dtype),
        (keys[1], *steps, following), record,
    )  # fmt: skip
    sound, centre = jnp.isfinite(increments), means[1:].mean(axis=0)
    spread = squares[1:].mean(axis=0) - centre**2
    total = jnp.where(sound, increments, 0.0).sum()
    return Pass(swarm, total, jnp.sum(~sound), origin + centre, spread, origin + means[-1])
