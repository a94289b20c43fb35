"""EM's objective for a switching model, from statistics that do not grow with the series."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.methods.linalg import factorise
from xmcjax.methods.switching.gaussians import GaussianMixture
from xmcjax.methods.switching.results import SmoothedRegimes
from xmcjax.methods.switching.system import SwitchingSystem, safe_log
from xmcjax.runtime.arrays import full_precision


class Statistics(NamedTuple):
    """Smoothed moments summed over time. Each `GaussianMixture` has its batch axes first.

    Attributes:
        first_probs, switches: expected counts of the first regime, and of each pair of regimes.
        start: of x[0].
        moves: of (x[t − 1], x[t]), for each regime at t.
        observations: of (x[t], y[t]), for each pattern of gaps in `seen` and each regime.
    """

    first_probs: Array
    switches: Array
    start: GaussianMixture
    moves: GaussianMixture
    observations: GaussianMixture
    seen: Array


def collect(smoothed: SmoothedRegimes, length: int | None = None) -> Statistics:
    """The E-step's statistics, of all steps or of the first so many."""
    s = jax.tree.map(np.asarray, smoothed)
    if length is not None:
        steps = "regime_probs", "regime_mean", "regime_cov", "observations"
        s = s.replace(**{name: getattr(s, name)[:length] for name in steps})
        pairs = "pair_probs", "pair_mean", "pair_cov"
        s = s.replace(**{name: getattr(s, name)[: length - 1] for name in pairs})
    (_, num_regimes), p = s.regime_probs.shape, s.observations.shape[1]
    patterns, groups = np.unique(~np.isnan(s.observations), axis=0, return_inverse=True)
    y = np.repeat(np.nan_to_num(s.observations)[:, None], num_regimes, axis=1)
    means = np.concatenate([s.regime_mean, y], axis=-1)
    covs = np.pad(s.regime_cov, [(0, 0), (0, 0), (0, p), (0, p)])
    rows = (groups.ravel() == k for k in range(len(patterns)))
    observations = [_sum_over_time(s.regime_probs[t], means[t], covs[t]) for t in rows]
    return Statistics(
        first_probs=s.regime_probs[0],
        switches=s.pair_probs.sum(axis=0),
        start=GaussianMixture(np.ones_like(s.log_likelihood), s.mean[0], s.cov[0]),  # type: ignore[arg-type]
        moves=_sum_over_time(s.regime_probs[1:], s.pair_mean, s.pair_cov),
        observations=jax.tree.map(lambda *parts: np.stack(parts), *observations),
        seen=jnp.asarray(patterns),
    )


def _sum_over_time(probs: np.ndarray, means: np.ndarray, covs: np.ndarray) -> GaussianMixture:
    total = probs.sum(axis=0)
    shares = probs / np.where(total > 0, total, 1.0)
    mean = np.einsum("tj,tja->ja", shares, means)
    gaps = means - mean
    cov = np.einsum("tj,tjab->jab", shares, covs + gaps[..., None] * gaps[..., None, :])
    return GaussianMixture(total, mean, cov)


@full_precision
def expected_log_density(system: SwitchingSystem, statistics: Statistics) -> tuple[Array, Array]:
    """Q(θ, θₚ) = E[log p(regimes, x, y) | y]; section 4.1 of Nguyen et al.

    An element that has no noise of its own is left out of the density. The second result counts
    the others: values of Q are comparable only where it is the same.
    """
    s, m = system, len(system.initial_mean)
    everything = jnp.ones(m, bool)
    start = _term(statistics.start, jnp.zeros((m, 0)), s.initial_mean, s.initial_cov, everything)
    by_regime = jax.vmap(_term, (0, 0, 0, 0, None))
    moves = by_regime(
        statistics.moves, s.transition_matrix, s.transition_offset, s.transition_cov, everything
    )
    observe = s.observation_matrix, s.observation_offset, s.observation_cov
    observations = jax.vmap(lambda moments, seen: by_regime(moments, *observe, seen))(
        statistics.observations, statistics.seen
    )
    value, rank = (
        sum(map(jnp.sum, parts)) for parts in zip(start, moves, observations, strict=True)
    )
    for counts, probs in (
        (statistics.first_probs, s.initial_probs),
        (statistics.switches, s.regime_transition),
    ):
        value += jnp.sum(counts * jnp.where(counts > 0, safe_log(probs), 0.0))
    return jnp.asarray(value), jnp.asarray(rank)


def _term(
    moments: GaussianMixture, matrix: Array, offset: Array, cov: Array, seen: Array
) -> tuple[Array, Array]:
    """The sum of E log N(b; offset + matrix a, cov) over seen elements, from moments of (a, b)."""
    factor = factorise(jnp.where(seen[:, None] & seen[None], cov, 0.0))
    whiten = factor.whitener @ jnp.hstack([-matrix, jnp.eye(len(offset))])
    gap = whiten @ moments.mean - factor.whitener @ offset
    misfit = gap @ gap + jnp.sum(whiten @ moments.cov * whiten)
    rank = factor.kept.sum()
    return -moments.weight * (misfit + factor.log_det + rank * math.log(2 * math.pi)) / 2, rank
