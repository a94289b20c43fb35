"""Models as a user would write them. They played no part in choosing XMC's defaults."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import xmcjax as xj


class SeasonalCounts(xj.StateSpaceModel):
    """Poisson counts with a seasonal exposure and a persistent log intensity."""

    def initial(self):
        return distrax.Normal(0.0, 0.2 / jnp.sqrt(1 - 0.95**2))

    def transition(self, x, t):
        return distrax.Normal(0.95 * x, 0.2)

    def observation(self, x, t):
        return dist.Poisson((4 + 3 * jnp.sin(2 * jnp.pi * t / 12)) * jnp.exp(x))


class CauchyNoise(xj.StateSpaceModel):
    """A random walk whose measurement errors have no mean."""

    def initial(self):
        return distrax.Normal(0.0, 5.0)

    def transition(self, x, t):
        return distrax.Normal(x, 0.5)

    def observation(self, x, t):
        return dist.Cauchy(x, 1.0)


class Ricker(xj.StateSpaceModel):
    """The log of a population in the chaotic range of Ricker's map, counted with noise."""

    def initial(self):
        return distrax.Normal(0.0, 0.5)

    def transition(self, x, t):
        return distrax.Normal(2.8 + x - jnp.exp(x), 0.3)

    def observation(self, x, t):
        return distrax.Normal(jnp.exp(x), 0.5)


class Pendulum(xj.StateSpaceModel):
    """The angle and speed of a damped pendulum, of which the sideways position is measured."""

    def initial(self):
        return distrax.Normal(jnp.array([1.0, 0.0]), 0.3)

    def transition(self, x, t):
        speed = 0.97 * x[1] - 0.3 * jnp.sin(x[0])
        return distrax.Normal(jnp.array([x[0] + 0.3 * speed, speed]), jnp.array([0.05, 0.15]))

    def observation(self, x, t):
        return distrax.Normal(jnp.sin(x[0]), 0.2)

    def reference(self, y):
        """No grid serves two elements, so a long particle run stands in for the exact answer."""
        method = xj.FFBS(num_particles=400_000, blocks=False)
        paths = xj.smooth(jax.random.key(0), self, y, num_draws=200_000, method=method)
        states = np.asarray(paths.states, float)
        return states.mean(axis=0), states.std(axis=0), float(paths.log_likelihood)


MODELS = {
    "counts": SeasonalCounts(),
    "heavy tails": CauchyNoise(),
    "nonlinear": Ricker(),
    "vector state": Pendulum(),
}
