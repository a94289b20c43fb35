"""The parameters that the models of a trend observed with noise share."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from numpyro.distributions import constraints

from xmcjax.core.model import Default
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
    initial_var: Real = Default(_WIDE)
    _: dataclasses.KW_ONLY
    diffuse: bool = struct.field(pytree_node=False, default=False)

    constraints = {
        "sigma_x": constraints.nonnegative,
        "sigma_y": constraints.nonnegative,
        "initial_mean": constraints.real,
        "initial_var": constraints.nonnegative,
    }

    def _mean_at(self, level: Any) -> Any:
        """`initial_mean` with another level."""
        return level

    def _with_fixed_start(self, free: Collection[str]) -> Self:
        """A start with a free part does not follow y."""
        if {"initial_mean", "initial_var"}.isdisjoint(free):
            return self
        return self.replace(initial_var=1.0 * self.initial_var)

    def _start_as_in(self, fitted: dict[str, np.ndarray], free: Collection[str]) -> Self:
        """With the start that the default became for the series of a fit, if it became one."""
        is_default = type(self._with_fixed_start(free).initial_var) is Default
        if not (is_default and is_concrete(fitted)):
            return self
        mean, var = (fitted[name].squeeze() for name in ("initial_mean", "initial_var"))
        return self.replace(initial_mean=mean, initial_var=var) if var > _WIDE else self

    def _start_for(self, checked: Self, y: Any) -> Self:
        """The checked model, with a default start that suits y; for `check_inputs`."""
        if type(self.initial_var) is not Default or self.diffuse or y.size != len(y):
            return checked
        own = checked.initial_mean
        first, step, sd = _early_values(y.ravel())
        distance = abs(first - (own.item(0) if is_concrete(own) else own.ravel()[0]))  # type: ignore[union-attr]
        sd += (sd == 0) * distance
        too_narrow = sd * (distance + sd) > _MAX_PULL * _WIDE
        if (unfit := too_narrow | (distance > _MAX_DISTANCE * _WIDE**0.5)) is False:
            return checked
        xp: Any = np if unfit is True else jnp
        variance = (2 * _WIDE + 1e4 * sd**2) * (1 + step)
        return checked.replace(
            initial_mean=xp.where(unfit, checked._mean_at(first), own).astype(float_dtype()),
            initial_var=xp.where(unfit, variance, _WIDE).astype(float_dtype()),
        )


def _early_values(y: Any) -> tuple[Any, Any, Any]:
    """The first known value, its step, and the sd of the first few; Python's own if concrete."""
    if not is_concrete(y):
        steps = jnp.argsort(jnp.isnan(y), stable=True)[:_EARLY]
        y = jax.lax.stop_gradient(y)
        return y[steps[0]], steps[0], jnp.nanstd(y[steps] - y[steps[0]])
    steps = (y == y).nonzero()[0][:_EARLY]
    values = y[steps].tolist() or [math.nan]
    mean = sum(values) / len(values)
    sd = math.sqrt(sum((value - mean) ** 2 for value in values) / len(values))
    return values[0], steps[0] if len(steps) else 0, sd
