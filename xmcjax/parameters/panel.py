"""What a search or a chain asks of its data, which are one series or a panel."""

from typing import Any

import numpy as np
from jax import Array

from xmcjax.core.errors import holding_warnings
from xmcjax.core.panels.panel import Panel
from xmcjax.core.panels.stack import Stack
from xmcjax.core.series import as_series
from xmcjax.methods.protocol import Method


def without_empty(y: Any) -> Any:
    """A panel without the series that hold no value, and so add nothing to a likelihood."""
    if not isinstance(y, Panel):
        return y
    items = y._items()
    if not (kept := dict(items[row] for row in filled_rows(y))):
        raise ValueError("Every value of y is missing, so there is nothing to estimate from.")
    return y if len(kept) == len(y) else Panel(kept)


def filled_rows(panel: Panel) -> np.ndarray:
    """The positions of the series that hold a value."""
    return np.flatnonzero([not _is_empty(series) for _, series in panel._items()])


def aligned(y: Any, method: Method | None) -> Any:
    """The user's series, or each of a panel, with its columns in the order that a fit expects."""
    if method is None:
        return y
    if isinstance(y, Panel):
        return Panel(y._like(method.align(series) for _, series in y._items()))
    return method.align(y)


def each_series(data: Any) -> list[Array]:
    """Those of a checked series or a `Stack`, with the longest first."""
    stack = Stack.of(data)
    return [stack.y[i] for i in np.argsort(-stack.lengths, kind="stable")]


def longest(data: Any) -> Any:
    """The series that the checked model goes with."""
    return data.y[np.argmax(data.lengths)] if isinstance(data, Stack) else data


def each_paths(paths: Any) -> list[Any]:
    """A posterior's paths as a list: of one series, of each of a panel, or none."""
    if isinstance(paths, dict | list):
        return list(paths.values() if isinstance(paths, dict) else paths)
    return [] if paths is None else [paths]


def observed_steps(y: Any) -> np.ndarray:
    """Whether each step of a series holds a value."""
    return ~np.isnan(y).reshape(len(y), -1).all(axis=1)


def _is_empty(series: Any) -> bool:
    try:
        with holding_warnings():
            return not np.size(series) or not observed_steps(as_series(series)[0]).any()
    except ValueError:  # `check_data` names the series and its fault
        return False
