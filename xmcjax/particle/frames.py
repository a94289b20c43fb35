"""The moments of each step as a data frame, with the columns of `Paths.to_frame`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def moments_frame(
    result: Any, by_element: Mapping[str, Any], by_step: Mapping[str, Any]
) -> "pd.DataFrame":
    """A result's mean and sd, more columns `(T, dx)` of each element, and columns `(T,)`.

    A vector state gets two column levels: the element, then the statistic.
    """
    import pandas as pd

    sd = np.sqrt(np.diagonal(result.cov, axis1=1, axis2=2))
    statistics, size = {"mean": result.mean, "sd": sd, **by_element}, sd.shape[1]
    columns: dict[Any, np.ndarray] = {
        name if size == 1 else (f"x{i}", name): np.asarray(values)[:, i]
        for i in range(size)
        for name, values in statistics.items()
    }
    columns |= {name if size == 1 else (name, ""): np.asarray(v) for name, v in by_step.items()}
    return pd.DataFrame(columns, result.labels.index)
