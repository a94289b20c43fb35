"""Linear units, whose exact laws the Kalman recursions give."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from flax import struct
from numpyro.distributions import constraints

import xmcjax as xj

NOISE = 0.4


class Units(xj.StateSpaceModel):
    """Autoregressions on a ring, each of which follows its neighbour by `link`."""

    level: np.ndarray
    phi: float = 0.7
    link: float = 0.0
    form: str = struct.field(pytree_node=False, default="elements")

    constraints = {"phi": constraints.unit_interval}

    def initial(self):
        return dist.Normal(jnp.zeros(len(self.level)), 1.0)

    def transition(self, x, t):
        law = dist.Normal(self.phi * x + self.link * jnp.roll(x, 1), 0.8)
        return xj.Implicit(law.sample) if self.form == "simulated" else law

    def observation(self, x, t):
        if self.form == "matrix":
            return dist.MultivariateNormal(x + self.level, NOISE**2 * jnp.eye(len(x)))
        return dist.Normal(x + self.level, NOISE)

    def series(self, num_steps):
        return np.array(xj.simulate(jax.random.key(7), self, num_steps)[1][0])

    def exact(self):
        return LinearUnits(self.level, self.phi, self.link)


class LinearUnits(Units):
    def linear_form(self):
        one = jnp.eye(len(self.level))
        moves = self.phi * one + self.link * jnp.roll(one, 1, axis=0)
        parts = 0 * self.level, one, moves, 0.8**2 * one, one, NOISE**2 * one
        return xj.LinearGaussian(*parts, observation_offset=self.level)


def units(size, **fields):
    return Units(np.linspace(1.0, 3.0, size), **fields)


def one_each(size):
    return tuple(((u,), (u,)) for u in range(size))


def errors(mean, sd, exact):
    """The error of the mean, and that of the spread."""
    true_sd = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))
    gaps = (mean - exact.mean) / true_sd, np.log(sd / true_sd)
    return [float(np.sqrt(np.mean(gap**2))) for gap in gaps]
