"""What a simulator in continuous time needs: small steps, exact jumps, and covariates."""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count
from xmcjax.random.counts import binomial_draws, failed
from xmcjax.runtime.arrays import float_dtype, is_concrete
from xmcjax.runtime.noise import Lanes, fold_in

__all__ = ["exits", "gillespie", "interpolate", "runge_kutta", "small_steps"]


def small_steps(
    key: Array,
    step: Callable[[Array, Any, Array], Any],
    x: Any,
    *,
    num_steps: int,
    start: Any = 0.0,
    length: Any = 1.0,
    accumulators: Sequence[str] = (),
) -> Any:
    """Cross one interval between observations in equal steps.

    Args:
        key: a JAX random key.
        step: `step(key, x, time)` gives the state one small step after `time`. Of a dict it may
            give only the parts that change.
        x: the state at the interval's start.
        num_steps: how many small steps there are.
        start, length: of the interval, in the unit of `time`.
        accumulators: the parts of a dict that return to 0 first, and so sum over this interval.

    Returns:
        The state at the interval's end.
    """
    num_steps = check_count("num_steps", num_steps)
    names = [accumulators] if isinstance(accumulators, str) else list(accumulators)
    if unknown := [name for name in names if not isinstance(x, Mapping) or name not in x]:
        raise ValueError(f"The accumulator {unknown[0]!r} is no part of the state. Add it to x.")
    order = list(x) if isinstance(x, Mapping) else None
    x = jax.tree.map(jnp.asarray, dict(x) if order else x)
    x = x | {name: jnp.zeros_like(x[name]) for name in names} if order else x

    def advance(i: Array, x: Any) -> Any:
        moved = step(fold_in(key, i), x, start + i * (length / num_steps))
        if order and (new := set(moved) - set(order)):
            raise ValueError(f"The step returned {new.pop()!r}, which is no part of x. Add it.")
        return jax.tree.map(jnp.asarray, x | moved if order else moved)

    # A count that starts as a whole number may become a float.
    later = jax.eval_shape(advance, 0, x)
    x = jax.tree.map(lambda a, b: a.astype(jnp.result_type(a, b.dtype)), x, later)
    x = jax.lax.fori_loop(
        0, num_steps, lambda i, x: jax.tree.map(lambda a, b: a.astype(b.dtype), advance(i, x), x), x
    )
    return {name: x[name] for name in order} if order else x


def exits(key: Array, size: Any, rates: Any, length: Any) -> Any:
    """How many leave a class in one small step: the Euler multinomial of Bretó et al. (2009).

    Args:
        key: a JAX random key.
        size: the members of the class.
        rates: one rate, or a list of those that compete. Each may be an array, for many classes.
        length: of the step.

    Returns:
        The leavers, in the type of `size`; for a list of rates, a tuple with those of each.
    """
    several = isinstance(rates, list | tuple)
    size, *each = jnp.broadcast_arrays(size, *(rates if several else [rates]))
    each = [rate.astype(float_dtype()) for rate in each]
    onwards = [sum(each[i:]) for i in range(len(each))]
    # A negative rate is marked as failed, even if the others outweigh it.
    hazard = jnp.where(jnp.stack(each).min(axis=0) < 0, jnp.nan, onwards[0] * length)
    left = binomial_draws(key, size, -jnp.expm1(-hazard), jnp.exp(-hazard), size.dtype)
    counts = []
    for turn, (rate, total, later) in enumerate(zip(each, onwards, onwards[1:], strict=False), 1):
        total = jnp.where(total > 0, total, 1.0)
        counts.append(binomial_draws(key, left, rate / total, later / total, size.dtype, turn))
        left -= counts[-1]
    return (*counts, left) if several else left


def gillespie(
    key: Array,
    rates: Callable[[Any], Any],
    changes: Any,
    x: Any,
    length: Any = 1.0,
    *,
    max_events: int = 100_000,
) -> Any:
    """The state of a Markov jump process after some time, exactly (Gillespie, 1977).

    Args:
        key: a JAX random key.
        rates: `rates(x)` gives one rate for each kind of event.
        changes: a row for each kind of event, with what it adds to each element of x. For a dict,
            each row is a dict of the parts that change.
        x: the state at the start: an array, or a dict of numbers.
        length: of the interval.
        max_events: beyond which the path is taken to explode.

    Returns:
        The state at the interval's end. A path that explodes, or meets a rate that is negative or
        not finite, is an error; under `jit` or `vmap` it is marked as failed.
    """
    max_events, names = check_count("max_events", max_events), isinstance(x, Mapping) and list(x)
    first = [jnp.asarray(part) for part in (x.values() if names else jnp.ravel(jnp.asarray(x)))]
    table, lanes = _table_of(changes, names, len(first)), Lanes.of(key, 1)

    def state(parts: list[Array]) -> Any:
        return (
            dict(zip(names, parts, strict=True)) if names else jnp.stack(parts).reshape(np.shape(x))
        )

    # Each element and each rate is an array of its own, so that a CPU vectorises over the paths.
    def jump(carry: tuple) -> tuple:
        count, left, parts = carry
        each = [jnp.asarray(rate, float_dtype()) for rate in _rates_of(rates, state(parts), table)]
        *below, total = itertools.accumulate(each)
        u, v = lanes.uniform_pair(count)
        is_valid = functools.reduce(operator.and_, (rate >= 0 for rate in each), total < jnp.inf)
        later = jnp.where(is_valid, left + jnp.log(u) / jnp.abs(total), jnp.nan)
        left = jnp.where(left > 0, later, left)
        # An event of rate 0 is never chosen, even where rounding takes v × total to the total.
        passed = [(v * total >= edge) & (edge < total) for edge in below]

        def moved(part: Array, column: Any) -> Array:
            step = column[0]
            for is_past, own in zip(passed, column[1:], strict=True):
                step = jnp.where(is_past, own, step)
            return jnp.where(left > 0, part + step, part).astype(part.dtype)

        return count + 1, left, list(map(moved, parts, table.T))

    kinds = [jnp.result_type(part, *(() if _is_whole(table) else (float,))) for part in first]
    start = jnp.uint32(0), jnp.asarray(length, float_dtype()), list(map(jnp.asarray, first, kinds))
    _, left, parts = jax.lax.while_loop(lambda c: (c[1] > 0) & (c[0] <= max_events), jump, start)
    ended = (left <= 0) & (jnp.asarray(length) >= 0)
    if is_concrete(ended) and not ended:
        raise ValueError(
            f"The jump process explodes: it had {max_events:,} events before the interval's end. "
            "Check its rates, or raise max_events."
            if left > 0
            else "The length or a rate of the jump process is negative or not finite. Check them."
        )
    return state([jnp.where(ended, part, failed(part.dtype)) for part in parts])


def _table_of(changes: Any, names: Any, size: int) -> Any:
    """`(events, elements)`."""
    if names:
        if not all(isinstance(row, Mapping) and row.keys() <= set(names) for row in changes):
            raise ValueError(
                f"For a state with the parts {', '.join(names)}, each row of changes must be a "
                f"dict of some of them, such as {{{names[0]!r}: -1}}."
            )
        changes = [[row.get(name, 0) for name in names] for row in changes]
    table = np.asarray(changes) if is_concrete(changes) else jnp.asarray(changes)
    if table.ndim == 0 or not len(table) or table[0].size != size:
        raise ValueError(
            f"changes has shape {table.shape}, but needs a row for each kind of event, with a "
            f"column for each of the {size} elements of x."
        )
    return table.reshape(len(table), size)


def _rates_of(rates: Callable, x: Any, table: Any) -> list:
    found = rates(x)
    each = list(found) if isinstance(found, list | tuple) else list(jnp.ravel(found))
    if len(each) != len(table) or any(map(np.ndim, each)):
        raise ValueError(
            f"rates(x) must give one number for each of the {len(table)} rows of changes; got "
            f"{len(each)}."
        )
    return each


def _is_whole(table: Any) -> bool:
    return table.dtype.kind in "iub" or (is_concrete(table) and not (table % 1).any())


def interpolate(times: Any, values: Any, time: Any) -> Any:
    """A covariate at any time, linear between those at which it is known.

    Args:
        times: ascending. Count them from near the series' start, since float32 has seven digits.
        values: an array with those times on its first axis, or a dict of such.
        time: at which to read it.

    Returns:
        The values there. Beyond the known times they are NaN, so that the simulation fails aloud.
    """
    if is_concrete(times) and not (np.ndim(times) == 1 < len(times) and np.all(np.diff(times) > 0)):
        raise ValueError("The times of a covariate must be two or more, in ascending order.")
    times, time = jnp.asarray(times, float_dtype()), jnp.asarray(time, float_dtype())
    after = jnp.clip(jnp.searchsorted(times, time, side="right"), 1, len(times) - 1)
    share = (time - times[after - 1]) / (times[after] - times[after - 1])
    share = jnp.where(jnp.abs(share - 0.5) < 0.501, share, jnp.nan)

    def read(known: Any) -> Array:
        if len(known := jnp.asarray(known)) != len(times):
            raise ValueError(f"A covariate has {len(known)} rows for {len(times)} times.")
        weight = share.reshape(share.shape + (1,) * (known.ndim - 1))
        return known[after - 1] + weight * (known[after] - known[after - 1])

    return {n: read(a) for n, a in values.items()} if isinstance(values, Mapping) else read(values)


def runge_kutta(velocity: Callable[[Any], Any], x: Any, length: Any, num_steps: int = 1) -> Any:
    """Follow x′ = velocity(x) by the classical method of order four.

    Args:
        velocity: the derivative, as a function of x.
        x: an array, or a dict of them.
        length: of each step.
        num_steps: how many to take.

    Returns:
        The state after them.
    """

    def along(x: Any, slope: Any, share: float) -> Any:
        return jax.tree.map(lambda a, b: a + share * length * b, x, slope)

    def step(_: Array, x: Any) -> Any:
        a = velocity(x)
        b = velocity(along(x, a, 1 / 2))
        c = velocity(along(x, b, 1 / 2))
        d = velocity(along(x, c, 1))
        return along(x, jax.tree.map(lambda a, b, c, d: a + 2 * b + 2 * c + d, a, b, c, d), 1 / 6)

    x = jax.tree.map(lambda a: jnp.asarray(a, float_dtype()), x)
    return jax.lax.fori_loop(0, check_count("num_steps", num_steps), step, x)
