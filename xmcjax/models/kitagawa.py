"""The standard nonlinear test model, whose smoothing densities have several modes."""

import math

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from xmcjax.core.laws import Law
from xmcjax.core.laws.normal import normal_law
from xmcjax.core.model import StateSpaceModel
from xmcjax.runtime.arrays import Real


class Kitagawa(StateSpaceModel):
    """A nonlinear state seen through its square (Kitagawa, 1996); (13) of Moussa (2024).

    x[t + 1] = x[t] / 2 + 25 x[t] / (1 + x[t]²) + 8 cos(1.2 (t + 2)) + N(0, sigma_x²) and
    y[t] = x[t]² / 20 + N(0, sigma_y²), from x[0] ~ N(0, 1).
    """

    sigma_x: Real = math.sqrt(0.1)
    sigma_y: Real = 1.0

    constraints = {"sigma_x": constraints.positive, "sigma_y": constraints.positive}

    def initial(self) -> Law:
        return normal_law(0.0, 1.0)

    def transition(self, x: Array, t: Array) -> Law:
        drift = x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (t + 2))
        return normal_law(drift, self.sigma_x)

    def observation(self, x: Array, t: Array) -> Law:
        return normal_law(x**2 / 20, self.sigma_y)
