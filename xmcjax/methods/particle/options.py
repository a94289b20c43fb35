"""The options that the particle methods share, and their checks."""

import dataclasses

from xmcjax.core.checks import check_choice, check_count
from xmcjax.methods.particle.moves import KINDS
from xmcjax.methods.resampling import SCHEMES
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.devices import ONE_DEVICE, Devices


@dataclasses.dataclass(frozen=True)
class FilterOptions:
    """The options of a filter, which `xj.particle_filter` describes."""

    num_particles: int
    kind: str
    resampling: str
    ess_threshold: float
    num_runs: int
    devices: Devices = ONE_DEVICE  # among which each run's particles are divided

    def __post_init__(self) -> None:
        for name in ("num_particles", "num_runs"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))
        check_choice("kind", self.kind, KINDS)
        check_choice("resampling", self.resampling, SCHEMES)
        if not 0 <= self.ess_threshold <= 1:
            raise ValueError(
                "ess_threshold is a share of the particles, from 0 (never resample) to 1 (always); "
                f"got {self.ess_threshold}."
            )

    def require_room(self, state_size: int, kept_steps: int) -> None:
        """Refuse more particles than memory holds, with their history over so many steps."""
        count = self.num_particles * self.num_runs
        each = 4 * state_size + 10 + kept_steps * (2 * state_size + 2)
        require_memory(
            count * each, f"{count:,} particles", "Lower num_particles or num_runs.", self.devices
        )
