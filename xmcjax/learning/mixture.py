"""Mixtures of normals with full covariances (Bishop, 1994), and masses for categorical elements."""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from xmcjax.learning.regression import arcsinh
from xmcjax.runtime.noise import fold_in, normal, uniform

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
MAX_COUPLED = 8  # beyond this many elements, the frame's covariance alone couples them


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Reads a network's outputs `(size, rows)` as a law; all zeros give the standard normal.

    In each component, element i is normal given the earlier ones, with a mean that is linear in
    them. With a finite `tail`, the mixture describes `tail` asinh(z / `tail`), so the law of z
    has heavy tails.
    """

    num_components: int
    dimension: int
    level_counts: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.num_components * sum(self._widths)

    def initial_outputs(self) -> np.ndarray:
        """Components that differ, so that training can tell them apart."""
        outputs = np.zeros((sum(self._widths), self.num_components))
        if self.num_components > 1:
            spread = np.linspace(-0.8, 0.8, self.num_components)
            for i in range(self.dimension):
                outputs[1 + i] = np.roll(spread, i)
                outputs[1 + self.dimension + i] = -0.2
            for i in range(1, sum(self.level_counts) + 1):
                outputs[-i] = np.roll(spread, i)
        return outputs.reshape(-1)

    def log_prob(
        self, outputs: Array, z: Array, levels: Array, free: Array, level_logits: Array, tail: Array
    ) -> Array:
        """The log density of the `free` elements of `z` and the log mass of `levels`."""
        logits, means, log_scales, couplings, level_outputs = self.split(outputs)
        warped, log_slope = warp(z, tail)
        errors = warped[:, None] - means
        if self.pairs:
            rows = list(errors)
            for k, (i, j) in enumerate(self.pairs):
                rows[i] -= couplings[k] * warped[j, None]
            errors = jnp.stack(rows)
        errors *= jnp.exp(-log_scales)
        terms = log_slope[:, None] - 0.5 * errors**2 - log_scales - LOG_ROOT_2PI
        joint = logits + jnp.sum(jnp.where(free[:, None, None], terms, 0.0), axis=0)
        for level, masses in zip(
            levels, self._log_masses(level_outputs, level_logits), strict=True
        ):
            chosen = jnp.arange(len(masses))[:, None, None] == level[None, None]
            joint += jnp.sum(jnp.where(chosen, masses, 0.0), axis=0)
        return logsumexp(joint, axis=0) - logsumexp(logits, axis=0)

    def draw(
        self, key: Array, outputs: Array, size: int, free: Array, level_logits: Array, tail: Array
    ) -> tuple[Array, Array]:
        """`size` draws of z and of the levels."""
        normal_key, choice_key = (fold_in(key, i) for i in (0, 1))  # a split, without its loop
        noise = normal(normal_key, (self.dimension, size)).astype(outputs.dtype)
        u = uniform(choice_key, (1 + len(self.level_counts), size))
        logits, *parts = self.split(outputs)
        component = choose(jax.nn.softmax(logits, axis=0), u[0])
        chosen = (jnp.arange(self.num_components)[:, None] == component[None])[None]
        means, log_scales, couplings, level_outputs = (
            jnp.sum(jnp.where(chosen, part, 0.0), axis=1) for part in parts
        )
        warped = jnp.where(free[:, None], means + jnp.exp(log_scales) * noise, 0.0)
        for k, (i, j) in enumerate(self.pairs):
            warped = warped.at[i].add(free[i] * couplings[k] * warped[j])
        masses = self._log_masses(level_outputs[:, None], level_logits)
        levels = [choose(jnp.exp(m[:, 0]), u[1 + i]) for i, m in enumerate(masses)]
        return unwarp(warped, tail), jnp.array(levels, jnp.int32).reshape(-1, size)

    def split(self, outputs: Array) -> list[Array]:
        """Logits `(K, rows)`; means, log scales, couplings and level logits `(·, K, rows)`."""
        outputs = outputs.reshape(-1, self.num_components, outputs.shape[-1])
        parts = jnp.split(outputs, list(itertools.accumulate(self._widths))[:-1])
        # Bounded scales keep the density bounded, as Assumption 1.3 of Moussa (2024) asks.
        return [parts[0][0], parts[1], jnp.clip(parts[2], -9.0, 4.0), *parts[3:]]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        size = self.dimension if self.dimension <= MAX_COUPLED else 0
        return [(i, j) for i in range(size) for j in range(i)]

    @property
    def _widths(self) -> tuple[int, ...]:
        return 1, self.dimension, self.dimension, len(self.pairs), sum(self.level_counts)

    def _log_masses(self, outputs: Array, base: Array) -> list[Array]:
        logits, ends = outputs + base[:, None, None], itertools.accumulate(self.level_counts)
        return [
            jax.nn.log_softmax(logits[end - count : end], axis=0)
            for count, end in zip(self.level_counts, ends, strict=True)
        ]


def choose(probabilities: Array | list[Array], u: Array) -> Array:
    """Invert probabilities `(K, rows)` at the uniforms `u`."""
    index, total = jnp.zeros(u.shape, jnp.int32), jnp.zeros_like(probabilities[0])
    for probability in probabilities[:-1]:
        total = total + probability
        index += u >= total
    return index


def warp(z: Array, tail: Array) -> tuple[Array, Array]:
    """`tail` asinh(z / `tail`) and the log of its slope. A `tail` of 0 stands for no warp."""
    ratio = z / jnp.where(tail > 0, tail, jnp.inf)
    log_slope = -0.5 * jnp.log(1 + jnp.minimum(ratio**2, 1e36))
    return jnp.where(tail > 0, tail * arcsinh(ratio), z), log_slope


def unwarp(warped: Array, tail: Array) -> Array:
    """The inverse of `warp`."""
    ratio = jnp.clip(warped / jnp.where(tail > 0, tail, jnp.inf), -30, 30)
    return jnp.where(tail > 0, tail * jnp.sinh(ratio), warped)
