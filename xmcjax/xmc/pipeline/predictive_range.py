"""A prior predictive check: a warning for a series that the model would not have simulated."""

import warnings

import numpy as np
from flax import struct

from xmcjax.core.errors import warn
from xmcjax.runtime.records import Record
from xmcjax.xmc import defaults

_STATISTICS = ("median", "typical change between steps", "largest distance from its median")
_FIRST_SERIES = 16  # of a batch that are looked at, beside the extreme ones
_SHORTER = 1, 2, 4, 8, 16, 32, 64  # the lengths by which the start of a series is judged
_MIN_TO_VARY = 16  # steps; fewer may well be equal, as stale or rounded prices are


class PredictiveRange(Record):
    """The least and greatest of three statistics `(3, series)` over simulated series.

    `shorter` holds the same for their first steps.
    """

    low: np.ndarray
    high: np.ndarray
    num_steps: int = struct.field(pytree_node=False)
    shorter: tuple["PredictiveRange", ...]

    def lengths(self, most: int) -> list[int]:
        """Those at which a growing series is judged anew."""
        return [part.num_steps for part in (*self.shorter, self) if part.num_steps <= most]

    def check(self, y: np.ndarray) -> None:
        """Warn if the first steps of series `(..., T, series)` lie clearly outside it."""
        if y.shape[-2] < self.num_steps:
            for part in [part for part in self.shorter if part.num_steps <= y.shape[-2]][-1:]:
                part.check(y)
            return
        y = y[..., : self.num_steps, :].reshape(-1, self.num_steps, y.shape[-1])
        values = _statistics(y[_suspects(y)])
        low, high = np.asarray(self.low), np.asarray(self.high)
        with np.errstate(all="ignore"):
            parts = values, low[None], high[None]
            at, start, end = (_comparable(part, low[0], high[0]) for part in parts)
            chances = 1 + np.log(y[:, 0].size) / 2  # of many, some stray farther
            margins = chances * np.array(defaults.RANGE_MARGINS)[None, :, None]
            margin = margins * (end - start) + 1e-4 * np.abs(end)
            below = at < start - margin
            below[:, 1:] &= self.num_steps >= _MIN_TO_VARY or bool(self.shorter)
            outside = below | (at > end + margin)
        if outside.any():
            number, kind, column = np.argwhere(outside)[0]
            name = "y" if y.shape[-1] == 1 else f"column {column} of y"
            warn(
                f"The {_STATISTICS[kind]} of {name} is {values[number, kind, column]:.3g}, outside "
                f"what the model simulates ({low[kind, column]:.3g} to {high[kind, column]:.3g}). "
                "The fit has seen nothing like it. Check the unit of y, such as percent against "
                "fractions, and the model's parameters."
            )


def fit_predictive_range(simulated: np.ndarray, observed: np.ndarray) -> PredictiveRange:
    """From series `(N, T, series)`, of which the pattern `observed` is seen."""
    seen = np.where(observed[None], simulated, np.nan)

    def over(length: int, shorter: tuple = ()) -> PredictiveRange:
        values = _statistics(seen[:, :length])
        return PredictiveRange(np.fmin.reduce(values), np.fmax.reduce(values), length, shorter)

    return over(len(observed), tuple(over(n) for n in _SHORTER if n < len(observed)))


def _suspects(y: np.ndarray) -> np.ndarray:
    """The first series of a batch, and those whose level or range is an extreme of some column."""
    if len(y) <= _FIRST_SERIES:
        return np.arange(len(y))
    by_series = np.ascontiguousarray(y.transpose(2, 0, 1))
    low, high = np.fmin.reduce(by_series, axis=2), np.fmax.reduce(by_series, axis=2)
    signs = np.concatenate([low, high, high - low])
    signs = np.concatenate([np.nan_to_num(signs, nan=np.inf), np.nan_to_num(-signs, nan=np.inf)])
    return np.union1d(np.arange(_FIRST_SERIES), signs.argmin(axis=1))


def _statistics(y: np.ndarray) -> np.ndarray:
    y = y.astype(np.float64)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty columns
        median = (np.nanmedian if np.isnan(y).any() else np.median)(y, axis=1)
        # The mean root survives both heavy tails and the ties of small counts.
        change = np.nanmean(np.sqrt(np.abs(np.diff(y, axis=1))), axis=1) ** 2
        largest = np.fmax.reduce(np.abs(y - median[:, None]), axis=1)
    return np.stack([median, change, largest], axis=1)


def _comparable(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Sizes are compared on a log scale, and so are medians far from those `low` to `high`."""
    unit = (high - low) / 8 + 1e-4 * np.abs(high) + 1e-300
    medians = np.arcsinh((values[:, :1] - (low + high) / 2) / unit)
    return np.concatenate([medians, np.log(values[:, 1:] + 1e-300)], axis=1)
