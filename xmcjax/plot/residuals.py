"""Residuals against time and against normal quantiles, and their autocorrelations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from xmcjax.plot.axes import literal
from xmcjax.plot.bands import finish, time_axis

_LIMIT = 1.96  # of the 95% bands


def plot_residuals(
    values: np.ndarray, index: Any, names: Sequence[str], correlograms: Sequence[tuple]
) -> Any:
    """A row of three panels for each column of `values` `(T, m)`; returns their axes.

    A column's correlogram is its autocorrelations from lag 1, and their variances.
    """
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    layout: dict[str, Any] = {"width_ratios": (2, 1, 1), "layout": "constrained", "squeeze": False}
    rows = plt.subplots(len(names), 3, figsize=(11, 0.8 + 2.2 * len(names)), **layout)[1]
    time = time_axis(index, len(values))
    for axes, column, name, (found, variances) in zip(
        rows, values.T, names, correlograms, strict=True
    ):
        series, normal, correlations = axes
        seen = np.isfinite(column)
        series.axhspan(-_LIMIT, _LIMIT, color="C0", alpha=0.15, lw=0)
        series.plot(time, column, ".-", ms=3, lw=0.5, color="0.25")
        series.set_ylabel(f"residual of {literal(name)}")
        finish(np.array([series]), time, index)

        expected = ndtri((np.arange(seen.sum()) + 0.5) / max(seen.sum(), 1))
        normal.axline((0, 0), slope=1, color="C0", lw=1)
        normal.plot(expected, np.sort(column[seen]), ".", ms=3, color="0.25")
        normal.set(xlabel="normal quantile", ylabel="residual")

        lags, limits = np.arange(1, len(found) + 1), _LIMIT * np.sqrt(variances)
        correlations.bar(lags, 2 * limits, 1, -limits, color="C0", alpha=0.15, lw=0)
        correlations.use_sticky_edges = False
        correlations.vlines(lags, 0, found, color="0.25")
        correlations.set(xlabel="lag", ylabel="autocorrelation")
        correlations.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    return rows[0] if len(rows) == 1 else rows
