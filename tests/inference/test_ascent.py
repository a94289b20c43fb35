"""`xj.estimate` by the gradient of a particle filter, and with a twisted one."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)
NETWORK = nn.Sequential([nn.Dense(8), nn.tanh, nn.Dense(2)])


class Swirl(xj.StateSpaceModel):
    def drift(self, x):
        return jnp.array([0.8 * x[0] - jnp.sin(x[1]), 0.5 * x[1] + jnp.tanh(x[0])])

    def initial(self):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, t):
        return dist.Normal(self.drift(x), 0.4)

    def observation(self, x, t):
        return dist.Normal(x, 0.5)


class Neural(Swirl):
    weights: dict

    def drift(self, x):
        return NETWORK.apply(self.weights, x)


def test_a_network_is_trained_through_the_filter():
    y, fresh = xj.simulate(KEY, Swirl(), 150, 2)[1]
    start = Neural(NETWORK.init(KEY, jnp.zeros(2)))
    fit = xj.estimate(KEY, start, y, free=["weights"])
    true = [xj.particle_filter(KEY, Swirl(), own).log_likelihood for own in (y, fresh)]
    assert fit.log_likelihood > true[0] - 3 and fit.num_parameters == len(fit.to_frame()) == 42
    assert jax.tree.structure(fit.model.weights) == jax.tree.structure(start.weights)
    assert xj.particle_filter(KEY, fit.model, fresh).log_likelihood > true[1] - 42


class Regression(xj.StateSpaceModel):
    """A level that can only be simulated, and many slopes."""

    slopes: np.ndarray

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return xj.Implicit(lambda key: 0.7 * x + 0.5 * xj.random.normal(key))

    def observation(self, x, t):
        return dist.Normal(x + jnp.sin(t * (0.3 + 0.25 * jnp.arange(10))) @ self.slopes, 0.5)


@jax.custom_vjp
def same(x):
    return x


same.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


class ReverseOnly(Regression):
    def observation(self, x, t):
        return dist.Normal(same(super().observation(x, t).mean), 0.5)


@pytest.mark.parametrize("kind", [Regression, ReverseOnly])
def test_gradients_finish_a_search_in_many_parameters(kind):
    y = np.asarray(xj.simulate(KEY, Regression(np.ones(10)), 60)[1][0], float)
    design = np.sin(np.outer(np.arange(60), 0.3 + 0.25 * np.arange(10)))
    residuals = [y - design @ slopes for slopes in np.vstack([np.zeros(10), np.eye(10)])]
    level = xj.LinearGaussian(0, 1, 0.7, 0.25, 1, 0.25)
    white = np.array([xj.residuals(KEY, level, own).values for own in residuals])
    best = np.linalg.lstsq((white[:1] - white[1:]).T, white[0])[0]
    method = xj.IF2(num_particles=500, num_starts=1, standard_errors=False)
    fit = xj.estimate(KEY, kind(np.full(10, 1.2)), y, free=["slopes"], method=method)
    top, found = (
        xj.Kalman().log_likelihood(None, level, y - design @ a) for a in (best, fit.model.slopes)
    )
    assert top - found < 0.1


def test_a_twisted_filter_gives_the_exact_maximum_and_its_error():
    model, y = xj.models.LocalLevel(60.0, 122.9, 1000.0, 1e5), xj.datasets.nile()
    fit = xj.estimate(KEY, model, y, free=["sigma_x"], method=xj.Twisted(num_particles=16))
    exact = xj.estimate(KEY, model, y, free=["sigma_x"])
    assert fit.method == "Twisted" and fit.log_likelihood == pytest.approx(
        exact.log_likelihood, abs=0.02
    )
    np.testing.assert_allclose(fit.to_frame(), exact.to_frame(), rtol=0.1)
