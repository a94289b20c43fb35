"""A profile likelihood, and the interval where it lies above a cutoff."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from flax import struct

from xmcjax.core.errors import warn
from xmcjax.plot.profile import plot_profile
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd

CUTOFF = 1.920729  # half the 95% point of χ² with one degree of freedom
FAR = 14.0  # a coordinate on a log or logit scale that has moved so far is at its boundary


class Curve(NamedTuple):
    """Points of a profile, and a smooth curve through them, against an unbounded position."""

    positions: np.ndarray
    heights: np.ndarray
    grid: np.ndarray
    smooth: np.ndarray
    cutoff: float = CUTOFF


class Profile(Record):
    """What `Estimate.profile` returns.

    Attributes:
        field: the parameter's name.
        values, log_likelihoods: where it was held, in ascending order, and the maximum there.
        interval: the least and greatest values at which the curve is within `cutoff` of its top.
        cutoff: 1.92 for an exact likelihood, and more to allow for Monte Carlo error.
        curve: values and log-likelihoods `(2, n)` of the smooth curve through those points.
    """

    field: str = struct.field(pytree_node=False)
    values: np.ndarray
    log_likelihoods: np.ndarray
    interval: tuple[float, float]
    cutoff: float
    curve: np.ndarray

    def to_frame(self) -> "pd.DataFrame":
        """The log-likelihood at each value.

        Returns:
            A frame with a row for each value.
        """
        import pandas as pd

        index = pd.Index(self.values, name=self.field)
        return pd.DataFrame({"log_likelihood": self.log_likelihoods}, index)

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the points, the curve, the cutoff and the interval.

        Args:
            ax: the axes to draw into; by default new ones.

        Returns:
            The axes.
        """
        points = self.values, self.log_likelihoods
        return plot_profile(points, self.curve, self.cutoff, self.interval, name=self.field, ax=ax)

    def __repr__(self) -> str:
        low, high = self.interval
        return f"Profile of {self.field}: 95% interval from {low:.5g} to {high:.5g}"


def conclude(field: str, curve: Curve, value_at: Callable[[np.ndarray], np.ndarray]) -> Profile:
    """`value_at` maps positions to the parameter's values, and ±inf to the ends of its range."""
    gaps = curve.smooth - (curve.smooth.max() - curve.cutoff)
    inside, ends = np.flatnonzero(gaps >= 0), []
    for last, side in ((inside[0], -1), (inside[-1], 1)):
        pair = [last + side, last]
        crosses = 0 <= pair[0] < len(gaps)
        ends.append(np.interp(0, gaps[pair], curve.grid[pair]) if crosses else side * np.inf)
    low, high = np.sort(value_at(np.array(ends)))
    if np.isinf([low, high]).any():
        warn(
            f"The profile of {field} does not fall by {curve.cutoff:.2f} on both sides, as far as "
            "it was followed, so its interval is open. The data may not determine it."
        )
    values = value_at(curve.positions)
    order, shown = np.argsort(values), np.stack([value_at(curve.grid), curve.smooth])
    interval = float(low), float(high)
    return Profile(field, values[order], curve.heights[order], interval, curve.cutoff, shown)
