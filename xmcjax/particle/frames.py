"""The moments of each step as a data frame, with the columns of `Paths.to_frame`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from xmcjax.core.frames import make_frame

if TYPE_CHECKING:
    import pandas as pd


def moments_frame(
    result: Any, index: Any, by_element: Mapping[str, Any], by_step: Mapping[str, Any]
) -> "pd.DataFrame":
    """A result's mean and sd, more columns `(T, dx)` of each element, and columns `(T,)`.

    A vector state gets two column levels: the element, then the statistic.
    """
    sd = np.sqrt(np.diagonal(result.cov, axis1=1, axis2=2).clip(0))
    frame = make_frame({"mean": result.mean, "sd": sd, **by_element}, index)
    for name, values in by_step.items():
        frame[name if sd.shape[1] == 1 else (name, "")] = np.asarray(values)
    return frame
