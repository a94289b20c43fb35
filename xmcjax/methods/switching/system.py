"""A switching model's matrices, and their arrangement into the inputs of each time step."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.linalg import factorise
from xmcjax.methods.switching.gaussians import Move


class SwitchingSystem(NamedTuple):
    """The fields of a `SwitchingLinear`, in their full shapes."""

    initial_probs: Array
    regime_transition: Array
    initial_mean: Array
    initial_cov: Array
    transition_matrix: Array
    transition_cov: Array
    transition_offset: Array
    observation_matrix: Array
    observation_cov: Array
    observation_offset: Array


class RegimeStep(NamedTuple):
    """What one time step needs, with the regime at that time on the last axis.

    Attributes:
        log_transition: `(J, J)`, from the previous regime.
        move: into this step's state.
        evidence: `(p, m + 1, J)`, the whitened observation; a missing element has a zero row.
        log_factor: `(J,)`, which makes the evidence a density.
    """

    log_transition: Array
    move: Move
    evidence: Array
    log_factor: Array


def time_steps(system: SwitchingSystem, y: Array) -> RegimeStep:
    """The steps of a series, stacked. The first is a move that forgets where it starts."""

    def over_time(first: Array, later: Array) -> Array:
        first = jnp.broadcast_to(first, (1, *later.shape))
        return jnp.concatenate([first, jnp.broadcast_to(later, (len(y) - 1, *later.shape))])

    def by_regime(first: Array, later: Array) -> Array:
        return jnp.moveaxis(over_time(first, later), 1, -1)

    move = Move(
        by_regime(system.initial_mean, system.transition_offset),
        by_regime(jnp.zeros_like(system.initial_cov), system.transition_matrix),
        by_regime(*(factorise(c).lower.mT for c in (system.initial_cov, system.transition_cov))),
    )
    log_transition = over_time(safe_log(system.initial_probs), safe_log(system.regime_transition))
    observation = system.observation_offset, system.observation_matrix, system.observation_cov
    whiten = jax.vmap(lambda row: jax.vmap(_whiten, (None, 0, 0, 0), -1)(row, *observation))
    return RegimeStep(log_transition, move, *whiten(y))


def _whiten(y: Array, offset: Array, matrix: Array, cov: Array) -> tuple[Array, Array]:
    """Gaussian elimination. Batched LAPACK calls, run side by side, have hung XLA on two cores."""
    seen, p = ~jnp.isnan(y), len(y)
    cov = jnp.where(seen[:, None] & seen[None], cov, jnp.eye(p))
    rows = jnp.where(seen[:, None], jnp.column_stack([matrix, y - offset]), 0.0)

    def eliminate(rest: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        row = rest[i] / jnp.sqrt(rest[i, i])
        return rest - row[:p, None] * row[None], (row[p:], jnp.log(row[i]))

    rows, log_sds = jax.lax.scan(eliminate, jnp.hstack([cov, rows]), jnp.arange(p))[1]
    return rows, -log_sds.sum() - seen.sum() * math.log(2 * math.pi) / 2


def safe_log(probs: Array) -> Array:
    """The logarithm, with a finite gradient at zero."""
    return jnp.where(probs > 0, jnp.log(jnp.where(probs > 0, probs, 1.0)), -jnp.inf)
