"""The parameters that the models of a trend observed with noise share."""

import dataclasses

from flax import struct
from numpyro.distributions import constraints

from xmcjax.core.arrays import Real
from xmcjax.kalman.linear import LinearModel


class NoisyTrend(LinearModel):
    """The sds of the trend's shock and of the noise, and a start that is wide or diffuse."""

    sigma_x: Real
    sigma_y: Real
    initial_mean: Real = 0.0
    initial_var: Real = 1e7
    _: dataclasses.KW_ONLY
    diffuse: bool = struct.field(pytree_node=False, default=False)

    constraints = {
        "sigma_x": constraints.nonnegative,
        "sigma_y": constraints.nonnegative,
        "initial_mean": constraints.real,
        "initial_var": constraints.nonnegative,
    }
