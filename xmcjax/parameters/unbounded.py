"""Refusing a likelihood that has no maximum, because the model can fit y without any noise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xmcjax.core.panels.stack import Stack
from xmcjax.parameters.free import Parameters
from xmcjax.parameters.panel import observed_steps

# Of a column's sd. A filter may give up on a smaller noise, and so stop the search early.
_FILTER_RESOLUTION = 1e-5
_COLLAPSED = 3.0  # the move of a coordinate on a log scale that counts as a run to its boundary


def require_bounded(
    log_likelihood: Callable[[Any, np.ndarray], float],
    data: Any,
    parameters: Parameters,
    point: np.ndarray,
    gain: float,
    *,
    stuck: bool = False,
    noise: float = 0.0,
) -> None:
    """Raise if `log_likelihood(data, point)` hinges on the last digits of y.

    Only rounding ends the climb of an unbounded likelihood, so the search ends at a noise smaller
    than that. It has then made a large `gain` over its start. `stuck` says that it found no
    maximum, and `noise` is the Monte Carlo sd of one evaluation.
    """
    y = np.asarray(Stack.of(data).y)
    num_steps = sum(observed_steps(series).sum() for series in y)
    if not gain > num_steps:
        return
    columns = y.reshape(len(y) * y.shape[1], -1)
    sizes = np.maximum(rounding(columns), stuck * _FILTER_RESOLUTION * _sd(columns))
    jitter = sizes[None] * np.random.default_rng(0).choice([-1, 1], columns.shape)

    def hinges(at: np.ndarray, chosen: np.ndarray) -> bool:
        least = log_likelihood(data, at) - num_steps / 2 - 5 * noise
        for sign in (1, -1):
            moved = columns + sign * jitter * np.isin(np.arange(len(sizes)), chosen)[None]
            moved = moved.reshape(y.shape).astype(y.dtype)
            if (
                log_likelihood(data.replace(y=moved) if isinstance(data, Stack) else moved[0], at)
                > least
            ):
                return False
        return True

    chosen = np.arange(len(sizes))
    # Counts, and columns that the model ties together, allow no jitter at the start either.
    if not hinges(point, chosen) or hinges(parameters.start, chosen):
        return
    while len(chosen) > 1:
        first, second = np.array_split(chosen, 2)
        chosen = first if hinges(point, first) else second
    raise unbounded_error(parameters, point, int(chosen[0]), len(sizes))


def unbounded_error(
    parameters: Parameters, point: np.ndarray, column: int, num_columns: int
) -> ValueError:
    """No other method could do better, so it is a plain `ValueError`."""
    fell = parameters.bounded & (point < parameters.start - _COLLAPSED)
    names = ", ".join(dict.fromkeys(parameters.owners[fell] if fell.any() else parameters.owners))
    fitted = "y" if num_columns == 1 else f"column {column} of y"
    return ValueError(
        f"The likelihood is unbounded, so it has no maximum: the model fits {fitted} exactly as "
        f"its noise goes to zero (through {names}). A constant series, a straight line or a copy "
        "of another column does that. Check the data, drop such a column, or fix the noise at a "
        "positive value and leave it out of `free`."
    )


def rounding(columns: np.ndarray) -> np.ndarray:
    """How far rounding may have moved each column, in float32 if it has been through that."""
    values = np.nan_to_num(columns)
    with np.errstate(over="ignore"):
        single = (values.astype(np.float32) == values).all(axis=0)
    single &= (values % 1 != 0).any(axis=0) | (columns.dtype == np.float32)
    size = np.abs(values).max(axis=0).astype(float)
    # Float64 has room to allow for the errors that arithmetic piles up.
    share = np.where(single, np.finfo(np.float32).eps, 100 * np.finfo(float).eps)
    return share * np.where(size > 0, size, 1.0)


def _sd(columns: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(columns).std(axis=0).filled(0.0)
