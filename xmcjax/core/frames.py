"""Statistics of each step as a pandas frame."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xmcjax.core.devices import to_host

if TYPE_CHECKING:
    import pandas as pd


def make_frame(
    columns: Mapping[str, Any], index: Any, names: Sequence[str] | None = None
) -> "pd.DataFrame":
    """From arrays `(T, ...)`. Several elements get two column levels, the element first."""
    import pandas as pd

    table = np.stack([to_host(c).reshape(len(c), -1) for c in columns.values()], axis=-1)
    frames = {
        name: pd.DataFrame(table[:, i], index, list(columns))
        for i, name in enumerate(names or element_names(table.shape[1]))
    }
    return next(iter(frames.values())) if len(frames) == 1 else pd.concat(frames, axis=1)


def element_names(size: int) -> list[str]:
    return ["x"] if size == 1 else [f"x{i}" for i in range(size)]


def quantile_names(levels: Sequence[float]) -> list[str]:
    return [f"{100 * level:g}%" for level in levels]
