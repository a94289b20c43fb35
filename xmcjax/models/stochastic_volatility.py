"""Returns whose log variance is a stationary AR(1), with normal errors."""

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from xmcjax.core.laws import Law
from xmcjax.core.laws.normal import normal_law
from xmcjax.core.model import StateSpaceModel
from xmcjax.runtime.arrays import Real


class StochasticVolatility(StateSpaceModel):
    """The Gaussian stochastic volatility model.

    x[t + 1] = mu + phi (x[t] − mu) + N(0, sigma²) and y[t] = exp(x[t] / 2) N(0, 1), from the
    stationary law of x.
    """

    mu: Real
    phi: Real
    sigma: Real

    constraints = {
        "mu": constraints.real,
        "phi": constraints.open_interval(-1.0, 1.0),
        "sigma": constraints.positive,
    }

    def initial(self) -> Law:
        return normal_law(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x: Array, t: Array) -> Law:
        return normal_law(self.mu + self.phi * (x - self.mu), self.sigma)

    def observation(self, x: Array, t: Array) -> Law:
        return normal_law(0.0, jnp.exp(x / 2))
