"""An ensemble's options with nothing left to choose, and its run under them."""

import dataclasses
from typing import Any, Literal

from jax import Array

from xmcjax.core.model import StateSpaceModel
from xmcjax.core.shapes import state_spec, step_size
from xmcjax.methods.ensemble.forward import EnsembleOptions, EnsembleRun, Remedies, forward
from xmcjax.methods.ensemble.serial import Rounds
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.devices import Devices

DEFAULT_MEMBERS = 8192
MEMBERS_PER_COLUMN = 200  # of y, below which a local regression on its features is mostly noise
MAX_DENSE = 512  # elements and columns together, up to which covariances are whole matrices
_MAX_KEPT = 2**26  # numbers, in the members from which a filter's covariances are made on demand

Purpose = Literal["score", "filter", "smooth"]


@dataclasses.dataclass(frozen=True, eq=False)
class EnsembleSettings:
    """Those of `xj.Ensemble`. `reach` is the sum of its own tapers around an element."""

    num_members: int
    linear: bool
    iterations: int
    remedies: Remedies
    devices: Devices
    reach: float | None = None

    @property
    def is_serial(self) -> bool:
        return isinstance(self.remedies.tapers, Rounds)

    @property
    def options(self) -> dict[str, Any]:
        """What a result says of them."""
        given, tapers, chosen, _ = self.remedies
        factor = given if chosen is None or chosen.factor == 1 else chosen.factor
        return {
            "num_members": self.num_members,
            "linear": self.linear,
            "iterations": self.iterations,
            "inflation": float(factor) if is_concrete(factor) else "traced",
            "adaptive": chosen is not None and bool(chosen.adaptive),
            "localisation": tapers is not None if self.reach is None else round(self.reach, 1),
        }

    def describe(self) -> str:
        own, passes = self.options, f" in {self.iterations} passes" * (self.iterations > 1)
        update = f"the linear update{passes}" if self.linear else "the weighted update"
        inflation = "no inflation" if own["inflation"] == 1 else f"inflation {own['inflation']}"
        if own["adaptive"]:
            inflation += " (more where y surprises it)"
        tapers = "no localisation" if self.remedies.tapers is None else "the given tapers"
        if self.reach is not None:
            tapers = f"tapers that cover {self.reach:.3g} element{'s' * (self.reach != 1)}"
        return f"{self.num_members:,} members, {update}, {inflation} and {tapers}"

    def run(
        self, key: Array, model: StateSpaceModel, y: Array, purpose: Purpose, num_kept: int = 0
    ) -> EnsembleRun:
        """The forward pass, unchecked, with what that purpose needs."""
        size, remedies = state_spec(model, len(y)).size, self.remedies
        dense = not self.is_serial and (size <= MAX_DENSE or size <= self.num_members)
        is_local = purpose == "smooth" and remedies.neighbours is not None
        smooths = purpose == "smooth" and not is_local
        fits = len(y) * size * self.num_members <= _MAX_KEPT
        if is_local or (purpose == "filter" and not dense and fits):
            num_kept = self.num_members
        self.require_room(model, y, len(y) * size * (2 * num_kept + size * (dense + 3 * smooths)))
        options = EnsembleOptions(
            self.num_members, self.linear, num_kept, smooths, self.iterations, self.devices,
            keeps_cov=dense and not is_local, keeps_forecasts=purpose == "smooth",
        )  # fmt: skip
        return forward(key, model, y, options, self.for_filter())

    def for_filter(self) -> Remedies:
        """Without neighbours, unless the filter's own regressions are localised."""
        regresses = self.is_serial and self.iterations > 1
        return self.remedies if regresses else self.remedies._replace(neighbours=None)

    def require_room(self, model: StateSpaceModel, y: Array, kept: int = 0) -> None:
        """Refuse a run that memory cannot hold, with `kept` numbers of its record."""
        width, members = step_size(model, len(y)), f"{self.num_members:,} members"
        # The members and their features, with copies.
        require_memory(8 * self.num_members * width, members, "Lower num_members.", self.devices)
        mend = "Lower num_members, or take fewer steps at once."
        if not self.is_serial:
            kept += 4 * width * y[0].size
            mend = "Leave localisation unset. Under jit, use a method from xj.Ensemble().tune."
        require_memory(kept, f"The {len(y):,} steps of {members}", mend, self.devices)
