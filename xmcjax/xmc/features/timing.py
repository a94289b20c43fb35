"""Which observations, and which fitted step, serve each step of a series."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.xmc.features.covariates import Design, PastCovariates, Update, advance, newest_of


@dataclasses.dataclass(frozen=True)
class Timing:
    """The covariates of step t are those that `design` gives at `anchors()[t]`."""

    design: Design
    num_steps: int  # that were fitted
    horizon: int
    shift: int  # of a window that ends after t
    centred: bool  # near the start of the series, too, the window keeps its size

    @property
    def lookahead(self) -> int:
        return self.shift + self.design.observations_ahead

    @property
    def pivot(self) -> int:
        """The last step whose covariates the end of the series leaves whole."""
        return max(self.num_steps - 1 - self.lookahead, 0)

    def first_whole(self, settled_from: int) -> int:
        """t_W: the first step whose covariates are a translation of all later ones."""
        return settled_from + max(self.design.window - 1 + self.horizon - self.shift, 0)

    def anchors(self, length: int) -> np.ndarray:
        """Where each step's window ends; (5) and Appendix A of Moussa et al. (2025)."""
        ends = np.arange(length) + self.shift - self.horizon
        if self.centred:
            ends = np.maximum(ends, self.design.window - 1)
            ends[max(length - self.design.window // 2, 0) :] = length - 1
        return np.minimum(ends, length - 1)

    def steps(self, length: int) -> np.ndarray:
        """The fitted step that serves each step: the pivot's stands in for the middle."""
        times, extra = np.arange(length), max(length - self.num_steps, 0)
        return np.where(times <= self.pivot, times, np.maximum(times - extra, self.pivot))

    def updates(self, updates: Update | None, length: int) -> Update | None:
        return _update_of(updates, np.arange(length))

    def empty_tail(self, like: Array) -> PastCovariates:
        """The latest summaries and signals, in time order, before the first observation."""
        design = self.design
        length = max(design.window, design.summaries) + design.observations_ahead
        heights = design.coding.num_features * design.linear_start, design.num_series
        return PastCovariates(
            *(jnp.zeros((length, h, like.shape[-1]), like.dtype) for h in heights)
        )

    def extend(
        self, updates: Update | None, tail: PastCovariates, t: Array, y: Array
    ) -> PastCovariates:
        """The tail after the observation `y` `(series, N)` of step `t`."""
        design, size = self.design, y.shape[-1]
        shape = design.summaries, design.coding.num_features, size
        past = tail.summaries[::-1][: design.summaries].reshape(shape)
        history = PastCovariates(past, tail.signals[::-1][: design.window])
        update = _update_of(updates, t)
        newest = newest_of(advance(design, update, history, y, ~jnp.isnan(y)))
        return PastCovariates(*(push(old, new) for old, new in zip(tail, newest, strict=True)))

    def emitted(self, t: Any) -> Any:
        """The step that can be predicted once y[t] has come."""
        return t + self.horizon - self.lookahead


def _update_of(updates: Update | None, t: Any) -> Update | None:
    """The last one serves all later steps."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[jnp.minimum(t, len(leaf) - 1)], updates)


def push(values: Array, newest: Array) -> Array:
    return jnp.concatenate([values[1:], newest[None]])
