"""What the user sets for a fit, checked."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh

from xmcjax.core.checks import check_count
from xmcjax.learning.coding import Bounds
from xmcjax.methods.particle.blocks import check_groups
from xmcjax.runtime.capacity import default_effort, default_memory_budget
from xmcjax.runtime.devices import Devices


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The fields of `xj.XMC`, which documents them."""

    estimator: Any = None
    window: int | None = None
    num_paths: int | None = None
    linear_start: bool = True
    robust_scaling: bool = True
    focus: bool | float | None = None
    validation_share: float = 0.1
    steady_tolerance: float | None = None
    steady_after: int | None = None
    conditioning: Literal["past", "observations", "all"] | None = None
    support: Bounds | Sequence[Bounds] | None = None
    missing_rate: float = 0.0
    tuning_trials: int | None = None
    tuning_seconds: float | None = None
    mesh: Mesh | None = None
    memory_budget: float = None  # type: ignore[assignment]
    checkpoint: str | os.PathLike | None = None
    progress: bool | None = None
    use_densities: bool = True
    effort: float = None  # type: ignore[assignment]
    measure_error: bool = True
    blocks: Any = None

    def __post_init__(self) -> None:
        devices = Devices.of(self.mesh)
        if self.memory_budget is None:
            object.__setattr__(self, "memory_budget", default_memory_budget())
        if self.effort is None:
            object.__setattr__(self, "effort", default_effort(devices))
        object.__setattr__(self, "blocks", check_groups(self.blocks))
        counts = {"window": 1, "num_paths": 100, "steady_after": 2, "tuning_trials": 1}
        for name, least in counts.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_count(name, value, least))
        if self.support is not None:
            object.__setattr__(self, "support", _as_pairs(self.support))
        estimator = self.estimator
        if hasattr(estimator, "get_params") and not hasattr(estimator, "regress"):
            raise TypeError("Wrap a scikit-learn regressor: xj.estimators.ScikitLearn(regressor).")
        fits = any(hasattr(estimator, name) for name in ("fit", "regress", "predictor_window"))
        fits = fits and not isinstance(estimator, type)
        demands = {
            "estimator": (estimator is None or fits, "an object such as xj.estimators.MDN()"),
            "focus": (self.focus is None or 0 <= self.focus < np.inf, "True, False or positive"),
            "validation_share": (0 < self.validation_share < 1, "between 0 and 1"),
            "steady_tolerance": (
                self.steady_tolerance is None or self.steady_tolerance >= 0,
                "at least 0",
            ),
            "conditioning": (
                self.conditioning in (None, "past", "observations", "all"),
                '"past", "observations" or "all"',
            ),
            "missing_rate": (0 <= self.missing_rate <= 0.5, "from 0 to 0.5"),
            "tuning_seconds": (self.tuning_seconds is None or self.tuning_seconds > 0, "positive"),
            "effort": (0 < self.effort < np.inf, "positive"),
            "memory_budget": (self.memory_budget >= 1e5, "a number of bytes, such as 4e9"),
        }
        for name, (holds, wanted) in demands.items():
            if not holds:
                raise ValueError(f"{name} must be {wanted}; got {getattr(self, name)!r}.")


def _as_pairs(support: Any) -> tuple[Bounds, ...]:
    try:
        pairs = [support] if np.ndim(support[0]) == 0 else support
        bounds = tuple(
            tuple(None if b is None or np.isinf(b) else float(b) for b in (low, high))
            for low, high in pairs
        )
    except (TypeError, ValueError, IndexError):
        bounds = ()
    if not bounds or any(None not in pair and not pair[0] < pair[1] for pair in bounds):  # type: ignore[operator]
        raise ValueError(f"support must be (low, high), or a list of such pairs; got {support!r}.")
    return bounds  # type: ignore[return-value]
