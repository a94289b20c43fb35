"""Mixtures of normals with full covariances (Bishop, 1994), and masses for categorical elements."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.learning.regression import arcsinh
from xmcjax.random.weighted import CHOICE_HAS_NO_GRADIENT
from xmcjax.runtime.compiling import unfused
from xmcjax.runtime.derivatives import refuse_derivative
from xmcjax.runtime.noise import Columns, fold_in, normal, uniform

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
MAX_COUPLED = 8  # beyond this many elements, the frame's covariance alone couples them
# Bounded scales keep the density bounded, as Assumption 1.3 of Moussa (2024) asks.
LOG_SCALES = -9.0, 4.0
_MAX_UNROLLED = 20


class Parts(NamedTuple):
    """Logits `(K, rows)`, and the rest `(·, K, rows)`. One column serves all rows."""

    logits: Array
    means: Array
    log_scales: Array
    couplings: Array
    level_logits: Array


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
        self,
        outputs: Array | Parts,
        z: Array,
        levels: Array,
        free: Array,
        level_logits: Array,
        tail: Array,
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
        joint = logits + total(jnp.where(free[:, None, None], terms, 0.0))
        for level, masses in zip(
            levels, self._log_masses(level_outputs, level_logits), strict=True
        ):
            joint += sum(
                jnp.where(level[None] == i, own, 0.0) for i, own in enumerate(jnp.unstack(masses))
            )
        return _log_total(joint) - _log_total(logits)

    def draw(
        self,
        key: Array,
        outputs: Array | Parts,
        size: int,
        free: Array,
        level_logits: Array,
        tail: Array,
        columns: Columns | None = None,
    ) -> tuple[Array, Array]:
        """`size` draws of z and of the levels."""
        normal_key, choice_key = (fold_in(key, i) for i in (0, 1))  # a split, without its loop
        logits, *parts = self.split(outputs)

        def numbers() -> tuple[Array, Array]:
            u = uniform(choice_key, (1 + len(self.level_counts), size), columns)
            return normal(normal_key, (self.dimension, size), columns).astype(logits.dtype), u

        # Fused, the random numbers and the choice would be made anew for each component.
        (noise, u), odds = unfused(numbers, tail), _odds(logits)[0]
        component = unfused(lambda: choose(odds, u[0] * total(odds)), u[0, 0])
        means, log_scales, couplings, level_outputs = unfused(
            lambda: [_of_component(part, component) for part in parts], u[0, 1 % size]
        )
        warped = jnp.where(free[:, None], means + jnp.exp(log_scales) * noise, 0.0)
        for k, (i, j) in enumerate(self.pairs):
            warped = warped.at[i].add(free[i] * couplings[k] * warped[j])
        masses = self._log_masses(level_outputs[:, None], level_logits)
        levels = [choose(jnp.exp(m[:, 0]), u[1 + i]) for i, m in enumerate(masses)]
        return unwarp(warped, tail), jnp.array(levels, jnp.int32).reshape(-1, size)

    def split(self, outputs: Array | Parts) -> Parts:
        if not isinstance(outputs, Parts):
            outputs = outputs.reshape(-1, self.num_components, outputs.shape[-1])
            logits, *rest = jnp.split(outputs, list(itertools.accumulate(self._widths))[:-1])
            outputs = Parts(logits[0], *rest)
        return outputs._replace(log_scales=jnp.clip(outputs.log_scales, *LOG_SCALES))

    @property
    def pairs(self) -> list[tuple[int, int]]:
        size = self.dimension if self.dimension <= MAX_COUPLED else 0
        return [(i, j) for i in range(size) for j in range(i)]

    @property
    def _widths(self) -> tuple[int, ...]:
        return 1, self.dimension, self.dimension, len(self.pairs), sum(self.level_counts)

    def _log_masses(self, outputs: Array, base: Array) -> list[Array]:
        logits, ends = outputs + base[:, None, None], itertools.accumulate(self.level_counts)
        each = (
            logits[end - count : end] for count, end in zip(self.level_counts, ends, strict=True)
        )
        return [own - _log_total(own)[None] for own in each]


def total(terms: Array) -> Array:
    """The sum over the first axis."""
    return _over_first(jnp.add, terms) if 0 < len(terms) <= _MAX_UNROLLED else terms.sum(axis=0)


def _of_component(part: Array, component: Array) -> Array:
    """From `(·, K, rows)`, each row's own."""
    part = jnp.broadcast_to(part, (*part.shape[:2], len(component)))
    return jnp.take_along_axis(part, component[None, None], 1, mode="promise_in_bounds")[:, 0]


def _over_first(operation: Callable[[Array, Array], Array], terms: Array) -> Array:
    """Written out, since a CPU vectorises no reduction over so short an axis."""
    return functools.reduce(operation, jnp.unstack(terms))


def _odds(logs: Array) -> tuple[Array, Array]:
    """Relative to the largest, whose log comes too."""
    largest = _over_first(jnp.maximum, jax.lax.stop_gradient(logs))
    largest = jnp.where(jnp.isfinite(largest), largest, 0.0)
    return jnp.exp(logs - largest[None]), largest


def _log_total(logs: Array) -> Array:
    """`logsumexp` over a short first axis."""
    odds, largest = _odds(logs)
    return largest + jnp.log(total(odds))


def choose(probabilities: Array | list[Array], u: Array) -> Array:
    """Invert probabilities `(K, rows)` at the uniforms `u`."""
    if len(probabilities) > 1:
        refuse_derivative(CHOICE_HAS_NO_GRADIENT, probabilities)
    index, below = jnp.zeros(u.shape, jnp.int32), jnp.zeros_like(probabilities[0])
    for probability in probabilities[:-1]:
        below = below + probability
        index += u >= below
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
