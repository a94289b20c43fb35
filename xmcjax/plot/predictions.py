"""The series with its forecasts, or with its gaps filled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xmcjax.plot.axes import literal, percent
from xmcjax.plot.bands import draw_band, finish, stacked_axes, time_axis


def plot_forecast(
    bands: np.ndarray,
    data: np.ndarray,
    *,
    levels: tuple[float, float],
    names: Sequence[str],
    index: Any,
    later: Any,
    num_past: int,
    ax: Any = None,
) -> Any:
    """Plot the end of `data` `(T, m)` on `index`, and `bands` `(3, horizon, m)` on `later`."""
    time, ahead = time_axis(index, len(data)), time_axis(later, bands.shape[1])
    if (time.dtype.kind == "M") != (ahead.dtype.kind == "M") or not ahead[0] > time[-1]:
        time, ahead, index = np.arange(len(data)), len(data) + np.arange(len(ahead)), None
    axes, shown = _axes(names, ax), slice(max(len(data) - num_past, 0), None)
    for i, panel in enumerate(axes):
        panel.plot(time[shown], data[shown, i], ".-", ms=3, lw=0.6, color="0.25", label="observed")
        draw_band(panel, ahead, bands[..., i], np.empty((0, len(ahead))), levels)
    return finish(axes, time, index)


def plot_imputation(
    bands: np.ndarray,
    data: np.ndarray,
    *,
    levels: tuple[float, float],
    names: Sequence[str],
    index: Any,
    ax: Any = None,
) -> Any:
    """Plot `data` `(T, m)`, and `bands` `(3, T, m)` where that is missing."""
    time, axes = time_axis(index, len(data)), _axes(names, ax)
    interval = f"{percent(levels[1] - levels[0])} interval"
    for i, panel in enumerate(axes):
        gaps = np.isnan(data[:, i])
        low, median, high = bands[:, gaps, i]
        panel.plot(time, data[:, i], ".-", ms=3, lw=0.6, color="0.25", label="observed")
        panel.vlines(time[gaps], low, high, color="C0", alpha=0.35, lw=2, label=interval)
        panel.plot(time[gaps], median, ".", ms=4, color="C0", label="median")
    return finish(axes, time, index)


def plot_backtest(
    bands: np.ndarray,
    data: np.ndarray,
    *,
    first: int,
    horizon: int,
    levels: tuple[float, float],
    names: Sequence[str],
    index: Any,
    ax: Any = None,
) -> Any:
    """Plot `data` `(T, m)`, and its forecast `bands` `(3, n, m)` from step `first` on."""
    time, axes, count = time_axis(index, len(data)), _axes(names, ax), bands.shape[1]
    bands, own = np.where(np.isfinite(bands), bands, np.nan), slice(first, first + count)
    shown, name = slice(max(first - count // 4 - horizon, 0), None), f"mean, {horizon} ahead"
    for i, panel in enumerate(axes):
        panel.plot(time[shown], data[shown, i], ".-", ms=3, lw=0.6, color="0.25", label="observed")
        draw_band(panel, time[own], bands[..., i], np.empty((0, count)), levels, name)
        missed = (data[own, i] < bands[0, :, i]) | (data[own, i] > bands[2, :, i])
        panel.plot(time[own][missed], data[own, i][missed], ".", color="C3", label="outside")
    return finish(axes, time, index)


def _axes(names: Sequence[str], ax: Any) -> np.ndarray:
    axes = stacked_axes(len(names)) if ax is None else np.array([ax])
    for panel, name in zip(axes, names, strict=True):
        panel.set_ylabel(literal(name))
    return axes
