"""Statistics of each step as a pandas frame."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xmcjax.core.values.labels import Labels
from xmcjax.runtime.devices import to_host

if TYPE_CHECKING:
    import pandas as pd


def make_frame(
    columns: Mapping[str, Any], labels: Labels, names: Sequence[str] | None = None
) -> "pd.DataFrame":
    """From arrays `(T, ...)`. Several elements get two column levels, the element first."""
    import pandas as pd

    table = np.stack([to_host(c).reshape(len(c), -1) for c in columns.values()], axis=-1)
    frames = {
        name: pd.DataFrame(table[:, i], labels.index, list(columns))
        for i, name in enumerate(names or labels.state_names(table.shape[1]))
    }
    if len(frames) == 1 and labels.state is None:
        return next(iter(frames.values()))
    return pd.concat(frames, axis=1)


def moments_frame(
    result: Any,
    quantiles: Sequence[float] = (),
    *,
    by_element: Mapping[str, Any] | None = None,
    by_step: Mapping[str, Any] | None = None,
    variance: np.ndarray | None = None,
) -> "pd.DataFrame":
    """A result's mean, sd and quantiles, more columns `(T, dx)`, and columns `(T,)`."""
    variance = np.diagonal(to_host(result.cov), axis1=1, axis2=2) if variance is None else variance
    sd = np.sqrt(variance.clip(0))
    columns = {"mean": result.mean, "sd": sd} | quantile_columns(result, quantiles)
    frame = make_frame({**columns, **(by_element or {})}, result.labels)
    return with_steps(frame, by_step or {})


def with_steps(frame: "pd.DataFrame", columns: Mapping[str, Any]) -> "pd.DataFrame":
    """Add columns `(T,)` that belong to no element."""
    for name, values in columns.items():
        frame[name if frame.columns.nlevels == 1 else (name, "")] = to_host(values)
    return frame


def quantile_columns(result: Any, levels: Sequence[float]) -> dict[str, Any]:
    values = result.quantile(np.asarray(levels, float)) if len(levels) else ()
    return dict(zip(quantile_names(levels), values, strict=True))


def quantile_names(levels: Sequence[float]) -> list[str]:
    return [f"{100 * level:g}%" for level in levels]
