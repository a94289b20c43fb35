"""Summaries of more draws than memory holds."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.angles import turned_to
from xmcjax.core.checks import check_count, check_key, check_levels
from xmcjax.core.paths import Paths, flattened
from xmcjax.core.values.frames import make_frame, quantile_columns, quantile_names
from xmcjax.core.values.labels import Labels
from xmcjax.runtime.devices import to_host
from xmcjax.runtime.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

_MAX_BINS = 2**22  # over all steps and elements
_REACH = 8.0  # of the bins, on an asinh scale: 1,500 standard deviations


@dataclasses.dataclass(frozen=True)
class Summary:
    """The `mean` and `sd` `(T, *state_shape)` of `num_draws` paths, and their weights' `ess`.

    For a dict state, they and the quantiles are dicts.
    """

    mean: Any
    sd: Any
    ess: float
    num_draws: int
    _masses: np.ndarray = dataclasses.field(repr=False)
    _values: np.ndarray = dataclasses.field(repr=False)
    _labels: Labels = dataclasses.field(repr=False)

    def quantile(self, q: Any) -> Any:
        """`(*q.shape, T, *state_shape)`: the mean of the bin that holds each quantile.

        Args:
            q: a level from 0 to 1, or several.

        Returns:
            The quantiles, with the levels on the first axes.
        """
        check_levels(q)
        levels = np.asarray(q, float)
        below, rows = np.cumsum(self._masses, axis=1), np.arange(len(self._masses))
        found = [
            self._values[rows, np.argmax((below >= level * below[:, -1:]) & (below > 0), axis=1)]
            for level in levels.ravel()
        ]
        if (layout := self._labels.state) is None:
            return np.reshape(found, (*levels.shape, *self.mean.shape))
        return layout.split(np.reshape(found, (*levels.shape, -1, len(layout.element_names))))

    def to_frame(self, *, quantiles: Sequence[float] = (0.1, 0.5, 0.9)) -> "pd.DataFrame":
        """As `Paths.to_frame`.

        Args:
            quantiles: their levels, from 0 to 1.

        Returns:
            A frame with a row for each step.
        """
        if (layout := self._labels.state) is None:
            columns = {"mean": self.mean, "sd": self.sd} | quantile_columns(self, quantiles)
            return make_frame(columns, self._labels)
        parts = [self.mean, self.sd, *map(self.quantile, quantiles)]
        flat = ([np.reshape(a[n], (len(a[n]), -1)) for n in layout.names] for a in parts)
        names = "mean", "sd", *quantile_names(quantiles)
        return make_frame(dict(zip(names, map(np.hstack, flat), strict=True)), self._labels)


def summarise(
    key: Array,
    draw: Callable[[Array, int], Paths],
    *,
    num_draws: int,
    chunk_size: int = 10_000,
    progress: bool | None = None,
) -> Summary:
    """Summarise paths from `draw(key, count)` a chunk at a time, in memory that does not grow.

    Importance weights are honoured, and must be on one scale, as those of `xj.reweight` are.

    Args:
        key: a JAX random key.
        draw: `(key, count) -> Paths`.
        num_draws: in all.
        chunk_size: the most paths that are held at once.
        progress: show a progress bar; by default, in terminals and notebooks.

    Returns:
        Their `mean`, `sd` and `ess`, with `quantile` and `to_frame`.
    """
    check_key(key)
    num_draws = check_count("num_draws", num_draws)
    count = math.ceil(num_draws / check_count("chunk_size", chunk_size))
    size, totals, direction = math.ceil(num_draws / count), None, None
    with progress_bar(count, "Drawing", progress) as bar:
        for i in range(count):
            paths = draw(jax.random.fold_in(key, i), size)
            if not isinstance(paths, Paths) or paths.num_draws != size:
                raise TypeError("draw(key, count) must return Paths with count draws.")
            paths = flattened(paths)
            kept = min(size, num_draws - i * size)  # equal chunks share one compiled program
            values = to_host(paths.states).reshape(size, paths.states.shape[1], -1)[:kept]
            if paths.labels.angles:  # every chunk on the turn around the first one's direction
                if direction is None:
                    direction = np.angle(np.exp(1j * values).sum(axis=0))
                values = turned_to(values, direction, paths.labels.angles)
            values = values.reshape(kept, -1)
            log_weights = (
                np.zeros(size) if paths.log_weights is None else to_host(paths.log_weights)
            )
            totals = totals or _Totals(values)
            totals.add(values, log_weights[:kept].astype(float))
            bar.update()
    assert totals is not None
    return totals.summary(paths.states.shape[1:], num_draws, paths.labels)


class _Totals:
    """Weighted sums in float64, about the centre and in the scale of the first chunk."""

    def __init__(self, first: np.ndarray) -> None:
        low, self.centre, high = np.quantile(first[:1000].astype(float), [0.16, 0.5, 0.84], axis=0)
        spread = np.where(high > low, (high - low) / 2, first.std(axis=0))
        self.scale = np.where(spread > 0, spread, 1.0)
        shape = len(self.centre), int(np.clip(_MAX_BINS // len(self.centre), 256, 4096))
        self.masses, self.sums, self.squares = np.zeros(shape), np.zeros(shape), np.zeros(shape[0])
        self.squared_weights, self.log_unit = 0.0, -np.inf

    def add(self, values: np.ndarray, log_weights: np.ndarray) -> None:
        if not np.isfinite(values).all() or not (log_weights < np.inf).all():
            raise ValueError("Some draws or weights are not finite. Look at one chunk of them.")
        if (largest := log_weights.max(initial=-np.inf)) == -np.inf:
            return
        if largest > self.log_unit:
            shrink, self.log_unit = np.exp(self.log_unit - largest), largest
            for total in (self.masses, self.sums, self.squares):
                total *= shrink
            self.squared_weights *= shrink**2
        weights, bins = np.exp(log_weights - self.log_unit), self.masses.shape[1]
        self.squared_weights += weights @ weights
        for i, column in enumerate(np.ascontiguousarray(values.T)):
            z = (column - self.centre[i]) / self.scale[i]
            position = (np.arcsinh(z.astype(np.float32)) + _REACH) * (bins / (2 * _REACH))
            index, weighted = position.clip(0, bins - 1).astype(np.intp), weights * z
            self.masses[i] += np.bincount(index, weights, bins)
            self.sums[i] += np.bincount(index, weighted, bins)
            self.squares[i] += weighted @ z

    def summary(self, shape: tuple[int, ...], num_draws: int, labels: Labels) -> Summary:
        if not (total := self.masses[0].sum()):
            raise ValueError("Every path has zero weight. Check that y is in the model's support.")
        mean = self.sums.sum(axis=1) / total
        sd = self.scale * np.sqrt(np.maximum(self.squares / total - mean**2, 0))
        values = self.sums / np.where(self.masses > 0, self.masses, 1)
        parts = labels.state.split if labels.state else np.asarray
        return Summary(
            parts((self.centre + self.scale * mean).reshape(shape)),
            parts(sd.reshape(shape)),
            float(total**2 / self.squared_weights),
            num_draws,
            self.masses,
            self.centre[:, None] + self.scale[:, None] * values,
            labels,
        )
