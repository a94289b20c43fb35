"""Regime probabilities and state moments, as the switching filter and smoothers return them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from flax import struct
from jax import Array
from jaxtyping import Float

from xmcjax.core.values.frames import moments_frame
from xmcjax.core.values.labels import Labels
from xmcjax.plot.regimes import plot_regimes
from xmcjax.runtime.records import Record

if TYPE_CHECKING:
    import pandas as pd


class RegimeMoments(Record):
    """The law of the regime and of the continuous state at each step.

    Attributes:
        regime_probs: the probability of each regime.
        mean, cov: the moments of the continuous state, over all regimes.
        log_likelihood: the log of the forward filter's unbiased estimate of p(y).
        observations: the series.
    """

    regime_probs: Float[Array, "steps regimes"]
    mean: Float[Array, "steps m"]
    cov: Float[Array, "steps m m"]
    log_likelihood: Float[Array, ""]
    observations: Float[Array, "steps p"]
    labels: Labels = struct.field(pytree_node=False)

    def to_frame(self) -> "pd.DataFrame":
        """Each state element's mean and sd, and the regime probabilities, on the index of `y`.

        Returns:
            A frame with a row for each step.
        """
        probs = {f"regime {j}": p for j, p in enumerate(np.asarray(self.regime_probs).T)}
        return moments_frame(self, by_step=probs)

    def plot(self, *, data: Any = None, regime_names: Any = None, axes: Any = None) -> Any:
        """Plot the regime probabilities under the series, or under `data`.

        Args:
            data: a series to show in place of y.
            regime_names: for the legend.
            axes: two axes to draw into.

        Returns:
            Both axes.
        """
        names = self.labels.names
        if data is not None:
            names = tuple(getattr(data, "columns", [getattr(data, "name", None) or "data"]))
        if hasattr(data, "reindex") and self.labels.index is not None:
            data = _aligned(data, self.labels.index)
        return plot_regimes(
            np.asarray(self.regime_probs),
            np.asarray(self.observations if data is None else data, float),
            index=self.labels.index,
            data_names=names,
            regime_names=regime_names,
            axes=axes,
        )

    def __repr__(self) -> str:
        shape = getattr(self.regime_probs, "shape", None)
        return f"{type(self).__name__}(regime_probs of shape {shape})"


class SmoothedRegimes(RegimeMoments):
    """`RegimeMoments` given the whole series, with the moments that EM needs.

    Attributes:
        regime_mean, regime_cov: the moments of x[t] given that the regime at t is j.
        pair_probs: `[t, i, j]` is the probability of regime i at t and regime j at t + 1.
        pair_mean, pair_cov: `[t, j]` are the moments of x[t] and x[t + 1], joined in one vector,
            given that the regime at t + 1 is j.

    Moments given a regime of probability zero are zero.
    """

    regime_mean: Float[Array, "steps regimes m"]
    regime_cov: Float[Array, "steps regimes m m"]
    pair_probs: Float[Array, "steps-1 regimes regimes"]
    pair_mean: Float[Array, "steps-1 regimes 2*m"]
    pair_cov: Float[Array, "steps-1 regimes 2*m 2*m"]

    __repr__ = RegimeMoments.__repr__


def _aligned(data: Any, index: Any) -> Any:
    """The rows of a pandas object at the steps of the series."""
    if data.index.equals(index):
        return data
    if data.index.has_duplicates or not index.isin(data.index).all():
        raise ValueError(
            "data must have one row for each label in the index of y. Reindex it, or pass "
            "data.to_numpy() to match the rows by position."
        )
    return data.reindex(index)
