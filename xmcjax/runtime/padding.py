"""Filters on windows of ever new lengths, with a few compiled programs for them all."""

import collections
import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from xmcjax.runtime.arrays import is_tracing

_EXACT_NEIGHBOURS = 4  # lengths like one another that are compiled for, before they tell of a loop
_exact: dict[tuple, set[int]] = collections.defaultdict(set)
_looping: set[tuple] = set()


def padded_length(kind: tuple, length: int) -> int:
    """The next power of two, once this `kind` of call has come with several similar lengths."""
    exact = _exact[kind]
    if length in exact:
        return length
    if sum(abs(length - other) <= max(16, length / 2) for other in exact) >= _EXACT_NEIGHBOURS:
        _looping.add(kind)
    if kind in _looping:
        return max(16, 1 << (length - 1).bit_length())
    exact.add(length)
    return length


def rounded_length(length: int) -> int:
    """One of few lengths, which is longer by at most a quarter or 31 steps."""
    unit = max(32, 1 << max(length.bit_length() - 3, 0))
    return -(-length // unit) * unit


def with_padding(
    kind: tuple, run: Callable[[Any], Any], y: Any, is_sound: Callable[[Any], Any]
) -> tuple[Any, bool]:
    """`run(y)`, or `run` on `y` with missing steps after it; and whether it is the latter.

    Those steps change nothing before them. But a model may overflow in them, or refuse them for
    want of inputs, and then `y` itself serves.
    """
    extra = padded_length(kind, len(y)) - len(y) if type(y) is np.ndarray else 0
    if extra and not is_tracing():
        padding = [(0, extra)] + [(0, 0)] * (y.ndim - 1)
        with contextlib.suppress(ValueError, TypeError):  # one that y causes is raised below
            result = jax.device_get(run(np.pad(y, padding, constant_values=np.nan)))
            if is_sound(result):
                return result, True
    return run(y), False


def first_steps(result: Any, length: int, **axes: int) -> Any:
    """A padded result's named fields, cut along their time `axes` on the host."""
    cut = {
        name: np.take(value, np.arange(length), axis)
        for name, axis in axes.items()
        if (value := getattr(result, name)) is not None
    }
    return jax.device_put(result.replace(**cut))
