"""One sweep over a panel's parameters, at a cost that is linear in the number of units.

1. The hyperparameters move given the units' values, which takes no likelihood.
2. All units move at once given the shared values, and each accepts or refuses by itself.
3. The shared values move and carry the units along. Each unit keeps its place in a normal
   approximation of its conditional posterior. That is the non-centred form for a unit whose data
   say little, and the centred one where they say much (Papaspiliopoulos, Roberts and Sköld, 2007),
   so a funnel does not trap the chain.

An estimated likelihood keeps each unit's random numbers in the state. Only the second move renews
them, so its noise does not add up over the units there, and largely cancels in the third (Tran,
Kohn, Quiroz and Villani, 2016).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.panels.stack import Stack
from xmcjax.methods.linalg import factorise
from xmcjax.parameters.mcmc.likelihoods import ChainLikelihood
from xmcjax.parameters.mcmc.units.hierarchy import Hierarchy
from xmcjax.runtime.arrays import full_precision
from xmcjax.runtime.records import Record

_FREEDOM = 6  # tails heavier than a posterior's keep a chain from sticking in its own
_HYPER_STEPS = 8
_HYPER_SCALES = 1.0, 0.3, 1.0, 0.05  # in a funnel the right one depends on where the chain is
_STEP_SHARES = (1.0,) * 9 + (0.3,)  # of a tuned step, among which each move chooses
_FITS = 3  # of the normal approximation to the prior, each around the last


class UnitState(NamedTuple):
    """One chain. `seeds` give each unit's estimate its random numbers."""

    common: Any
    own: Any
    log_likelihoods: Any
    seeds: Any


class UnitMove(NamedTuple):
    """What one move proposed, with each unit's probability of accepting it."""

    common: Array
    own: Array
    log_likelihoods: Array
    acceptance: Array
    outside: Array


class UnitTuning(NamedTuple):
    """What the warm-up has learned. Each unit's log-likelihood is taken for a quadratic.

    Attributes:
        centres: the rows at which it is expanded: the shared fields, then the unit's own.
        slopes, curvatures: in the unit's own coordinates; the latter against the whole row.
        roots: of the covariance of those coordinates, and their inverses.
        mean, root, whitener: of `common`.
        unit_steps, common_step: from 0 for no move to 1 for an independent proposal.
        hyper_root: of the steps of the hyperparameters given the units.
    """

    centres: Any
    slopes: Any
    curvatures: Any
    roots: Any
    mean: Any
    root: Any
    whitener: Any
    unit_steps: Any
    common_step: Any
    hyper_root: Any


class _UnitNormals(NamedTuple):
    """An approximation of each unit's posterior given the shared values."""

    mean: Array
    root: Array
    whitener: Array
    log_volume: Array


class UnitTarget(Record):
    """The posterior. `data` holds the series at the positions `filled`; the others are empty."""

    model: Any
    data: Stack
    filled: Any
    prior: Hierarchy
    likelihood: ChainLikelihood

    def over_units(self, function: Any, rows: Array, seeds: Array, guided: bool = True) -> list:
        """By groups, `function(key, model, y, guide)` for the filled units at these rows."""
        values = self.prior.row_values(rows)
        model = dataclasses.replace(self.model, **{n: a[self.filled] for n, a in values.items()})
        # The seeds are random, so any key serves as their root.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), seeds[self.filled])

        def of_unit(key: Array, model: Any, y: Array, _: Array, guide: Any = None) -> Any:
            return function(key, model, y, guide)

        return self.data.replace(by_unit=tuple(values)).map_groups(
            of_unit, keys, model,
            extra=self.likelihood.guide if guided else None, at_once=not self.likelihood.is_serial,
        )  # fmt: skip

    def log_likelihoods(self, rows: Array, seeds: Array) -> tuple[Array, Array]:
        """Each unit's, and whether the method was trained at its row."""

        def of_unit(key: Array, model: Any, y: Array, guide: Any) -> tuple[Array, Array]:
            value = self.likelihood.replace(guide=guide).estimate(key, model, y)[0]
            return value.astype(rows.dtype), self.likelihood.covers(model)

        values, covered = self.data.joined(self.over_units(of_unit, rows, seeds))
        every = jnp.zeros(len(rows), rows.dtype), jnp.ones(len(rows), bool)
        return every[0].at[self.filled].set(values), every[1].at[self.filled].set(covered)

    def rows(self, common: Any, own: Any) -> Array:
        shared = common[: self.prior.num_shared]
        return jnp.hstack([jnp.broadcast_to(shared, (len(own), len(shared))), own])


@full_precision
def sweep(
    key: Array, target: UnitTarget, tuning: UnitTuning, state: UnitState
) -> tuple[UnitState, UnitMove, Array]:
    """The new state, its two moves with a likelihood, and the hyperparameters' acceptance."""
    key, hyper_key = jax.random.split(key)
    state, taken = _move_hyper(hyper_key, target.prior, tuning, state)
    apart = jnp.array([True, False])[: 1 + bool(len(state.common))]

    here = _approximate(target.prior, tuning, state.common)  # the first move leaves it as it is

    # One loop for both moves compiles the likelihood once.
    def move(state: UnitState, given: tuple) -> tuple[UnitState, UnitMove]:
        return _move(given[0], target, tuning, state, here, given[1])

    state, moves = jax.lax.scan(move, state, (jax.random.split(key, len(apart)), apart))
    return state, moves, taken


def _move_hyper(
    key: Array, prior: Hierarchy, tuning: UnitTuning, state: UnitState
) -> tuple[UnitState, Array]:
    if prior.hyper is None:
        return state, jnp.zeros(())
    normal_key, uniform_key = jax.random.split(key)
    z = jax.random.normal(normal_key, (_HYPER_STEPS, len(tuning.hyper_root)))
    steps = jnp.resize(jnp.array(_HYPER_SCALES), (_HYPER_STEPS,))[:, None] * z @ tuning.hyper_root.T
    steps = jnp.pad(steps, ((1, 0), (prior.num_shared, 0)))  # the first finds the present density

    def step(now: tuple, given: tuple) -> tuple[tuple, Array]:
        common = now[0] + given[0]
        new = common, prior.common_log_prior(common), prior.own_log_prior(common, state.own)
        taken = given[1] < new[1] - now[1] + jnp.sum(new[2] - now[2])
        return jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, now), taken

    levels = jnp.log(jax.random.uniform(uniform_key, (len(steps),)))
    first = state.common, jnp.asarray(-jnp.inf, levels.dtype), jnp.zeros(len(state.own))
    (common, *_), taken = jax.lax.scan(step, first, (steps, levels))
    return state._replace(common=common), taken[1::2].mean()  # those of the full scale


def _move(
    key: Array,
    target: UnitTarget,
    tuning: UnitTuning,
    state: UnitState,
    here: _UnitNormals,
    apart: Array,
) -> tuple[UnitState, UnitMove]:
    """Of the units if `apart`, and else of the shared values with them."""
    prior, (count, size), width = target.prior, state.own.shape, len(state.common)
    normal_key, uniform_key, seed_key = jax.random.split(key, 3)
    noise: Any = jax.random.normal(
        normal_key, ((count + 1) * _FREEDOM + 2 * (count * size + width),)
    )
    noise = jnp.split(noise, [_FREEDOM + 2 * width])
    levels, choices = jax.random.uniform(uniform_key, (2, count))
    shares = jnp.array(_STEP_SHARES)[(choices * len(_STEP_SHARES)).astype(int)]

    whitened = tuning.whitener @ (state.common - tuning.mean)
    moved, common_odds = _propose(whitened, tuning.common_step * shares[0], noise[0])
    common = state.common + ~apart * (tuning.root @ (moved - whitened))
    both = jnp.stack([state.common, common])
    there = jax.lax.cond(apart, lambda: here, lambda: _approximate(prior, tuning, common))
    z = _times(here.whitener, state.own - here.mean)
    given = z, tuning.unit_steps * shares, noise[1].reshape(count, -1)
    moved, unit_odds = jax.vmap(_propose)(*given)
    own = there.mean + _times(there.root, jnp.where(apart, moved, z))
    seeds = jnp.where(apart, jax.random.bits(seed_key, (count,), jnp.uint32), state.seeds)

    values, covered = target.log_likelihoods(target.rows(common, own), seeds)
    priors = jax.vmap(prior.own_log_prior)(both, jnp.stack([state.own, own]))
    gains = jnp.where(jnp.isfinite(values), values, -jnp.inf) - state.log_likelihoods
    gains += priors[1] - priors[0] + there.log_volume - here.log_volume
    whole = gains.sum() + common_odds + prior.common_log_prior(common)
    log_ratio = jnp.where(apart, gains + unit_odds, whole - prior.common_log_prior(state.common))
    acceptance = jnp.exp(jnp.minimum(jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio), 0))
    outside = jnp.where(jnp.where(apart, covered, covered.all()), 0.0, acceptance)
    if target.likelihood.approximate:  # nothing corrects its extrapolation
        acceptance -= outside
    taken = jnp.where(apart, levels, levels[0]) < acceptance
    state = UnitState(
        jnp.where(taken[0], common, state.common),
        jnp.where(taken[:, None], own, state.own),
        jnp.where(taken, values, state.log_likelihoods),
        jnp.where(taken, seeds, state.seeds),
    )
    return state, UnitMove(common, own, values, acceptance, outside)


def _propose(z: Array, step: Array, noise: Array) -> tuple[Array, Array]:
    """A move that leaves a standard t law invariant, and log q(back) − log q(forth).

    It draws that law's scale given z, and takes an autoregressive step under it. A whole step
    draws the scale afresh too, and so comes back at once from far in a tail.
    """
    freedom = _FREEDOM + len(z)
    scale = jnp.sqrt((_FREEDOM + z @ z) / jnp.sum(noise[:freedom] ** 2))
    scale = jnp.where(step < 1, scale, jnp.sqrt(_FREEDOM / jnp.sum(noise[:_FREEDOM] ** 2)))
    moved = jnp.sqrt(1 - step**2) * z + step * scale * noise[freedom:]
    return moved, freedom / 2 * jnp.log((_FREEDOM + moved @ moved) / (_FREEDOM + z @ z))


def _approximate(prior: Hierarchy, tuning: UnitTuning, common: Array) -> _UnitNormals:
    """The quadratic times a normal law, which has the prior's slopes one sd to either side.

    It depends on `common` alone, so the chain is exact however poor it is.
    """
    size, shared = tuning.slopes.shape[1], prior.num_shared
    cross, curvatures = jnp.split(tuning.curvatures, [shared], axis=2)
    centres = tuning.centres[:, shared:]
    slopes = tuning.slopes - _times(cross, common[None, :shared] - tuning.centres[:, :shared])
    prior_slopes = jax.vmap(jax.grad(lambda own: prior.own_log_prior(common, own).sum()))

    def refit(_: int, now: _UnitNormals) -> _UnitNormals:
        axes = jnp.moveaxis(now.root, 2, 0)
        found = prior_slopes(now.mean[None] + jnp.concatenate([axes, -axes]))
        found = jnp.where(jnp.isfinite(found), found, 0.0)
        bend = _product(jnp.moveaxis(found[size:] - found[:size], 0, 1) / 2, now.root)
        precision = (bend + bend.mT) / 2 + _product(now.root.mT, _product(curvatures, now.root))
        factor = jax.vmap(factorise)(precision)
        root = _product(now.root, factor.whitener.mT)
        slope = found.mean(axis=0) + slopes - _times(curvatures, now.mean - centres)
        new = _UnitNormals(
            now.mean + _times(root, _times(root.mT, slope)),
            root,
            _product(factor.lower.mT, now.whitener),
            now.log_volume - factor.log_det / 2,
        )
        sound = factor.kept.all(axis=1) & jnp.isfinite(new.mean.sum(axis=1) + new.log_volume)
        return jax.tree.map(
            lambda a, b: jnp.where(sound.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, now
        )

    first = _UnitNormals(centres, tuning.roots[0], tuning.roots[1], jnp.zeros(len(centres)))
    return jax.lax.fori_loop(0, _FITS, refit, first)


# On a CPU, a batch of tiny products is far slower as a dot than as a sum.
def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=2)


def _product(first: Array, second: Array) -> Array:
    return jnp.sum(first[..., None] * second[:, None], axis=2)
