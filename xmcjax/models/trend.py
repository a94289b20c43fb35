"""The parameters that the models of a trend observed with noise share."""

import dataclasses

import numpy as np
from flax import struct
from numpyro.distributions import constraints

from xmcjax.core.errors import warn
from xmcjax.methods.kalman.linear import LinearModel
from xmcjax.runtime.arrays import Real, is_concrete

_WIDE = 1e7
_FAR = 6  # standard deviations


class NoisyTrend(LinearModel):
    """The sds of the trend's shock and of the noise, and a start that is wide or diffuse."""

    sigma_x: Real
    sigma_y: Real
    initial_mean: Real = 0.0
    initial_var: Real = _WIDE
    _: dataclasses.KW_ONLY
    diffuse: bool = struct.field(pytree_node=False, default=False)

    constraints = {
        "sigma_x": constraints.nonnegative,
        "sigma_y": constraints.nonnegative,
        "initial_mean": constraints.real,
        "initial_var": constraints.nonnegative,
    }

    def _level_at(self, t: int) -> tuple[float, float]:
        """The mean and the variance of the level at step `t`, before anything is observed."""
        raise NotImplementedError

    def _check_start(self, y: np.ndarray) -> None:
        """Warn of an initial law that the first observation contradicts; for `check_inputs`."""
        fields = self.sigma_x, self.sigma_y, self.initial_mean, self.initial_var
        if self.diffuse or y.size != len(y) or not is_concrete(fields):
            return
        t = int(np.isnan(y).argmin())
        first = y.item(t)
        mean, var = self._level_at(t)
        # The default is meant to say nothing, so a noise that dwarfs it is no excuse.
        var += 0 if self.initial_var == _WIDE else float(self.sigma_y) ** 2
        if abs(first - mean) > _FAR * var**0.5:
            warn(
                f"The first observation, {first:.3g}, is more than {_FAR} sd from the start that "
                f"initial_mean and initial_var={self.initial_var:.3g} give, which distorts the "
                "early states and any estimates. Set those two to suit y, or set diffuse=True.",
                once=True,
            )
