"""The plot that the results of all filters and marginal smoothers share."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from xmcjax.core.angles import for_plot, nearest_turn
from xmcjax.core.checks import band_levels, find_elements
from xmcjax.core.values.labels import Labels
from xmcjax.plot.bands import MAX_PANELS, plot_bands
from xmcjax.runtime.devices import to_host

_AUXILIARY = re.compile(r"seasonal( \S+)? (lag|harmonic) \d|cycle\*$")
_MAX_EARLY_WIDTH = 20  # of a band, beside the range of the bands over the last third of the steps


class Marginals:
    """A law for each step, with `mean`, `cov`, `labels` and `observations`."""

    def plot(
        self: Any,
        element: int | str | Sequence[int | str] | None = None,
        *,
        level: float = 0.8,
        ax: Any = None,
    ) -> Any:
        """Plot the centre of each step's law, a central band and the data.

        Args:
            element: the names or positions of those that get a panel; by default the first six.
            level: the band's probability. Where only moments are known, it is a normal law's.
            ax: axes to draw one element into.

        Returns:
            The axes, or an array of them for several elements.
        """
        low, high = band_levels(level)
        if known := self._has_quantiles():
            bands = to_host(self.quantile(np.array([low, 0.5, high])))
        else:
            mean, variance = to_host(self.mean), self._variances()
            bands = np.stack([mean + ndtri(q) * variance.clip(0) ** 0.5 for q in (low, 0.5, high)])
        names = self.labels.state_names(bands.shape[2])
        shown = panels(element, self.labels, bands.shape[2], ax)
        bands = _once_determined(bands[..., shown])
        return plot_bands(
            *on_turns(self.labels, shown, self._data(), bands, np.empty((0, *bands.shape[1:]))),
            levels=(low, high),
            index=self.labels.index,
            state_names=[names[i] for i in shown],
            data_names=self.labels.names,
            centre="median" if known else "mean",
            ax=ax,
        )

    def _variances(self: Any) -> np.ndarray:
        return np.diagonal(to_host(self.cov), axis1=1, axis2=2)

    def _has_quantiles(self) -> bool:
        return hasattr(self, "quantile")

    def _data(self: Any) -> Any:
        return self.observations


def _once_determined(bands: np.ndarray) -> np.ndarray:
    """Bands `(3, T, d)`, with NaN where they are infinite, or at first would dwarf all the rest.

    A filter cannot tell a diffuse level from a seasonal until it has seen most of a period.
    """
    bands = np.where(np.isfinite(bands).all(axis=0), bands, np.nan)
    later = np.ma.masked_invalid(bands[:, bands.shape[1] * 2 // 3 :])
    reach = (later.max(axis=(0, 1)) - later.min(axis=(0, 1))).filled(0.0)
    fits = (bands[2] - bands[0] <= _MAX_EARLY_WIDTH * reach) | (reach == 0)
    return np.where(np.logical_or.accumulate(fits, axis=0), bands, np.nan)


def on_turns(
    labels: Labels, shown: list[int], y: Any, bands: np.ndarray, paths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The bands and paths of the `shown` elements, and y `(T, columns)`, with no jump at ±π."""
    data = None if y is None else to_host(y).reshape(len(y), -1)
    if angles := tuple(i for i, element in enumerate(shown) if element in labels.angles):
        bands, paths = for_plot(bands[1], angles, bands, paths)
        if data is not None and len(labels.column_angles) == data.shape[1] == len(angles):
            data = nearest_turn(data, bands[1][:, angles])
    return bands, paths, data


def panels(element: Any, labels: Labels, size: int, ax: Any) -> list[int]:
    """The elements that a plot shows: those chosen, or the first that are no copies of others."""
    names = labels.state_names(size)
    shown = leading(names) if element is None else find_elements(element, names)
    return shown if ax is None else shown[:1]


def column_panels(
    column: Any, names: Sequence[str], ax: Any, first: Sequence[int] = ()
) -> list[int]:
    """The columns of y that a plot shows: those chosen, or by default a few of the `first`."""
    if column is None:
        shown = list(first or range(len(names)))[:MAX_PANELS]
    else:
        chosen = list(column) if np.ndim(column) else [column]
        if unknown := [one for one in chosen if one not in (*names, *range(len(names)))]:
            raise ValueError(f"y has no column {unknown[0]!r}. It has {', '.join(names)}.")
        shown = [names.index(one) if isinstance(one, str) else int(one) for one in chosen]
    return shown if ax is None else shown[:1]


def leading(names: Sequence[str]) -> list[int]:
    """The positions of the first few names, without those that only carry a seasonal or cycle."""
    return [i for i, name in enumerate(names) if not _AUXILIARY.match(name)][:MAX_PANELS]
