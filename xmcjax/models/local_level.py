"""A random walk observed with noise."""

import distrax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from xmcjax.core.arrays import Real
from xmcjax.core.laws import Law
from xmcjax.core.model import StateSpaceModel


class LocalLevel(StateSpaceModel):
    """The local level model; equation (12) of Moussa (2024).

    x[t + 1] = x[t] + N(0, sigma_x²) and y[t] = x[t] + N(0, sigma_y²), from
    x[0] ~ N(initial_mean, initial_var).
    """

    sigma_x: Real
    sigma_y: Real
    initial_mean: Real = 0.0
    initial_var: Real = 1e7

    constraints = {
        "sigma_x": constraints.nonnegative,
        "sigma_y": constraints.nonnegative,
        "initial_mean": constraints.real,
        "initial_var": constraints.nonnegative,
    }

    def initial(self) -> Law:
        return distrax.Normal(self.initial_mean, jnp.sqrt(self.initial_var))

    def transition(self, x: Array, t: Array) -> Law:
        return distrax.Normal(x, self.sigma_x)

    def observation(self, x: Array, t: Array) -> Law:
        return distrax.Normal(x, self.sigma_y)
