"""Joining forward particles to backward paths: the one step that costs N² and so sets the speed.

Every smoother weighs the pair of a history up to t and a path from t + 1 on by (10) of Nguyen
et al. Rejuvenation only changes which histories take part: all offspring, or the kept ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.methods.switching.forward import Particles
from xmcjax.methods.switching.gaussians import GaussianMixture, condition, pool, weigh
from xmcjax.methods.switching.rotations import apply, eye, product, transpose
from xmcjax.runtime import devices

# The pairs in one block, which bounds the memory whatever the numbers of particles and paths.
_CPU_BLOCK, _WIDE_BLOCK = 2**18, 2**24


class Moments(NamedTuple):
    """At one step: P(previous regime i, regime j), and the law of (x[t], x[t − 1]) given j."""

    pair_probs: Array
    pair_mean: Array
    pair_cov: Array


def regime_evidence(particles: Particles, evidence: Array, num_regimes: int) -> Array:
    """`(J, L)`: the log total weight of each regime's particles, given each path's evidence."""
    members = jax.nn.one_hot(particles.regime, num_regimes, axis=0)

    def block(evidence: Array) -> Array:
        log_pairs = _weigh_pairs(particles, evidence)[0]
        peak = log_pairs.max(axis=1, keepdims=True)
        return jnp.log(members @ jnp.exp(log_pairs - peak).T) + peak.T

    blocks = _in_blocks(block, len(particles.regime), (evidence,), (0.0,))
    return transpose(blocks).reshape(num_regimes, -1)[:, : evidence.shape[-1]]


def merged_moments(particles: Particles, evidence: Array, log_scale: Array) -> Moments:
    """The moments when the pairs of regime j and path l are scaled by `log_scale[j, l]`."""

    def block(evidence: Array, log_scale: Array) -> GaussianMixture:
        log_pairs, upper = _weigh_pairs(particles, evidence)
        weight = jnp.exp(log_pairs + log_scale[particles.regime].T)
        return pool(_noise_law(weight, upper), -2)

    blocks = _in_blocks(block, len(particles.regime), (evidence, log_scale), (0.0, -jnp.inf))
    noise = pool(jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), blocks), -1)
    return _by_regime(particles, noise, len(log_scale))


def matched_moments(particles: Particles, evidence: Array, num_regimes: int) -> Moments:
    """The moments when each path is joined to its own particle alone."""
    log_fit, upper = weigh(particles.mean, particles.root, evidence)
    return _by_regime(particles, _noise_law(jnp.ones_like(log_fit), upper), num_regimes)


def _weigh_pairs(particles: Particles, evidence: Array) -> tuple[Array, list[Array]]:
    """On axes (path, particle): a block has few paths, and the last axis should be long."""
    mean, root = particles.mean[:, None], particles.root[:, :, None]
    log_fit, upper = weigh(mean, root, evidence[..., None])
    return particles.log_weight[None] + log_fit, upper


def _noise_law(weight: Array, upper: list[Array]) -> GaussianMixture:
    # A particle's standard noise u fixes x[t] and all that the future says of x[t − 1], so the
    # pairs need only m dimensions where (x[t − 1], x[t]) has 2m.
    identity = eye(len(upper), len(upper), upper[0][None])
    mean, root = condition(jnp.zeros_like(identity[0]), identity, upper)
    return GaussianMixture(weight, mean, product(transpose(root), root))


def _by_regime(particles: Particles, noise: GaussianMixture, num_regimes: int) -> Moments:
    m, load = len(particles.root), transpose(particles.root)
    mean = particles.mean + apply(load, noise.mean)
    cov = product(product(load, noise.cov), particles.root)
    cov = cov.at[m:, m:].add(product(transpose(particles.rest), particles.rest))
    weight = jax.nn.one_hot(particles.regime, num_regimes, axis=0) * noise.weight[None]
    pairs = pool(GaussianMixture(weight, mean[:, None], cov[:, :, None]), -1)
    probs = jax.nn.one_hot(particles.previous_regime, num_regimes, axis=0) @ weight.T
    return Moments(probs / probs.sum(), pairs.mean, pairs.cov)


def _in_blocks(function: Callable, num_particles: int, arrays: tuple, fills: tuple) -> Any:
    """`function` on equal blocks of the arrays' last axis, stacked on a new first axis."""
    length, pairs = arrays[0].shape[-1], _CPU_BLOCK if devices.on_cpu() else _WIDE_BLOCK
    count = min(-(-num_particles * length // pairs), length)
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(*arrays))

    def split(array: Array, fill: float) -> Array:
        pads = [(0, 0)] * (array.ndim - 1) + [(0, -length % count)]
        padded = jnp.pad(array, pads, constant_values=fill)
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], count, -1), -2, 0)

    return jax.lax.map(lambda parts: function(*parts), tuple(map(split, arrays, fills)))
