"""What an estimator is given, and what it gives back."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from xmcjax.core.checks import check_count
from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.xmc.covariates import Design
from xmcjax.xmc.gaps import Gaps
from xmcjax.xmc.rows import Source, StoredPaths, StreamedPaths

_MOST_NUMBERS = 60_000_000  # held for stored paths, unless the user asks for more paths
_FOCUS_NUMBERS = 110_000_000  # steps simulated in all for a focused fit


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model to simulate, and the choices that do not depend on the estimator."""

    model: Model
    design: Design
    gaps: Gaps
    num_paths: int | None
    validation_share: float
    c_ss: float | None
    steady_after: int | None
    heavy_tails: bool  # of the state's changes
    focus_on: np.ndarray | None
    bandwidth: float
    advance: Callable[[float], None]  # reports a share of the work as done

    @property
    def num_steps(self) -> int:
        return self.gaps.num_steps

    @property
    def streams(self) -> bool:
        """Whether the paths can be advanced a step at a time, instead of stored."""
        markov = isinstance(self.model, StateSpaceModel) and not self.design.observations_ahead
        return markov and self.c_ss is None and not self.gaps.rate

    def shortened(self) -> "Problem":
        """The steps before a steady state that is fixed in advance."""
        gaps = self.gaps.replace(observed=self.gaps.observed[: self.steady_after])
        return dataclasses.replace(self, gaps=gaps)

    def size(self, preferred: int) -> int:
        """The number of paths: the user's, or fewer than `preferred` for a long or wide model."""
        if self.num_paths is not None:
            return self.num_paths
        width = self.design.num_series + self.design.coding.num_features
        budget = _MOST_NUMBERS * (4 if self.streams else 1) // (self.num_steps * width)
        return min(preferred, max(budget, 4096))

    def source(self, key: Array, size: int) -> Source:
        """Rows of `size` paths; with a focus they are chosen from several times as many."""
        if not self.streams:
            return StoredPaths(key, self.model, self.design, self.gaps, size)
        assert isinstance(self.model, StateSpaceModel)
        oversampling = int(np.clip(_FOCUS_NUMBERS // (self.num_steps * size), 2, 8))
        population = 0 if self.focus_on is None else size * oversampling
        return StreamedPaths(
            key, self.model, self.design, self.gaps, size,
            y=self.focus_on, population=population, bandwidth=self.bandwidth,
        )  # fmt: skip


class Fit(NamedTuple):
    """Fitted conditionals, with what the report says of them."""

    conditionals: Any
    num_paths: int
    validation_losses: np.ndarray  # of each step
    curve: np.ndarray  # the mean validation loss at each check of the training
    steady_step: int | None
    num_fits: int  # the steps that were fitted


class Estimator(Protocol):
    """A family of conditional densities: a frozen dataclass of settings that fits itself."""

    def fit(self, key: Array, problem: Problem) -> Fit: ...


def check_settings(settings: Any) -> None:
    """Check that a frozen dataclass holds counts, tuples of counts and positive rates."""
    for field in dataclasses.fields(settings):
        name, value = field.name, getattr(settings, field.name)
        if isinstance(field.default, tuple):
            value = tuple(check_count(name, item) for item in np.atleast_1d(value).tolist())
        elif type(field.default) is int:
            value = check_count(name, value)
        elif isinstance(field.default, float) and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive; got {value}.")
        object.__setattr__(settings, name, value)
