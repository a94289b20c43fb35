"""Bands, paths and data against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xmcjax.plot.axes import literal, percent

MAX_PANELS = 6


def time_axis(index: Any, num_steps: int) -> np.ndarray:
    """Values for the horizontal axis: a pandas index of dates or numbers, or else the steps."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if index is None or index.dtype.kind not in "iufM":
        return np.arange(num_steps)
    return np.asarray(index)


def find_step(step: Any, index: Any, num_steps: int) -> tuple[int, str]:
    """The position and the name of a step that is given by its position or by its label."""
    names = [] if index is None else list(index.astype(str))
    if isinstance(step, int | np.integer):
        t = step % num_steps if -num_steps <= step < num_steps else None
    else:
        found = (i for i, name in enumerate(names) if name == step or index[i] == step)
        t = next(found, None)
    if t is None:
        labels = f", or a label from {names[0]!r} to {names[-1]!r}" if names else ""
        raise ValueError(f"A step is a position from 0 to {num_steps - 1}{labels}; got {step!r}.")
    return int(t), names[t] if names else f"step {t}"


def plot_bands(
    bands: np.ndarray,
    paths: np.ndarray,
    data: np.ndarray | None,
    *,
    levels: tuple[float, float],
    index: Any,
    state_names: Sequence[str],
    data_names: Sequence[str],
    centre: str = "median",
    ax: Any = None,
) -> Any:
    """Plot `bands` `(3, T, d)` and `paths` `(n, T, d)`, one panel an element, with `data` `(T, m)`.

    `levels` are those of the band's ends. Data that measure the state directly are drawn over it.
    Other data get a panel of their own, or a second vertical axis when `ax` is given. Returns the
    state's axes, or an array of them.
    """
    time, size = time_axis(index, bands.shape[1]), bands.shape[2]
    if data is not None and np.isnan(data).all():
        data = None
    overlay = data is not None and _measures_state(bands, data)
    apart = data is not None and not overlay
    if ax is None:
        column = stacked_axes(size + apart)
        axes, data_ax = column[int(apart) :], column[0]
    else:
        axes, data_ax = np.array([ax]), ax.twinx() if apart else ax
    for i, panel in enumerate(axes):
        draw_band(panel, time, bands[..., i], paths[..., i], levels, centre)
        panel.set_ylabel(literal(state_names[i]))
    if data is not None:
        lines = data_ax.plot(time, data, ".", ms=3, color="0.25" if data.shape[1] == 1 else None)
        name = literal(data_names[0]) if len(data_names) == 1 else "y"
        lines[0].set_label(name)
        if apart:
            data_ax.set_ylabel(name)
    return finish(axes, time, index)


def stacked_axes(rows: int) -> np.ndarray:
    """The panels of a new figure, which share their time axis."""
    import matplotlib.pyplot as plt

    layout: dict[str, Any] = {"figsize": (8, 1.4 + 1.9 * rows), "layout": "constrained"}
    return plt.subplots(rows, sharex=True, squeeze=False, **layout)[1][:, 0]


def draw_band(
    ax: Any,
    time: np.ndarray,
    band: np.ndarray,
    paths: np.ndarray,
    levels: tuple[float, float],
    centre: str = "median",
) -> None:
    """One element's `band` `(3, T)` and `paths` `(n, T)`."""
    (low, middle, high), central = band, np.isclose(sum(levels), 1)
    name = percent(levels[1] - levels[0]) if central else " to ".join(map(percent, levels))
    if len(time) == 1:
        ax.vlines(time, low, high, color="C0", alpha=0.25, lw=8, label=f"{name} band")
    else:
        ax.fill_between(time, low, high, color="C0", alpha=0.25, lw=0, label=f"{name} band")
    for line in ax.plot(time, paths.T, color="C0", alpha=0.4, lw=0.5)[:1]:
        line.set_label("draws")
    ax.plot(time, middle, color="C0", lw=1.8, marker="o" * (len(time) == 1), label=centre)


def finish(axes: np.ndarray, time: np.ndarray, index: Any) -> Any:
    """Add the legend and the time axis. Returns the only axes, or all of them."""
    from matplotlib.ticker import MaxNLocator

    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(ncols=4, fontsize="small", framealpha=0.9, edgecolor="none")
    axes[-1].set_xlabel("step" if index is None else literal(index.name))
    if time.dtype.kind in "MO":
        shorten_dates(axes[-1])
    elif time.dtype.kind in "iu":
        axes[-1].xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    return axes[0] if len(axes) == 1 else axes


def _measures_state(bands: np.ndarray, data: np.ndarray) -> bool:
    """Whether one series scatters around one state's median, so that they can share an axis."""
    if bands.shape[2] != 1 or data.shape[1] != 1:
        return False
    if not (seen := ~np.isnan(data[:, 0] + bands[1, :, 0])).any():
        return False
    low, median, high = bands[:, seen, 0]
    gap, reach = data[seen, 0] - median, np.ptp(median) + np.mean(high - low)
    follows = np.mean(gap**2) <= np.var(data[seen])
    return bool(np.std(gap) <= reach and (follows or seen.sum() < 4))


def shorten_dates(ax: Any) -> None:
    """Label a date axis without overlaps."""
    from matplotlib.dates import ConciseDateFormatter

    axis = ax.xaxis  # its units are the dates' time zone
    axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator(), axis.get_units()))
