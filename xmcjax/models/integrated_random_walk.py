"""A smooth trend observed with noise."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from flax import struct
from numpyro.distributions import constraints

from xmcjax.core.arrays import Real
from xmcjax.kalman.fields import check_numbers
from xmcjax.kalman.linear import LinearGaussian, LinearModel


class IntegratedRandomWalk(LinearModel):
    """A level whose slope is a random walk; the state is (level, slope).

    level[t + 1] = level[t] + slope[t], slope[t + 1] = slope[t] + N(0, sigma_x²) and
    y[t] = level[t] + N(0, sigma_y²), from N(initial_mean, initial_var I). If `diffuse` is true, the
    smoothed level is the Hodrick-Prescott trend with λ = sigma_y² / sigma_x².
    """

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
    singular_paths: ClassVar = True

    def linear_form(self) -> LinearGaussian:
        return LinearGaussian(
            initial_mean=self.initial_mean,
            initial_cov=self.initial_var * jnp.eye(2),
            transition_matrix=np.array([[1.0, 1.0], [0.0, 1.0]]),
            transition_cov=self.sigma_x**2 * jnp.diag(np.array([0.0, 1.0])),
            observation_matrix=np.array([[1.0, 0.0]]),
            observation_cov=self.sigma_y**2,
            diffuse=self.diffuse,
        )

    def validate(self) -> None:
        check_numbers(self, "sigma_x", "sigma_y", "initial_var")
        if getattr(self.initial_mean, "shape", None) not in ((), (2,)):
            raise ValueError(
                "IntegratedRandomWalk.initial_mean must be one number, or a pair: (level, slope)."
            )
