"""A random walk observed with noise."""

import jax.numpy as jnp
from jax import Array

from xmcjax.core.laws import Law
from xmcjax.core.laws.normal import normal_law
from xmcjax.methods.kalman.fields import check_numbers, refuse_diffuse
from xmcjax.methods.kalman.linear import LinearGaussian
from xmcjax.models.trend import NoisyTrend


class LocalLevel(NoisyTrend):
    """The local level model; equation (12) of Moussa (2024).

    x[t + 1] = x[t] + N(0, sigma_x²) and y[t] = x[t] + N(0, sigma_y²), from
    x[0] ~ N(initial_mean, initial_var), or from a flat law if `diffuse` is true.
    """

    def initial(self) -> Law:
        refuse_diffuse(self)
        return normal_law(self.initial_mean, jnp.sqrt(1.0 * self.initial_var))

    def transition(self, x: Array, t: Array) -> Law:
        return normal_law(x, self.sigma_x)

    def observation(self, x: Array, t: Array) -> Law:
        return normal_law(x, self.sigma_y)

    def linear_form(self) -> LinearGaussian:
        return LinearGaussian(
            initial_mean=self.initial_mean,
            initial_cov=1.0 * self.initial_var,
            transition_matrix=1.0,
            transition_cov=self.sigma_x**2,
            observation_matrix=1.0,
            observation_cov=self.sigma_y**2,
            diffuse=self.diffuse,
        )

    def step_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (), ()

    def validate(self) -> None:
        check_numbers(self, "sigma_x", "sigma_y", "initial_mean", "initial_var")
