"""Backward passes over a filter's history: three that draw paths, and the marginal smoother."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.laws.densities import log_density_terms
from xmcjax.core.model import StateSpaceModel, transition_law
from xmcjax.methods.particle.blocks import Partition
from xmcjax.methods.particle.forward import History
from xmcjax.methods.particle.moves import transition_density
from xmcjax.methods.resampling import multinomial
from xmcjax.runtime import devices
from xmcjax.runtime.noise import uniform, uniform_index
from xmcjax.runtime.pytrees import gather

# The quadratic passes hold at most this many state elements, over all pairs, at once: on a CPU what
# fits its cache, and on an accelerator what fits its memory with ease.
_CPU_BLOCK, _WIDE_BLOCK = 2**18, 2**26


class Traced(NamedTuple):
    """Paths `(T, D, ...)`, and the particle at which each starts."""

    states: Array
    first: Array
    overlap: Array  # the chance that two paths share their particle, at each step


def sample_mcmc(
    key: Array, model: StateSpaceModel, run: History, num_draws: int, mcmc_steps: int
) -> Traced:
    """Paths at linear cost.

    Each path takes Metropolis steps away from its particle's own parent (Bunch and Godsill, 2013;
    Dau and Chopin, 2023). The proposal is uniform over the resampled parents, whose weights are
    equal or nearly so, and so needs no search.
    """
    size = run.particles.shape[1]
    density = jax.vmap(transition_density(model, run.particles[0, 0], run.y), (0, 0, None))

    def randomness(keys: Array) -> tuple[Array, Array]:
        shape = mcmc_steps, num_draws
        return uniform_index(keys[0], shape, size), jnp.log(uniform(keys[1], shape))

    def retreat(t: Array, slot: Array, following: Array, ready: tuple) -> tuple:
        def target(slot: Array) -> Array:
            log_weights = gather(run.parent_log_weights[t], slot)
            return log_weights + density(gather(run.parents[t], slot), following, t)

        def metropolis(current: tuple, trial: tuple[Array, Array]) -> tuple[tuple, None]:
            proposed = trial[0], target(trial[0])
            accept = jnp.isneginf(trial[1]) | (trial[1] < proposed[1] - current[1])
            return jax.tree.map(lambda a, b: jnp.where(accept, a, b), proposed, current), None

        # The first trial only takes the path to its parent, so that the density is compiled once.
        first = slot, jnp.full_like(ready[1][0], -jnp.inf)
        trials = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, ready)
        (slot, _), _ = jax.lax.scan(metropolis, first, trials)
        # Random numbers are made a step ahead: XLA would make them again for each gather.
        return gather(run.ancestors[t], slot), gather(run.parents[t], slot), randomness(keys[t])

    keys = jax.random.split(key, (len(run.particles) + 1, 2))
    # The filter does not resample at its last step, so there the parents are the particles.
    chosen = multinomial(keys[-1, 0], run.parent_log_weights[-1], num_draws)
    return _trace_back(retreat, run, chosen, gather(run.parents[-1], chosen), randomness(keys[-2]))


def sample_exact(key: Array, model: StateSpaceModel, run: History, num_draws: int) -> Traced:
    """As `sample_mcmc`, from the whole backward kernel (Godsill, Doucet and West, 2004)."""
    kernel = _backward_kernel(model, run)

    def retreat(t: Array, slot: Array, following: Array) -> tuple:
        particles, log_weights = run.particles[t], run.log_weights[t]

        def choose(draw: tuple[Array, Array, Array]) -> Array:
            return multinomial(draw[0], kernel(particles, log_weights, t, *draw[1:]), 1)[0]

        draws = jax.random.split(keys[t], num_draws), following, gather(run.ancestors[t], slot)
        chosen = jax.lax.map(choose, draws, batch_size=_block_size(run, num_draws))
        return chosen, gather(particles, chosen)

    keys = jax.random.split(key, len(run.particles))
    chosen = multinomial(keys[-1], run.log_weights[-1], num_draws)
    return _trace_back(retreat, run, chosen, gather(run.particles[-1], chosen))


def sample_ancestry(key: Array, run: History, num_draws: int, is_resampled: bool = False) -> Traced:
    """Paths that the model simulated, with no transition density (Kitagawa, 1996).

    Particles in the same state have the same law for their past, so a path may go on from the
    parent of any of them. For small counts and levels this keeps the early steps diverse.
    `is_resampled` says that the last step's particles were resampled too.
    """
    size = run.particles.shape[1]
    bits = np.uint32((size - 1).bit_length())

    def retreat(t: Array, slot: Array, following: Array) -> tuple:
        if num_draws == 1:  # as in a chain; it has no diversity to keep
            return gather(run.ancestors[t], slot), gather(run.parents[t], slot)
        # Slots sorted by a hash of their state: a Metropolis step proposes one of the same hash.
        x = run.particles[t + 1].reshape(size, -1)
        words = jax.lax.bitcast_convert_type(x.astype(jnp.float32) + 0.0, jnp.uint32)
        hashes = jnp.zeros(size, jnp.uint32)
        for column in words.T:
            hashes = (hashes ^ column ^ (column >> 15)) * np.uint32(0x9E3779B1)
            hashes = (hashes ^ (hashes >> 13)) * np.uint32(0x85EBCA6B)
        hashes = hashes >> bits << bits
        ordered, own = jnp.sort(hashes | jnp.arange(size, dtype=jnp.uint32)), gather(hashes, slot)
        mask = np.uint32((1 << int(bits)) - 1)
        first, end = jnp.searchsorted(ordered, own), jnp.searchsorted(ordered, own | mask, "right")
        place_key, accept_key = jax.random.split(keys[t])
        place = first + uniform_index(place_key, (num_draws,), end - first)
        v = uniform(accept_key, (num_draws,))
        other, log_weights = (
            (gather(ordered, place) & mask).astype(jnp.int32),
            run.parent_log_weights[t],
        )
        same = jnp.all(gather(x, other) == gather(x, slot), axis=1)
        accepted = same & (jnp.log(v) < gather(log_weights, other) - gather(log_weights, slot))
        slot = jnp.where(accepted, other, slot)
        return gather(run.ancestors[t], slot), gather(run.parents[t], slot)

    keys = jax.random.split(key, len(run.particles))
    chosen = multinomial(keys[-1], run.parent_log_weights[-1], num_draws)
    slots = gather(run.ancestors[-1], chosen) if is_resampled else chosen
    return _trace_back(retreat, run, slots, gather(run.parents[-1], chosen))


def sample_paths(
    key: Array,
    model: StateSpaceModel,
    run: History,
    num_draws: int,
    blocks: Partition | None,
    steps: int,
) -> Traced:
    """By so many Metropolis `steps`, or with none by ancestry. Each block goes back by itself.

    `first` and `overlap` are then those of the block whose paths share their particles most.
    """
    if blocks is None and steps:
        return sample_mcmc(key, model, run, num_draws, steps)
    if blocks is None:
        return sample_ancestry(key, run, num_draws)
    if steps:
        states, first, overlap = _blocks_by_mcmc(key, model, run, num_draws, blocks, steps)
    else:
        states, first, overlap = _blocks_by_ancestry(key, run, num_draws, blocks)
    worst = overlap.mean(axis=1).argmax()
    return Traced(states, first[worst], overlap[worst])


def _blocks_by_ancestry(key: Array, run: History, num_draws: int, blocks: Partition) -> Traced:
    assert run.by_block is not None
    labels, table = blocks.elements

    def of_block(given: tuple[Array, Array, Array]) -> Traced:
        key, own, ancestors = given
        moved, parents = (
            jnp.where(own[None, None] >= 0, x.reshape(*x.shape[:2], -1)[..., own], 0)
            for x in (run.particles, run.parents)
        )
        block = run._replace(particles=moved, parents=parents, ancestors=ancestors)
        return sample_ancestry(key, block, num_draws, is_resampled=True)

    each = jax.random.split(key, len(table)), table, run.by_block.ancestors.swapaxes(0, 1)
    states, first, overlap = jax.lax.map(of_block, each)
    place = jnp.argmax(table[labels] == jnp.arange(len(labels))[:, None], axis=1)
    states = jnp.moveaxis(states[labels, :, :, place], 0, -1)
    return Traced(states.reshape(*states.shape[:2], *run.particles.shape[2:]), first, overlap)


def _blocks_by_mcmc(
    key: Array, model: StateSpaceModel, run: History, num_draws: int, blocks: Partition, steps: int
) -> Traced:
    """A path proposes one row of parents to all its blocks, so one density serves them all."""
    assert run.by_block is not None
    ancestors, size = run.by_block.ancestors, run.particles.shape[1]
    shape, half = (blocks.num_blocks, num_draws), max(num_draws // 2, 1)

    def density(x: Array, following: Array, t: Array) -> Array:
        def terms(x: Array, following: Array) -> Array:
            return log_density_terms(transition_law(model, x, t, run.y[t]), following, partly=False)

        totals = blocks.elements.totals(jax.vmap(terms, out_axes=1)(x, following))
        return jnp.where(jnp.isfinite(totals), totals, -jnp.inf)

    def arrive(t: Any, slots: Array) -> tuple[tuple, tuple]:
        x = blocks.elements.assemble(run.parents[t], slots)
        slots = jnp.take_along_axis(ancestors[t], slots, axis=1)
        return (slots, x), (x, jnp.mean(slots[:, :half] == slots[:, ::-1][:, :half], axis=1))

    def retreat(later: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (slots, following), (keys, t) = later, given

        def metropolis(current: tuple, trial: tuple[Array, Array]) -> tuple[tuple, None]:
            proposed = density(gather(run.parents[t], trial[0]), following, t)
            accept = trial[1] < proposed - current[1]
            pairs = zip((trial[0][None], proposed), current, strict=True)
            return tuple(jnp.where(accept, *pair) for pair in pairs), None

        own = jnp.take_along_axis(density(run.parents[t], run.particles[t + 1], t), slots, axis=1)
        rows = uniform_index(keys[0], (steps, num_draws), size)
        trials = rows, jnp.log(uniform(keys[1], (steps, *shape)))
        (slots, _), _ = jax.lax.scan(metropolis, (slots, own), trials)
        return arrive(t, slots)

    keys = jax.random.split(key, (len(run.particles), 2))
    last, end = arrive(-1, uniform_index(keys[-1, 0], shape, size))
    times = jnp.arange(len(keys) - 1, dtype=jnp.int32)
    (first, _), earlier = jax.lax.scan(retreat, last, (keys[:-1], times), reverse=True)
    states, overlap = (jnp.concatenate([a, b[None]]) for a, b in zip(earlier, end, strict=True))
    return Traced(states, first, overlap.T)


def marginal_log_weights(model: StateSpaceModel, run: History) -> Array:
    """The particles' weights under p(x[t] | y), `(T, N)` (Doucet, Godsill and Andrieu, 2000)."""
    size = run.particles.shape[1]
    kernel, block = _backward_kernel(model, run), _block_size(run, size)
    slots = jnp.arange(size + -size % block).reshape(-1, block)

    def retreat(later: Array, t: Array) -> tuple[Array, Array]:
        particles, log_weights = run.particles[t], run.log_weights[t]

        def add(total: Array, slot: Array) -> tuple[Array, None]:
            rows = jax.vmap(kernel, (None, None, None, 0, 0))(
                particles, log_weights, t, run.particles[t + 1, slot], run.ancestors[t, slot]
            )
            return total + jnp.where(slot < size, later[slot], 0.0) @ jax.nn.softmax(rows), None

        weights, _ = jax.lax.scan(add, jnp.zeros_like(later), slots)
        weights /= weights.sum()
        return weights, jnp.log(weights)

    times = jnp.arange(len(run.particles) - 1, dtype=jnp.int32)
    _, earlier = jax.lax.scan(retreat, jnp.exp(run.log_weights[-1]), times, reverse=True)
    return jnp.concatenate([earlier, run.log_weights[-1:]])


def descendants_log_weights(run: History) -> Array:
    """The same by ancestry: each particle gets the weight of its descendants."""

    def retreat(later: Array, ancestors: Array) -> tuple[Array, Array]:
        weights = jnp.zeros_like(later).at[ancestors].add(later)
        return weights, jnp.log(weights)

    last = run.log_weights[-1]
    _, earlier = jax.lax.scan(retreat, jnp.exp(last), run.ancestors[:-1], reverse=True)
    return jnp.concatenate([earlier, last[None]])


def _trace_back(retreat: Callable, run: History, *last: Any) -> Traced:
    """Take `(indices, states, ...)` from the last step to the first, and collect the states."""
    num_steps, half = len(run.particles), max(len(last[0]) // 2, 1)

    def step(i: Array, carry: tuple) -> tuple:
        t = jnp.asarray(num_steps - 2 - i, jnp.int32)
        current = retreat(t, *carry[0])
        states = jax.lax.dynamic_update_index_in_dim(carry[1], current[1], t, 0)
        shared = jnp.mean(current[0][:half] == current[0][::-1][:half], dtype=jnp.float32)
        return current, states, carry[2].at[t].set(shared)

    states = jnp.broadcast_to(last[1], (num_steps, *last[1].shape))
    start = last, states, jnp.zeros(num_steps, jnp.float32)
    first, states, overlap = jax.lax.fori_loop(0, num_steps - 1, step, start)
    return Traced(states, first[0], overlap)


def _backward_kernel(model: StateSpaceModel, run: History) -> Callable[..., Array]:
    density = jax.vmap(transition_density(model, run.particles[0, 0], run.y), (0, None, None))

    def kernel(particles: Array, log_weights: Array, t: Array, x: Array, parent: Array) -> Array:
        """The log weight of each particle as the one before `x`; its parent's, if none has any."""
        logits = log_weights + density(particles, x, t)
        only_parent = jnp.where(jnp.arange(len(particles)) == parent, 0.0, -jnp.inf)
        return jnp.where(logits.max() > -jnp.inf, logits, only_parent)

    return kernel


def _block_size(run: History, rows: int) -> int:
    elements = _CPU_BLOCK if devices.on_cpu() else _WIDE_BLOCK
    return max(1, min(rows, elements // run.particles[0].size))
