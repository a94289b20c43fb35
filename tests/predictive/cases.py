"""One random walk with noise in every form that a model can take, and its exact laws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from statsmodels.tsa.statespace.structural import UnobservedComponents

import xmcjax as xj
from tests.toys import condition

KEY = jax.random.key(0)
Y = np.array([0.5, 2.0, np.nan, 1.0, -1.5, 0.3])
NILE = xj.models.LocalLevel(sigma_x=38.3, sigma_y=122.9, diffuse=True)


def nile(gaps):
    """The flow, and the results of statsmodels for it."""
    flow = xj.datasets.nile().astype(float)
    if gaps:
        flow.iloc[[0, *range(20, 40), 60, 99]] = np.nan
    peer = UnobservedComponents(flow.to_numpy(), "llevel", use_exact_diffuse=True)
    return flow, peer.smooth([NILE.sigma_y**2, NILE.sigma_x**2])


class Level(xj.StateSpaceModel):
    sd: float = 1.0

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(x, self.sd)

    def observation(self, x, t):
        return dist.Normal(x, 1.0)


class NamedLevel(xj.StateSpaceModel):
    def initial(self):
        return xj.Implicit(lambda key: {"level": jax.random.normal(key), "count": 0})

    def transition(self, x, t):
        return xj.Implicit(
            lambda key: {"level": x["level"] + jax.random.normal(key), "count": x["count"] + 1}
        )

    def observation(self, x, t):
        return dist.Normal(x["level"], 1.0)


class SimulatedLevel(Level):
    def observation(self, x, t):
        return xj.Implicit(lambda key: x + jax.random.normal(key))


class Feedback(Level):
    def transition(self, x, t, y):
        return dist.Normal(x / 2 + y, 1.0)


def one_regime():
    ones = np.ones(2)
    return xj.SwitchingLinear(ones / 2, np.full((2, 2), 0.5), 0.0, 1.0, ones, ones, ones, ones)


def level_path(key, num_steps, sd=1.0):
    noise = jax.random.normal(key, (2, num_steps))
    x = jnp.cumsum(noise[0].at[1:].multiply(sd))
    return x, x + noise[1]


def stored():
    noise = np.random.default_rng(0).normal(size=(2, 40_000, 8)).astype(np.float32)
    return xj.Simulations(noise[0].cumsum(axis=1), noise[0].cumsum(axis=1) + noise[1])


def level_given(y):
    """The mean and covariance of all of y, given those that are not NaN."""
    rows = np.hstack([np.tri(len(y)), np.eye(len(y))])
    return condition(rows, rows, y)


def feedback_given(y):
    shocks, noises = np.split(np.eye(2 * len(y)), 2)
    x, rows = shocks[0], [shocks[0] + noises[0]]
    for shock, noise in zip(shocks[1:], noises[1:], strict=True):
        x = x / 2 + rows[-1] + shock
        rows.append(x + noise)
    return condition(rows, rows, y)


def innovations(given, y):
    """Each value's standardised error and log density, given those before it."""
    laws = [given(np.where(np.arange(len(y)) < t, y, np.nan)) for t in range(len(y))]
    mean, var = np.array([(m[t], cov[t, t]) for t, (m, cov) in enumerate(laws)]).T
    z = (y - mean) / var**0.5
    return z, np.nan_to_num(-(z**2 + np.log(2 * np.pi * var)) / 2)
