"""Draws of states and observations together, as forecasts and imputations return them."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from flax import struct
from jax import Array

from xmcjax.core.angles import turned_to
from xmcjax.core.checks import band_levels, check_count
from xmcjax.core.marginals import column_panels
from xmcjax.core.paths import Paths
from xmcjax.core.values.labels import Labels
from xmcjax.plot.predictions import plot_forecast, plot_imputation
from xmcjax.runtime.devices import to_host
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd


class _JointDraws(Record):
    states: Any
    observations: Array
    series: Array
    labels: Labels = struct.field(pytree_node=False)
    method: str = struct.field(pytree_node=False)
    approximate: bool = struct.field(pytree_node=False)

    def to_frame(
        self, *, quantiles: Sequence[float] = (0.1, 0.5, 0.9), states: bool = False
    ) -> "pd.DataFrame":
        """The mean, standard deviation and quantiles at each step, as `Paths.to_frame` has them.

        Args:
            quantiles: their levels.
            states: describe the states in place of the observations.

        Returns:
            A row for each date. Several series get two column levels, the series first.
        """
        return self._paths(states).to_frame(quantiles=quantiles)

    def __repr__(self) -> str:
        shape, note = getattr(self.observations, "shape", None), ", approximate" * self.approximate
        return f"{type(self).__name__}(observations of shape {shape}, by {self.method}{note})"

    def _paths(self, states: bool) -> Paths:
        if states:
            return Paths(self.states, labels=self.labels)
        return Paths(self.observations, labels=self.labels.of_columns(self.series[0].size))

    def _bands(self, level: float, shown: list[int]) -> dict[str, Any]:
        """What both plots take."""
        (low, high), paths = band_levels(level), self._paths(states=False)
        draws = to_host(self.observations).reshape(*self.observations.shape[:2], -1)[..., shown]
        data = to_host(self.series).reshape(len(self.series), -1)[:, shown]
        angles = tuple(i for i, column in enumerate(shown) if column in paths.labels.angles)
        bands = to_host(Paths(draws, labels=Labels(angles=angles)).quantile([low, 0.5, high]))
        if angles:  # on the turn around the direction that they have on the whole
            turn = np.angle(np.exp(1j * bands[1]).sum(axis=0))
            data = turned_to(data, turn, angles)
            bands = bands + (turned_to(bands[1], turn, angles) - bands[1])
        return {
            "bands": bands,
            "data": data,
            "levels": (low, high),
            "names": [paths.labels.elements[i] for i in shown],
        }

    def _columns(self) -> tuple[str, ...]:
        return self.labels.of_columns(self.series[0].size).elements


class Forecast(_JointDraws):
    """Equally weighted draws for the steps after y; row 0 is one step ahead.

    Attributes:
        states: `(D, horizon, *state_shape)`; a dict of such, if the state is a dict.
        observations: `(D, horizon, *observation_shape)`. A draw is one path, and goes with that
            of the states.
        series: y.
        method: the name of the method that gave them, or "posterior".
        approximate: whether they rest on a learned density or on a fit.
    """

    past: Labels = struct.field(pytree_node=False)

    def plot(
        self,
        column: Any = None,
        *,
        level: float = 0.8,
        num_past: int | None = None,
        states: bool = False,
        ax: Any = None,
    ) -> Any:
        """Plot the end of y, and after it the median and a central band of the forecast.

        Args:
            column: the names or positions of those that get a panel; by default the first six.
            level: the band's probability.
            num_past: how many steps of y to show; by default five horizons, and at least 50.
            states: plot the elements of the state in place of the columns of y.
            ax: axes to draw one panel into.

        Returns:
            The axes, or an array of them for several panels.
        """
        if states:
            return self._paths(states).plot(column, level=level, ax=ax)
        if num_past is None:
            num_past = max(5 * self.observations.shape[1], 50)
        return plot_forecast(
            **self._bands(level, column_panels(column, self._columns(), ax)),
            index=self.past.index,
            later=self.labels.index,
            num_past=check_count("num_past", num_past, 0),
            ax=ax,
        )

    __repr__ = _JointDraws.__repr__


class Imputation(_JointDraws):
    """Equally weighted draws of y, in which only the values that were missing differ.

    Attributes:
        observations: `(D, T, *observation_shape)`, as floats.
        states: the paths that go with them, as `Paths.states`.
        series: y, with its gaps.
        method: the name of the method that gave them, or "posterior".
        approximate: whether they rest on a learned density, a fit, or the nearest of simulations.
    """

    def plot(self, column: Any = None, *, level: float = 0.8, ax: Any = None) -> Any:
        """Plot y, with the median and a central interval of each value that is missing.

        Args:
            column: the names or positions of those that get a panel; by default the first six
                that have a gap.
            level: the interval's probability.
            ax: axes to draw one panel into.

        Returns:
            The axes, or an array of them for several panels.
        """
        gaps = np.isnan(self.series).reshape(len(self.series), -1).any(axis=0)
        shown = column_panels(column, self._columns(), ax, np.flatnonzero(gaps).tolist())
        return plot_imputation(**self._bands(level, shown), index=self.labels.index, ax=ax)

    __repr__ = _JointDraws.__repr__


def on_later_steps(labels: Labels, dates: Any, num_steps: int, horizon: int) -> Labels:
    """With the `dates` after y, or without any the numbers of those steps."""
    import pandas as pd

    steps = pd.RangeIndex(num_steps, num_steps + horizon, name="step")
    return dataclasses.replace(labels, index=steps if dates is None else dates)
