"""`xj.Twisted` against exact likelihoods and smoothers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.kalman import dense
from tests.toys import assert_mean
from xmcjax.core.series import check_inputs
from xmcjax.methods.particle.forward import forward
from xmcjax.methods.twisted import method as twisted
from xmcjax.methods.twisted.learning import twisted_increments, twisted_options

KEY = jax.random.key(0)
Y = np.array([2, 0, 9, 3, np.nan, 1, 12, 4], np.float32)


class Counts(xj.StateSpaceModel):
    def initial(self):
        return dist.Normal(1.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(0.2 + jnp.tanh(x), 0.4 + 0.1 * jnp.cos(x))

    def observation(self, x, t):
        return dist.Poisson(jnp.exp(x))


class Heavy(Counts):
    def transition(self, x, t):
        return dist.StudentT(5.0, 0.1 + 0.9 * x, 0.25)


def estimates(model, y, size, count):
    method = xj.Twisted(num_particles=size)
    keys = jax.random.split(KEY, count)
    return np.asarray(jax.lax.map(lambda key: method.log_likelihood(key, model, y), keys), float)


def assert_unbiased(values, exact):
    ratios = np.exp(values - exact)
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / len(ratios) ** 0.5


@pytest.mark.slow
def test_twisted_draws_come_in_mirrored_pairs():
    model, y, _ = check_inputs(Counts(), Y)
    twist, options = twisted._learn(KEY, model, y, 4096), twisted_options(model, len(y), 7)
    first = np.asarray(forward(KEY, model, y, options, twist).particles[0])
    assert np.ptp(first[:6:2] + first[1::2]) < 1e-5 < np.ptp(first) and len(first) == 7


@pytest.mark.slow
def test_a_linear_model_leaves_no_variance():
    rng = np.random.default_rng(0)
    model, y = dense.random_model(rng, xj.LinearGaussian, 7, 3, 2), dense.random_series(rng, 7, 2)
    np.testing.assert_allclose(
        estimates(model, y, 4, 5), dense.condition(model, y, 3).log_likelihood, atol=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "gain"), [(Counts(), 5), (Heavy(), 1)], ids=["moves", "resampling"]
)
def test_the_estimate_is_unbiased_however_poor_the_twist(model, gain):
    exact, (model, y, _) = xj.Grid().log_likelihood(None, model, Y), check_inputs(model, Y)
    run = jax.jit(
        jax.vmap(
            lambda key, twist: twisted_increments(key, model, y, 8, 32, twist).sum(), (0, None)
        )
    )
    keys, twist = jax.random.split(KEY, 6000), twisted._learn(KEY, model, y, 4096)
    # The twist of other data, and a twist that does nothing.
    wrong = twisted._learn(KEY, model, np.nan_to_num(y[::-1]) // 2 + 2, 4096)
    none = (
        jax.tree.map(jnp.zeros_like, twist)
        if gain > 1
        else twist.replace(coefficients=0 * twist.coefficients)
    )
    good, poor, plain = (np.asarray(run(keys, own), float) for own in (twist, wrong, none))
    for values in (good, poor, plain):
        assert_unbiased(values, exact)
    assert gain * good.var() < plain.var() and good.var() < poor.var()


@pytest.mark.slow
@pytest.mark.parametrize("model", [Counts(), Heavy()], ids=["moves", "resampling"])
def test_draws_and_the_path_kernel_follow_the_smoother(model):
    exact = xj.Grid().smoother(model, Y)
    paths = xj.smooth(KEY, model, Y, num_draws=4000, method=xj.Twisted(num_particles=8000))
    assert_mean(paths.states, exact.mean[:, 0], 1500)
    # Exact draws must stay exact after a step.
    kernel = xj.mcmc.path_kernel(model, Y, method=xj.Twisted(num_particles=3))
    start = xj.smooth(KEY, model, Y, num_draws=3000, method=xj.Grid()).states
    moved, _ = jax.lax.map(lambda given: kernel(*given), (jax.random.split(KEY, len(start)), start))
    assert np.mean(moved != start) > 0.25
    assert_mean(moved, exact.mean[:, 0])
    assert_mean((moved - exact.mean.T) ** 2, exact.cov[:, 0, 0])


@pytest.mark.slow
def test_a_twist_that_sees_one_of_two_modes_is_dropped():
    model = xj.models.Kitagawa()
    y = xj.simulate(KEY, model, 40)[1][0]
    values = estimates(model, y, 2000, 20)
    assert abs(values.mean() - xj.Grid().log_likelihood(None, model, y)) < 0.5


@pytest.mark.slow
def test_twenty_chaotic_states_are_followed_by_few_particles():
    model = xj.models.Lorenz96(8 + np.random.default_rng(0).normal(size=20))
    assert estimates(model, xj.simulate(KEY, model, 30)[1][0], 128, 10).var() < 1
