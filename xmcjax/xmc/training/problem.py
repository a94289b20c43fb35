"""What an estimator is given, and what it gives back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.core.shapes import step_size
from xmcjax.learning.blocks import Blocks
from xmcjax.runtime.arrays import float_dtype
from xmcjax.runtime.capacity import gigabytes
from xmcjax.runtime.devices import ONE_DEVICE, Devices
from xmcjax.xmc import defaults
from xmcjax.xmc.checkpoint import Checkpoint
from xmcjax.xmc.features.covariates import Design, Update
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.simulation.simulator import stored_paths
from xmcjax.xmc.simulation.source import Source
from xmcjax.xmc.simulation.stored import StoredPaths
from xmcjax.xmc.simulation.streamed import StreamedPaths


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model to simulate, and the choices that do not depend on the estimator."""

    model: Model
    design: Design
    gaps: Gaps
    num_paths: int | None
    validation_share: float
    steady_tolerance: float | None
    steady_after: int | None
    memory_budget: float
    heavy_tails: bool = False  # of the state's changes
    focus_on: np.ndarray | None = None
    bandwidth: float = 0.0
    only_steps: tuple[int, ...] | None = None  # while tuning, the steps whose losses matter
    earlier_window: int | None = None  # of all steps but the last, which has the design's
    devices: Devices = ONE_DEVICE
    checkpoint: Checkpoint = dataclasses.field(default_factory=Checkpoint)
    advance: Callable[[float], None] = lambda _: None  # reports a share of the work as done

    @property
    def num_steps(self) -> int:
        return self.gaps.num_steps

    @property
    def window(self) -> int:
        return self.earlier_window or self.design.window

    @property
    def streams(self) -> bool:
        """Whether the paths can be advanced a step at a time, instead of stored."""
        markov = isinstance(self.model, StateSpaceModel) and not self.design.observations_ahead
        return markov and self.steady_tolerance is None and not self.gaps.rate

    def shortened(self) -> "Problem":
        """The steps before a steady state that is fixed in advance."""
        return dataclasses.replace(
            self, gaps=self.gaps.resized(self.steady_after or self.num_steps)
        )

    def share(self, share: float) -> "Problem":
        """The same problem as this share of the work."""
        return dataclasses.replace(self, advance=lambda part: self.advance(part * share))

    def size(self, preferred: int) -> int:
        """The number of paths: the user's, or fewer than `preferred` for a long or wide model."""
        if (stored := stored_paths(self.model)) is not None:  # a repeat would leak into validation
            return min(self.num_paths or len(stored), len(stored))
        if self.num_paths is not None:
            return self.num_paths
        width = self.design.num_series + self.design.coding.num_features
        budget = defaults.STORED_NUMBERS * (4 if self.streams else 1) // (self.num_steps * width)
        return min(preferred, max(budget, 4096))

    def start_size(self) -> int:
        """The paths for the linear start of a shared network."""
        return self.chunks(min(self.size(defaults.FEW_PATHS), defaults.FEW_PATHS))[1]

    def chunks(self, size: int, *, largest: float = math.inf, at_once: int = 1) -> tuple[int, int]:
        """How many chunks of how many paths make up `size`, with `at_once` in the budget."""
        least = min(size, max(1000, defaults.MIN_ROWS * self.design.num_covariates))
        self.require(least * self._numbers_per_path, f"The least useful chunk, {least:,} paths,")
        fitting = self.memory_budget / (self._numbers_per_path * float_dtype().itemsize)
        count = math.ceil(size / max(least, min(fitting // at_once, largest)))
        return count, math.ceil(size / count)

    def whole(self, preferred: int) -> int:
        """The number of paths for an estimator that needs them all at once."""
        size = self.size(preferred)
        if self.num_paths is None:
            return self.chunks(size)[1]
        what = f"This estimator takes all its paths at once, and {size:,} paths"
        self.require(size * self._numbers_per_path, what, "num_paths")
        return size

    def require(self, numbers: float, what: str, lower: str = "num_steps or steady_after") -> None:
        """Raise `MemoryError` if this many floats exceed the budget."""
        if (needed := numbers * float_dtype().itemsize) > self.memory_budget:
            raise MemoryError(
                f"{what} would take {gigabytes(needed)}, and the budget is "
                f"{gigabytes(self.memory_budget)}. Raise XMC(memory_budget=), or lower {lower}."
            )

    def blocks(self, size: int, *, short: bool = False) -> Blocks:
        """For the steps to fit, with `size` rows each."""
        count = self.num_steps if self.only_steps is None else len(self.only_steps)
        numbers = size * (self.design.num_covariates + 2 * len(self.design.coding.elements))
        short |= self.steady_tolerance is not None
        return Blocks.of(count, numbers, self.devices, self.memory_budget, short=short)

    def source(self, key: Array, size: int, updates: Update | None = None) -> Source:
        """Rows of `size` paths; with a focus they are chosen from several times as many."""
        shared: dict[str, Any] = {"devices": self.devices, "updates": updates}
        if not self.streams:
            return StoredPaths(key, self.model, self.design, self.gaps, size, **shared)
        assert isinstance(self.model, StateSpaceModel)
        oversampling = int(np.clip(defaults.FOCUS_NUMBERS // (self.num_steps * size), 2, 8))
        population = 0 if self.focus_on is None else size * oversampling
        return StreamedPaths(
            key, self.model, self.design, self.gaps, size,
            y=self.focus_on, population=population, bandwidth=self.bandwidth, **shared,
        )  # fmt: skip

    @property
    def _numbers_per_path(self) -> int:
        """A count of the arrays that are alive at once, with the copies that XLA makes."""
        design = self.design
        width = step_size(self.model, self.num_steps)
        step = 8 * (design.num_covariates + 4 * width)
        if self.streams:
            return step + 3 * (width + design.num_covariates) * (8 if design.focused else 1)
        return step + 3 * width * self.num_steps


class Fit(NamedTuple):
    """What was fitted, with what the report says of it."""

    fitted: Any
    num_paths: int
    validation_losses: np.ndarray  # of each step, or of `only_steps`
    curve: np.ndarray  # the mean validation loss at each check of the training
    steady_step: int | None
    num_fits: int  # the steps that were fitted
    findings: dict[str, Any] | None = None  # further fields of the report
