"""Poisson, binomial and multinomial draws.

A mean below 16 is drawn by inversion, with a search. In float32 a larger one is too, by a formula,
since a rejection loop over many paths waits for the last of them. In float64 that formula would
show its error, so there it is Hörmann's (1993) transformed rejection. Both work on the distance
from the mean, which a float holds even where the count is too large.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.random.masses import poisson_terms
from xmcjax.random.quantiles import distance_from_mean
from xmcjax.random.rejection import SPARE, as_floats, broadcast, has_nan, in_lanes, until_accepted
from xmcjax.runtime.noise import Lanes, normal_score

_LARGE = 16
_PASSES, _MAX_COUNTED = (5, 38), 72  # steps of the inversion that are written out, and in all


def poisson(key: Array, lam: Any, shape: Sequence[int] | None = None, dtype: Any = None) -> Array:
    """Draw from the Poisson law.

    Args:
        key: a JAX random key.
        lam: the mean, at least 0.
        shape: of the result; by default that of `lam`.
        dtype: by default the widest whole numbers that are enabled. Floats are allowed too.

    Returns:
        The counts. One that the type cannot hold is marked as a parameter out of range is.
    """
    (lam,) = broadcast("poisson", shape, lam)
    return _poisson(key, lam, jax.dtypes.canonicalize_dtype(int if dtype is None else dtype))


def binomial(
    key: Array, n: Any, p: Any, shape: Sequence[int] | None = None, dtype: Any = None
) -> Array:
    """Draw the number of successes in independent trials.

    Args:
        key: a JAX random key.
        n: the number of trials, rounded down.
        p: the chance of each, from 0 to 1.
        shape: of the result; by default that of `n` and `p` together.
        dtype: by default floats, as in `jax.random`. Pass `int` for exact counts above 2²⁴.

    Returns:
        The counts.
    """
    n, p = broadcast("binomial", shape, n, p)
    return binomial_draws(key, n, p, 1 - p, _count_type(dtype))


def multinomial(
    key: Array,
    n: Any,
    p: Any,
    *,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
    unroll: int | bool = 1,
) -> Array:
    """Draw how `n` trials fall into classes, as one binomial count a class.

    Args:
        key: a JAX random key.
        n: the number of trials, rounded down.
        p: the classes' chances, on the last axis.
        shape: of the result, with that axis; by default that of `n` and `p` together.
        dtype: as in `binomial`.
        unroll: of the scan over the classes.

    Returns:
        The counts, which add up to `n` on the last axis.
    """
    (n,) = broadcast("multinomial", None, n)
    n, p = broadcast("multinomial", shape, n[..., None], p)
    return _multinomial(key, n[..., 0], p, _count_type(dtype), unroll)


def failed(dtype: Any) -> Array:
    """What stands for a count that could not be drawn."""
    return jnp.asarray(jnp.iinfo(dtype).min if _is_whole(dtype) else jnp.nan, dtype)


@functools.partial(jax.jit, static_argnums=2)
def _poisson(key: Array, lam: Array, dtype: Any) -> Array:
    (lam,) = as_floats(lam)
    valid = (lam >= 0) & (lam < jnp.inf)
    mean = jnp.where(valid, lam, 0.0)
    base, step = _base(mean), _poisson_steps(key, mean)
    count = base.astype(dtype) + step.astype(dtype)
    return jnp.where(valid & _holds(dtype, base + jnp.abs(step)), count, failed(dtype))


@functools.partial(jax.jit, static_argnums=(4, 5))
def binomial_draws(key: Array, n: Array, p: Array, rest: Array, dtype: Any, turn: int = 0) -> Array:
    """For arrays of one shape. `rest` is 1 − p, which may be known more precisely than p."""
    trials, p, rest = as_floats(n, p, rest)
    valid = (trials >= 0) & (trials < jnp.inf) & (p >= 0) & (rest >= 0)
    trials = jnp.where(valid, jnp.floor(trials), 0.0)
    rare = jnp.where(valid, jnp.minimum(p, rest), 0.0)  # the chance of the rarer outcome
    base, step = _base(trials * rare), _binomial_steps(key, trials, rare, turn=turn)
    count, total = base.astype(dtype) + step.astype(dtype), n if _is_whole(n.dtype) else trials
    fits = _holds(dtype, jnp.where(p > rest, trials, base + jnp.abs(step))) | _holds_all(dtype, n)
    return jnp.where(
        valid & fits, jnp.where(p > rest, total.astype(dtype) - count, count), failed(dtype)
    )


def _base(mean: Array) -> Array:
    """What a draw is counted from."""
    return jnp.where(mean >= _LARGE, jnp.floor(mean), 0.0)


@in_lanes
def _poisson_steps(lanes: Lanes, mean: Array) -> Array:
    def propose(u: Array, v: Array, mean: Array, b: Array, height: Array) -> Array:
        base = jnp.floor(mean)
        step, slope = _transform(u, -0.059 + 0.02483 * b, b, mean - base + 0.43)
        log_part, ratio = poisson_terms(base + step, mean, step - (mean - base))
        accepted = (step >= -base) & (jnp.log((v * height / slope) ** 2 * ratio) <= 2 * log_part)
        return jnp.where(accepted, step, jnp.nan)

    def of_large(large: Array) -> Array:
        if mean.dtype == jnp.float32:
            return _by_formula(lanes, large, mean, mean, 1.0)
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        height = (1.1239 + 1.1328 / (b - 3.4)) * jnp.sqrt(mean) * math.sqrt(2 * math.pi)
        return until_accepted(lanes, propose, large, mean, b, height)

    return _by_size(mean, lambda small: _invert(lanes, small, -mean, mean, 0.0), of_large)


@in_lanes
def _binomial_steps(lanes: Lanes, n: Array, p: Array) -> Array:
    """For a chance of at most a half."""

    def terms(step: Array, n: Array, p: Array) -> tuple[Array, Array]:
        base = jnp.floor(mean := n * p)
        own = poisson_terms(base + step, mean, step - (mean - base))
        others = poisson_terms(n - base - step, n - mean, mean - base - step)
        return own[0] + others[0], own[1] * others[1]

    def propose(u: Array, v: Array, n: Array, p: Array, b: Array, height: Array) -> Array:
        base = jnp.floor(mean := n * p)
        step, slope = _transform(u, -0.0873 + 0.0248 * b + 0.01 * p, b, mean - base + 0.5)
        log_part, ratio = terms(step, n, p)
        inside = (step >= -base) & (step <= n - base)
        accepted = inside & (jnp.log((v * height / slope) ** 2 * ratio) <= 2 * log_part)
        return jnp.where(accepted, step, jnp.nan)

    def of_large(large: Array) -> Array:
        if n.dtype == jnp.float32:
            step = _by_formula(lanes, large, n * p, n * p * (1 - p), 1 - 2 * p)
            return jnp.minimum(step, n - jnp.floor(n * p))
        sd = jnp.sqrt((mean := n * p) * (1 - p))
        b, (log_part, ratio) = 1.15 + 2.53 * sd, terms(jnp.floor(mean - jnp.floor(mean) + p), n, p)
        at_mode = jnp.exp(log_part) * jax.lax.rsqrt(ratio)
        return until_accepted(lanes, propose, large, n, p, b, (2.83 + 5.1 / b) * sd * at_mode)

    def invert(small: Array) -> Array:
        odds = p / (1 - p)
        return jnp.minimum(_invert(lanes, small, n * jnp.log1p(-p), (n + 1) * odds, odds), n)

    return _by_size(n * p, invert, of_large)


def _by_size(mean: Array, invert: Callable, of_large: Callable) -> Array:
    """Each method runs only if some element needs it, and gives 0 for the others."""
    large = mean >= _LARGE
    few, many = (
        jax.lax.cond(wanted.any(), method, lambda _: jnp.zeros_like(mean), wanted)
        for method, wanted in ((invert, ~large), (of_large, large))
    )
    return few + many


def _by_formula(lanes: Lanes, wanted: Array, mean: Array, variance: Array, skew: Any) -> Array:
    base, score = jnp.floor(mean), normal_score(lanes.uniform_pair(0)[0])
    step = jnp.floor(mean - base + distance_from_mean(score, jnp.sqrt(variance), skew))
    return jnp.where(wanted, jnp.maximum(step, -base), 0.0)


def _transform(u: Array, a: Array, b: Array, shift: Array) -> tuple[Array, Array]:
    """Hörmann's map of a uniform number to a whole one, and its slope there."""
    steep = 1 / jnp.minimum(u, 1 - u)
    return jnp.floor((2 * a * steep + b) * (u - 0.5) + shift), a * steep**2 + b


def _invert(lanes: Lanes, wanted: Array, log_zero: Array, a: Array, b: Any) -> Array:
    """From the log mass of 0. That of k is a / k − b times the one before.

    It counts down the chance of a larger value, which keeps its digits however small the mean is.
    """

    def count_on(k: Any, carry: tuple) -> tuple:
        count, mass, left = carry
        mass *= jnp.maximum(a * (1 / k) - b, 0)
        return count + jnp.where(left > 0, 1, 0), mass, left - mass

    def written_out(steps: int) -> Array:
        count, _, left = functools.reduce(lambda c, k: count_on(k, c), range(1, steps + 1), start)
        return jnp.where(left > 0, jnp.nan, count)

    def to_the_end() -> Array:
        count, _, left = jax.lax.fori_loop(1, _MAX_COUNTED, count_on, start)
        return jnp.where(left > 0, jnp.floor(-log_zero), count)  # rounding goes near the mode

    left = jnp.where(wanted, -jnp.expm1(log_zero) - lanes.fine_uniform(SPARE), 0.0)
    start = jnp.zeros_like(left), jnp.exp(log_zero), left
    count = written_out(_PASSES[0])
    for longer in (functools.partial(written_out, _PASSES[1]), to_the_end):
        count = jax.lax.cond(has_nan(count), lambda _: longer(), lambda c: c, count)  # noqa: B023
    return count


@functools.partial(jax.jit, static_argnums=(3, 4))
def _multinomial(key: Array, n: Array, p: Array, dtype: Any, unroll: int | bool) -> Array:
    trials, chances = as_floats(n, jnp.moveaxis(p, -1, 0))
    onwards = jax.lax.cumsum(chances, reverse=True)
    valid = (trials >= 0) & (chances >= 0).all(axis=0) & (onwards[0] > 0) & (onwards[0] < jnp.inf)
    valid &= _holds(dtype, trials) | _holds_all(dtype, n)

    def one_class(left: Array, inputs: tuple) -> tuple[Array, Array]:
        key, own, later = inputs
        whole = jnp.where(own + later > 0, own + later, 1.0)
        count = binomial_draws(key, left, own / whole, later / whole, dtype)
        return left - count, count

    total = (n if _is_whole(n.dtype) else jnp.floor(trials)).astype(dtype)
    inputs = jax.random.split(key, len(chances) - 1), chances[:-1], onwards[1:]
    last, counts = jax.lax.scan(one_class, total, inputs, unroll=unroll)
    counts = jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1)
    return jnp.where(valid[..., None], counts, failed(dtype))


def _count_type(dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)


def _is_whole(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.integer))


def _holds(dtype: Any, size: Array) -> Array:
    return size < (float(jnp.iinfo(dtype).max) if _is_whole(dtype) else jnp.inf)


def _holds_all(dtype: Any, n: Array) -> bool:
    """Whether the type holds any count up to `n`, whatever its value."""
    return _is_whole(n.dtype) and bool(jnp.can_cast(n.dtype, dtype))
