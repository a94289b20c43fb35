"""Counts whose log rate has a level, a slope, seasonals, a cycle and regressors."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from xmcjax.core.laws import Law
from xmcjax.core.model import TimeVarying
from xmcjax.methods.spdk.structural import StructuralModel
from xmcjax.runtime.arrays import Real


class StructuralPoisson(StructuralModel):
    """y[t] ~ Poisson(exposure[t] exp(signal[t])), as in Durbin and Koopman (1997).

    `exposure` is one number, or one for each step. `xj.StructuralModel` has the other fields.
    """

    _: dataclasses.KW_ONLY
    exposure: Real | TimeVarying = 1.0

    constraints = {"exposure": constraints.positive}

    def __post_init__(self) -> None:
        super().__post_init__()
        if getattr(self.exposure, "ndim", 0):
            object.__setattr__(self, "exposure", TimeVarying(self.exposure))

    def response(self, signal: Array, t: Array) -> Law:
        exposure = self.exposure[t] if isinstance(self.exposure, TimeVarying) else self.exposure
        return dist.Poisson(jnp.reshape(exposure, ()) * jnp.exp(signal[0]))

    def validate(self) -> None:
        if isinstance(self.exposure, TimeVarying):
            shape = np.shape(self.exposure.values)
            if shape[1:] not in ((), (1,)):
                raise ValueError(f"exposure must have one number for each step; got shape {shape}.")
        super().validate()
