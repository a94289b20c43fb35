"""The forward pass of the bootstrap, guided and auxiliary particle filters."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.angles import about_direction
from xmcjax.core.model import StateSpaceModel
from xmcjax.core.shapes import angles, state_spec
from xmcjax.core.simulate import MAX_FAILED
from xmcjax.core.values.failures import has_failed
from xmcjax.methods.particle.blocks import BlockAncestors, Partition, resample
from xmcjax.methods.particle.feynman_kac import FeynmanKac, Step, Weighed, equal_weights, run
from xmcjax.methods.particle.moves import build_moves, column_terms
from xmcjax.methods.particle.options import FilterOptions
from xmcjax.methods.resampling import SCHEMES
from xmcjax.runtime import devices
from xmcjax.runtime.noise import normal

STRETCH = 32  # steps over which the ancestors are followed


class History(NamedTuple):
    """A filter's run, with time first. Under `jit`, what the caller ignores is never stored.

    With blocks, `log_weights` and `ancestors` are of the parents, which each block has chosen.
    """

    particles: Array
    log_weights: Array  # normalised
    ancestors: Array  # which particle at t is the parent of each at t + 1
    parents: Array  # particles[ancestors]
    parent_log_weights: Array  # with which the parents stand for the filter's law at t
    log_increments: Array  # log p(y[t] | y[:t]); −inf if all weights are zero, NaN if undefined
    mean: Array
    cov: Array
    ess: Array
    num_failed: Array  # particles whose state or density is NaN, and which got no weight
    overlap: Array  # where a stretch ends, the chance that two particles share an ancestor in it
    y: Array
    by_block: BlockAncestors | None = None


class StepInputs(NamedTuple):
    t: Array
    keys: Array
    y: Array
    next_y: Array


def forward(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    options: FilterOptions,
    twist: Any = None,
    blocks: Partition | None = None,
) -> History:
    """Run one filter (Gordon, Salmond and Smith, 1993; Pitt and Shephard, 1999)."""
    parts = particle_model(key, model, state_spec(model, len(y)), y, options, 0, twist, blocks)
    return run_steps(key, model, y, *parts, twist is not None)[1]


def forward_to(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    options: FilterOptions,
    step: Array,
    blocks: Partition | None,
) -> tuple[tuple[Array, Array], History]:
    """One step's particles and log weights too, so that the history need not be stored."""
    parts = particle_model(key, model, state_spec(model, len(y)), y, options, blocks=blocks)
    ((particles, _), log_weights), history = run_steps(key, model, y, *parts, stop=step)
    return (particles, log_weights), history


def particle_model(
    key: Array,
    model: StateSpaceModel,
    state: jax.ShapeDtypeStruct,
    y: Array,
    options: FilterOptions,
    first: Any = 0,
    twist: Any = None,
    blocks: Partition | None = None,
) -> tuple[FeynmanKac, Callable[[Array, Array], tuple[Any, Array]]]:
    """The filter for rows `y` from step `first` on; and its start, from two keys and y[0].

    A particle is a state, and the position of its ancestor at the start of the stretch. A `twist`
    replaces the moves. `blocks` are resampled as they are weighed, which leaves equal weights.
    """
    size, moves = options.num_particles, build_moves(key, model, state, y, options.kind, first)
    moves = moves if twist is None else twist.moves(model, state, moves)

    def randomness(key: Array, noise_key: Array) -> tuple[Array, Array]:
        if twist is None:
            noise = normal(noise_key, (size, state.size))
        else:  # it leaves mostly a skew in the weights, which mirrored pairs cancel
            half = normal(noise_key, (-(-size // 2), 1, state.size))
            noise = jnp.concatenate([half, -half], axis=1).reshape(-1, state.size)[:size]
        return options.devices.split((jax.random.split(key, size), noise))

    def weigh(particles: tuple[Array, Array], at: StepInputs) -> Weighed:
        particles = options.devices.split(particles)
        x = particles[0]
        potential = jax.vmap(moves.observe, (0, None, None))(x, at.y, at.t)
        failed = jnp.isnan(potential) | has_failed(x).reshape(size, -1).any(axis=1)
        potential, count = _without_failed(potential, failed)
        return Weighed(particles, potential, (count, at.t))

    def weigh_blocks(particles: tuple[Array, Array], at: StepInputs) -> Weighed:
        assert blocks is not None
        x, origins = options.devices.split(particles)
        terms = jax.vmap(observe_columns, (0, None, None), 1)(x, at.y, at.t)
        potentials = blocks.columns.totals(terms)
        failed = jnp.isnan(potentials) | (
            blocks.elements.totals(has_failed(x).reshape(size, -1).T) > 0
        )
        potentials, counts = jax.vmap(_without_failed)(potentials, failed)
        chosen = resample(jax.random.fold_in(at.keys[0], size), scheme, potentials)
        parents = blocks.elements.assemble(x, chosen.ancestors)
        note = counts.max(), at.t, x, chosen
        return Weighed((parents, origins), jnp.full(size, chosen.log_increments.sum()), note)

    def favour(particles: tuple[Array, Array], at: StepInputs, log_weights: Array) -> Array:
        assert moves.lookahead is not None
        ahead = jax.vmap(moves.lookahead, (0, None, None))(particles[0], at.next_y, at.t)
        return _favour(log_weights, ahead, moves.defence)

    def move(step: Step, at: StepInputs) -> tuple[tuple[Array, Array], Array]:
        (x, origins), over_particles = step.parents, jax.vmap(moves.move, (0, 0, 0, None, None))
        # A failed particle that waits to be resampled moves from a sound one's place, unweighted.
        x = jax.lax.cond(step.note[0] > 0, lambda: _revived(x, step.parent_log_weights), lambda: x)
        x, log_ratio = over_particles(*randomness(*at.keys), x, at.next_y, at.t)
        return (x, jnp.where((at.t + 1) % STRETCH == 0, jnp.arange(size), origins)), log_ratio

    def begin(keys: Array, row: Array) -> tuple[tuple[Array, Array], Array]:
        x, log_ratio = jax.vmap(moves.start, (0, 0, None))(*randomness(*keys), row)
        return (x, jnp.arange(size)), equal_weights(size, y.dtype) + log_ratio

    scheme = SCHEMES[options.resampling]
    if blocks is not None:
        observe_columns = column_terms(model, state, y[0])
        return FeynmanKac(weigh_blocks, move, ess_threshold=0.0), begin
    return FeynmanKac(weigh, move, moves.lookahead and favour, scheme, options.ess_threshold), begin


def overlap_of(origins: Array, log_weights: Array) -> Array:
    """The chance that two particles share an ancestor."""
    return jnp.sum(jnp.bincount(origins, jnp.exp(log_weights), length=len(origins)) ** 2)


def run_steps(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    filtering: FeynmanKac,
    begin: Callable[[Array, Array], tuple[Any, Array]],
    is_twisted: bool = False,
    *,
    stop: Array | None = None,
    scan: Callable = jax.lax.scan,
) -> tuple[Any, History]:
    """Through all of y. Under a twist, the ESS is that of the weights that look ahead."""
    circular = angles(model, len(y)).state

    def record(step: Step) -> History:
        (x, origins), (num_failed, t, *of_blocks) = step.particles, step.note
        overlap = jax.lax.cond(
            ((t + 1) % STRETCH == 0) | (t == (len(y) - 1 if stop is None else stop)),
            lambda: overlap_of(origins, step.log_weights),
            lambda: jnp.zeros((), y.dtype),
        )
        mean, cov, ess = summarise(x, step.log_weights, circular)
        ess = 1 / jnp.sum(jnp.exp(2 * step.favoured)) if is_twisted else ess
        history = History(
            x, step.log_weights, step.ancestors, step.parents[0], step.parent_log_weights,
            step.log_increment, mean, cov, ess, num_failed, overlap, jnp.asarray(y)[t],
        )  # fmt: skip
        if not of_blocks:
            return history
        moved, chosen = of_blocks
        return history._replace(particles=moved, ess=chosen.ess.min(), by_block=chosen)

    keys = jax.random.split(key, (len(y) + 1, 3))
    following = jnp.concatenate([y[1:], jnp.full_like(y[:1], jnp.nan)])
    inputs = StepInputs(jnp.arange(len(y), dtype=jnp.int32), keys[1:, 1:], y, following)
    first = begin(keys[0, :2], y[0])
    return run(
        keys[1:, 0], filtering, *first, inputs, record, resample_last=False, stop=stop, scan=scan
    )


def log_increments(
    key: Array,
    model: StateSpaceModel,
    y: Array,
    length: Any,
    size: int,
    blocks: Partition | None = None,
) -> Array:
    """log p(y[t] | y[:t]) by a bootstrap filter of `size` particles; 0 from step `length` on.

    With blocks, each has a row of its own.
    """
    run = forward(
        key, model, y, FilterOptions(size, "bootstrap", "systematic", 0.5, 1), None, blocks
    )
    terms = run.log_increments if run.by_block is None else run.by_block.log_increments.T
    return jnp.where(jnp.broadcast_to(jnp.arange(len(y)) < length, terms.shape), terms, 0.0)


def summarise(
    particles: Array, log_weights: Array, circular: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """The mean `(dx,)`, covariance and effective sample size under normalised weights."""
    weights = jnp.exp(log_weights)
    total = weights.sum()  # 1, but only as precisely as the logs were known
    x = particles.reshape(len(particles), -1).astype(weights.dtype)
    x = about_direction(x, weights, circular)
    if x.shape[1] == 1 and devices.on_cpu():  # sums over flat arrays are many times faster
        x = jnp.where(weights > 0, x[:, 0], 0)
        mean = jnp.sum(weights * x, keepdims=True) / total
        cov = (weights @ (x - mean[0]) ** 2)[None, None]
    else:
        x = jnp.where(weights[:, None] > 0, x, 0)
        mean = weights @ x / total
        cov = (weights[:, None] * (x - mean[None])).T @ (x - mean[None])
    return mean, cov / total, total**2 / jnp.sum(weights**2)


def _without_failed(potential: Array, failed: Array) -> tuple[Array, Array]:
    """Failed particles get no weight if they are rare, and else NaN; and how many they are."""
    rare = (count := failed.sum()) <= max(MAX_FAILED * len(failed), len(failed) > 1)
    return jnp.where(failed, jnp.where(rare, -jnp.inf, jnp.nan), potential), count


def _revived(x: Array, log_weights: Array) -> Array:
    dead = jnp.isneginf(log_weights).reshape(-1, *[1] * (x.ndim - 1))
    return jnp.where(dead, x[jnp.argmax(log_weights)][None], x)


def _favour(log_weights: Array, ahead: Array, defence: float) -> Array:
    """The first-stage weights of Pitt and Shephard (1999), mixed with the filter's own.

    The mixture keeps every particle in play, however poor the look-ahead is.
    """
    tilted = jax.nn.log_softmax(log_weights + jnp.nan_to_num(ahead, nan=-jnp.inf))
    tilted = jnp.where(jnp.isnan(tilted), log_weights, tilted)
    if not defence:
        return tilted
    return jnp.logaddexp(math.log(defence) + log_weights, math.log1p(-defence) + tilted)
