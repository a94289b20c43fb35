"""The parameters that the models of a trend observed with noise share."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from flax import struct
from numpyro.distributions import constraints

from xmcjax.methods.kalman.linear import LinearModel
from xmcjax.runtime.arrays import Real, float_dtype, is_concrete

_WIDE = 1e7
_EARLY = 10  # the first values of y, which are those that the start competes with
_MAX_PULL, _MAX_DISTANCE = 0.05, 4  # in standard deviations of y, and of the start


class NoisyTrend(LinearModel):
    """The sds of the trend's shock and of the noise, and a start that is wide or diffuse.

    Without `initial_var` the start says nothing: it is N(`initial_mean`, 10⁷) where that is wide
    beside y, and otherwise a far wider law around the first observation.
    """

    sigma_x: Real
    sigma_y: Real
    initial_mean: Real = 0.0
    initial_var: Real | None = None
    _: dataclasses.KW_ONLY
    diffuse: bool = struct.field(pytree_node=False, default=False)

    constraints = {
        "sigma_x": constraints.nonnegative,
        "sigma_y": constraints.nonnegative,
        "initial_mean": constraints.real,
        "initial_var": constraints.nonnegative,
    }

    _fallbacks: ClassVar[dict[str, Any]] = {"initial_var": _WIDE}

    @property
    def _initial_var(self) -> Real:
        return _WIDE if self.initial_var is None else self.initial_var

    def _mean_at(self, level: Any) -> Any:
        """`initial_mean` with another level."""
        return level

    def _start_for(self, checked: Self, y: Any) -> Self:
        """The checked model, with a default start that suits y; for `check_inputs`."""
        if self.initial_var is not None or self.diffuse or y.size != len(y):
            return checked
        xp: Any = np if is_concrete(y, checked.initial_mean) else jnp
        y, own = y.ravel(), xp.asarray(checked.initial_mean)
        steps = xp.argsort(xp.isnan(y), stable=True)[:_EARLY]
        first, changes = y[steps[0]], y[steps] - y[steps[0]]
        distance, seen = abs(first - own.ravel()[0]), changes == changes
        changes, count = xp.where(seen, changes, 0), xp.maximum(seen.sum(), 1)
        sd = xp.maximum(changes @ changes / count - (changes.sum() / count) ** 2, 0) ** 0.5
        sd = xp.where(sd > 0, sd, distance)
        unfit = sd * (distance + sd) > _MAX_PULL * _WIDE
        unfit |= distance > _MAX_DISTANCE * _WIDE**0.5
        if xp is np and not unfit:
            return checked
        variance = xp.maximum(_WIDE, 1e4 * sd**2) * (1 + steps[0])
        return checked.replace(
            initial_mean=xp.where(unfit, checked._mean_at(first), own).astype(float_dtype()),
            initial_var=xp.where(unfit, variance, _WIDE).astype(float_dtype()),
        )
