"""The impacts that lead from one nowcast to the next."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xmcjax.plot.axes import literal, new_axes

_COLOURS = {"release": "C0", "revision": "C1", "withdrawal": "C3", "": "0.6"}


def plot_news(
    first: float, bars: Sequence[tuple[str, str, float]], *, name: str, ax: Any = None
) -> Any:
    """A waterfall: each bar has a series, a kind and an impact, and starts where the last ended."""
    ax = new_axes(ax, (6.5, 1.5 + 0.27 * len(bars)))
    impacts = np.array([impact for *_, impact in bars], float)
    levels, rows = first + np.r_[0, np.cumsum(impacts)], np.arange(len(bars) + 2)
    spread = np.ptp(levels) or abs(first) or 1.0
    digits = max(2 - int(np.floor(np.log10(spread))), 0)

    def note(text: str, level: float, row: int, **style: Any) -> None:
        style |= {"textcoords": "offset points", "va": "center", "fontsize": "small"}
        ax.annotate(text.replace("-", "−"), (level, row), (6, 0), **style)

    kinds = np.array([kind for _, kind, _ in bars], str)
    for kind in (kind for kind in _COLOURS if kind in kinds):
        own = np.flatnonzero(kinds == kind)
        ax.barh(own + 1, impacts[own], 0.65, levels[own], color=_COLOURS[kind], label=kind)
    for row, impact in enumerate(impacts, 1):
        note(f"{impact:+z.{digits}f}", levels[row - 1 : row + 1].max(), row)
    ax.vlines(levels, rows[:-1], rows[1:], color="0.3", lw=0.7)
    ax.plot(levels[[0, -1]], rows[[0, -1]], "o", color="black", ms=5)
    for end in (0, -1):
        note(f"{levels[end]:.{digits}f}", levels[end], rows[end], fontweight="bold")
    ax.set_yticks(rows, ["before", *(literal(series) for series, *_ in bars), "after"])
    ax.set(xlabel=literal(name), ylim=(len(bars) + 1.7, -0.7))
    ax.set_xlim(levels.min() - 0.06 * spread, levels.max() + 0.18 * spread)
    ax.ticklabel_format(axis="x", useOffset=False)
    if set(kinds) - {"release", ""}:
        ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
