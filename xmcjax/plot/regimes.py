"""Regime probabilities under the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xmcjax.plot.axes import literal
from xmcjax.plot.bands import shorten_dates, time_axis


def plot_regimes(
    probs: np.ndarray,
    data: np.ndarray,
    *,
    index: Any,
    data_names: Sequence[str],
    regime_names: Sequence[str] | None = None,
    axes: Any = None,
) -> Any:
    """Plot `data` `(T, ...)` above the stacked `probs` `(T, J)`, and return the two axes.

    The data's background is tinted with the regimes' colours, mixed by their probabilities.
    """
    import matplotlib.pyplot as plt
    from matplotlib.colors import to_rgba_array

    num_steps, num_regimes = probs.shape
    names = [f"regime {j}" for j in range(num_regimes)] if regime_names is None else regime_names
    if len(names) != num_regimes:
        raise ValueError(f"regime_names must name all {num_regimes} regimes; got {names!r}.")
    if data.shape[:1] != (num_steps,):
        raise ValueError(f"data must have one row for each of {num_steps} steps; got {data.shape}.")
    if axes is None:
        layout: dict[str, Any] = {"figsize": (8, 4.6), "layout": "constrained"}
        axes = plt.subplots(2, sharex=True, height_ratios=(2.2, 1), **layout)[1]
    above, below = axes
    names, data_names = list(map(literal, names)), list(map(literal, data_names))
    time, data = time_axis(index, num_steps), data.reshape(num_steps, -1)
    greys = np.linspace(0.1, 0.6, data.shape[1])
    for i, series in enumerate(data.T):
        label = data_names[i] if len(data_names) == data.shape[1] else f"y{i}"
        # Markers show the values that have a gap on both sides.
        above.plot(time, series, ".-", color=str(greys[i]), lw=0.9, ms=1.5, label=label)
    if data.shape[1] == 1:
        above.set_ylabel(data_names[0] if data_names else "y")
    elif data.shape[1] <= 8:
        above.legend(ncols=4, fontsize="small", frameon=False)
    colours = to_rgba_array([f"C{j}" for j in range(num_regimes)])
    below.stackplot(time, probs.T, labels=names, colors=colours, alpha=0.75, lw=0, step="mid")
    behind = {"transform": above.get_xaxis_transform(), "shading": "nearest", "zorder": 0}
    tint = 0.82 + 0.18 * np.clip(probs @ colours[:, :3], 0, 1)
    limits = above.get_ylim()
    above.pcolormesh(time, [0.25, 0.75], np.stack([tint, tint]), rasterized=True, **behind)
    above.set_ylim(limits)
    below.set(ylim=(0, 1), ylabel="probability")
    below.set_xlabel("step" if index is None else literal(index.name))
    below.margins(x=0)
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 0.97)}
    below.legend(ncols=min(num_regimes, 6), fontsize="small", frameon=False, **place)
    if time.dtype.kind in "MO":
        shorten_dates(below)
    return axes
