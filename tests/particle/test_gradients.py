"""Derivatives of the particle filter against exact ones, and the refusal of biased ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from xmcjax.runtime.derivatives import Dependence, checkpointed_scan, dependence

KEY, NILE = jax.random.key(0), xj.datasets.nile().to_numpy(np.float32)
COUNTS = np.array([2, 0, 5, 3, np.nan, 1, 7, 4, 2, 0, 1, 3], np.float32)
GRID = xj.Grid(num_points=256, bounds=(-5, 6))


class Counts(xj.StateSpaceModel):
    phi: float
    sigma: float
    rate: float

    def initial(self):
        return dist.Normal(0.0, 2 * self.sigma)

    def transition(self, x, t):
        return dist.StudentT(8.0, self.phi * x, self.sigma)

    def observation(self, x, t):
        return dist.Poisson(self.rate * jnp.exp(x))


class Simulated(Counts):
    def initial(self):
        return xj.Implicit(lambda key: 2 * self.sigma * jax.random.normal(key))

    def transition(self, x, t):
        return xj.Implicit(lambda key: self.phi * x + self.sigma * xj.random.t(key, 8.0))


class Births(Counts):
    def initial(self):
        return dist.Poisson(2.0)

    def transition(self, x, t):
        return xj.Implicit(lambda key: xj.random.poisson(key, 1 + self.phi * x))

    def observation(self, x, t):
        return dist.Poisson(self.rate * (x + 0.5))


def by_particles(key, model, y, **options):
    return xj.particle_filter(key, model, y, num_particles=4000, **options)


def assert_consistent(estimate, exact, point, most, runs=24):
    """The mean gradient is within its Monte Carlo error, and one run's sd is at most `most`."""
    point, keys = jnp.asarray(point), jax.random.split(KEY, runs)
    found = np.asarray(jax.lax.map(lambda key: jax.grad(estimate, 1)(key, point), keys))
    sd = found.std(axis=0, ddof=1)
    np.testing.assert_array_less(sd, most)
    np.testing.assert_array_less(
        abs(found.mean(axis=0) - jax.grad(exact)(point)), 4.5 * sd / runs**0.5
    )


def level(sigma_x):
    return xj.models.LocalLevel(sigma_x, 122.9, 1000.0, 1e5)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda key, model: by_particles(key, model, NILE).log_likelihood,
        pytest.param(
            lambda key, model: xj.Twisted().log_likelihood(key, model, NILE), marks=pytest.mark.slow
        ),
    ],
    ids=["bootstrap", "twisted"],
)
def test_the_score_on_the_nile(estimate):
    def exact(sigma):
        return xj.Kalman().log_likelihood(None, level(sigma), NILE)

    assert_consistent(lambda key, sigma: estimate(key, level(sigma)), exact, 20.0, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("cls", [Counts, Simulated])
def test_the_score_and_a_filtered_mean_of_counts(cls):
    def total(result):
        return result.log_likelihood + 3 * result.mean[-1, 0]

    assert_consistent(
        lambda key, p: total(by_particles(key, cls(*p), COUNTS)),
        lambda p: total(GRID.filter(Counts(*p), COUNTS)),
        [0.6, 0.5, 2.0],
        [0.4, 0.9, 0.2],
    )


@pytest.mark.slow
def test_a_state_with_no_noise_moves_with_its_law():
    def model(p):
        matrix = jnp.array([[0.5, 0.2], [0.0, 0.0]]).at[1, 0].set(p[0])
        return xj.LinearGaussian(
            np.zeros(2), np.eye(2), matrix, jnp.diag(jnp.array([p[1], 0.0])), np.ones((1, 2)), 1.0
        )

    assert_consistent(
        lambda key, p: by_particles(key, model(p), COUNTS - 2).log_likelihood,
        lambda p: xj.Kalman().log_likelihood(None, model(p), COUNTS - 2),
        [0.7, 1.5],
        0.5,
    )


def test_simulated_counts_give_a_gradient_only_in_the_observation():
    def estimate(phi, rate):
        return by_particles(KEY, Births(phi, 1.0, rate), COUNTS).log_likelihood

    with pytest.raises(xj.UnsupportedModelError, match=r"Births.transition gives no gradient"):
        jax.grad(jax.jit(estimate))(0.5, 1.0)
    difference = (estimate(0.5, 1.6) - estimate(0.5, 1.4)) / 0.2
    assert jax.grad(estimate, 1)(0.5, 1.5) == pytest.approx(difference, abs=1.0) != 0


def test_an_observation_whose_support_moves_gives_no_gradient():
    class Boxed(Counts):
        def observation(self, x, t):
            return dist.Uniform(x - self.rate, x + self.rate)

    with pytest.raises(xj.UnsupportedModelError, match=r"Boxed.observation gives no gradient"):
        jax.grad(lambda rate: by_particles(KEY, Boxed(0.5, 1.0, rate), COUNTS).log_likelihood)(9.0)


@pytest.mark.parametrize(
    "method",
    [xj.FFBS(num_particles=50), GRID, xj.HMC(), xj.Ensemble(num_members=300), xj.Twisted()],
    ids=lambda m: m.name,
)
def test_draws_that_rest_on_a_choice_have_no_derivative(method):
    def mean(phi):
        return (
            xj.smooth(KEY, Counts(phi, 0.5, 2.0), COUNTS, num_draws=8, method=method).mean().sum()
        )

    with pytest.raises(TypeError, match="derivative would be biased"):
        jax.eval_shape(jax.grad(mean), 0.5)


@pytest.mark.parametrize(
    ("simulator", "kind"),
    [
        (lambda key, p: p * jax.random.gamma(key, p) + xj.random.gamma(key, p), None),
        (
            lambda key, p: jnp.maximum(p + jax.random.normal(key), 0) * jax.random.bernoulli(key),
            None,
        ),
        (
            lambda key, p: jnp.where((x := p + jax.random.normal(key)) > 0, x, 1),
            Dependence.BRANCHES,
        ),
        (lambda key, p: 1.0 * jax.random.bernoulli(key, p), Dependence.JUMPS),
        (lambda key, p: jax.nn.softplus(1.0 * jax.random.poisson(key, p)), Dependence.JUMPS),
        (lambda key, p: 1.0 * jax.random.categorical(key, jnp.stack([p, -p])), Dependence.JUMPS),
        (
            lambda key, p: xj.dynamics.gillespie(key, lambda x: p * x, [[1]], jnp.ones(1)),
            Dependence.JUMPS,
        ),
        (
            lambda key, p: xj.dynamics.small_steps(
                key,
                lambda key, x, time: x + p * jnp.floor(time) * xj.random.normal(key),
                0.0,
                num_steps=3,
            ),
            None,
        ),
    ],
)
def test_jumps_are_told_from_smooth_draws(simulator, kind):
    found = dependence(simulator, (KEY, 0.5), [Dependence.RANDOM, Dependence.VARIES])
    assert next((k for k in (Dependence.JUMPS, Dependence.BRANCHES) if k in found), None) == kind


@pytest.mark.parametrize("length", [1, 33, 1100])
def test_a_checkpointed_scan_is_a_scan(length):
    def total(scan, a):
        return scan(lambda x, u: (jnp.sin(a * x + u),) * 2, 0.1, np.cos(np.arange(length)))[1].sum()

    found, wanted = (
        jax.value_and_grad(total, 1)(s, 0.7) for s in (checkpointed_scan, jax.lax.scan)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.slow
def test_the_memory_of_a_gradient_hardly_grows_with_the_steps():
    def needed(length):
        def estimate(sigma):
            return by_particles(KEY, level(sigma), jnp.resize(NILE, length)).log_likelihood

        return (
            jax.jit(jax.grad(estimate)).lower(20.0).compile().memory_analysis().temp_size_in_bytes
        )

    assert needed(10_000) < 2 * needed(1000) < 4000 * 1000 * 4 * 2
