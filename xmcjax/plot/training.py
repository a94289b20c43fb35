"""Figures that show how a fit went."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xmcjax.plot.axes import new_axes


def plot_curve(losses: np.ndarray, *, ax: Any = None) -> Any:
    """The validation loss at each check of a training."""
    ax = new_axes(ax)
    ax.plot(losses, marker="o", ms=3)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="check", ylabel="validation loss")
    return ax


def plot_ranks(histograms: Mapping[str, tuple[np.ndarray, np.ndarray]], *, ax: Any = None) -> Any:
    """Rank histograms side by side, from each bin's share and its standard error."""
    ax = new_axes(ax)
    for i, (name, (shares, errors)) in enumerate(histograms.items()):
        bins, width = len(shares), 0.85 / len(shares) / len(histograms)
        middles = (np.arange(bins) + 0.075) / bins + (i + 0.5) * width
        ax.bar(middles, shares, width, yerr=2 * errors, label=name, alpha=0.7, ecolor="0.3")
    ax.axhline(1 / bins, color="black", lw=1, ls="--", label="calibrated")
    ax.set(xlim=(0, 1), xlabel="rank of the true value among the draws", ylabel="share (± 2 se)")
    ax.margins(y=0.2)
    ax.legend(ncols=3, fontsize="small", frameon=False, loc="upper center")
    return ax
