"""The default method on Gaussian models, against dense conditioning."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xmcjax as xj
from tests.toys import CASES, MEAN, VARIANCE, Walk, Y, assert_mean, condition, without_densities

pytestmark = pytest.mark.slow

KEY, PATHS, DRAWS = jax.random.key(0), 20_000, 20_000
QUICK = xj.XMC(num_paths=PATHS)


def smooth(model, y):
    return xj.smooth(KEY, model, y, num_draws=DRAWS, method=QUICK)


def assert_law(paths, mean, cov, terms=10):
    centred = np.asarray(paths.states).reshape(DRAWS, -1) - mean
    assert_mean(centred, 0, PATHS, terms)
    assert_mean(centred[:, :, None] * centred[:, None], cov, PATHS, terms)


@pytest.mark.parametrize("name", CASES)
def test_known_answers(name):
    model, y, mean, log_likelihood = CASES[name]
    paths = smooth(model, y)
    assert_mean(paths.states, mean, PATHS, terms=20)  # y lies up to three sd from its mean
    weighted = xj.reweight(model, y, paths)
    assert weighted.ess > 0.99 * DRAWS
    assert weighted.log_likelihood == pytest.approx(log_likelihood, abs=5 * 0.1 / DRAWS**0.5)


def test_later_observations_as_covariates_and_a_given_support():
    method = xj.XMC(num_paths=PATHS, conditioning="observations", window=2, support=(-500, 500))
    sampler = xj.fit_sampler(KEY, Walk(), num_steps=3, method=method)
    design = sampler.conditionals.design
    assert (design.observations_ahead, design.states_ahead) == (2, 1)
    assert (design.coding.elements[0].low, design.coding.elements[0].high) == (-500, 500)
    assert_mean(sampler.sample(KEY, Y, num_draws=DRAWS).states, MEAN, PATHS, terms=20)


def test_the_joint_law_from_simulators_alone():
    assert_law(
        smooth(without_densities(Walk()), Y), MEAN, np.array([[5, 2, 1], [2, 6, 3], [1, 3, 8]]) / 13
    )


def test_a_leading_gap():
    steps = np.tril(np.ones((3, 3)))
    y = np.array([np.nan, 2, 3])
    assert_law(smooth(Walk(), y), *condition(np.c_[steps, 0 * steps], np.c_[steps, np.eye(3)], y))


@pytest.mark.parametrize("variance", [1e7, 1e12])
def test_a_wide_start_in_float32(variance):
    centred = np.asarray(smooth(Walk(initial_sd=variance**0.5), Y).states) - [1.5, 2, 2.5]
    assert_mean(centred, 0, PATHS, 10)
    assert_mean(centred**2, [5 / 8, 1 / 2, 5 / 8], PATHS, 10)


def test_a_known_start_is_exact_and_has_no_density():
    paths = smooth(Walk(initial_sd=0), Y)
    assert np.all(paths.states[:, 0] == 0) and paths.log_density is None
    assert_mean(paths.states[:, 1:], [7 / 5, 11 / 5], PATHS, 10)


def test_a_state_without_noise_is_constant():
    states = np.asarray(smooth(Walk(state_sd=0), Y).states)
    assert np.all(states == states[:, :1])
    assert_mean(np.c_[states[:, 0], (states[:, 0] - 1.5) ** 2], [1.5, 0.25], PATHS, 10)


@pytest.mark.parametrize(("y", "mean"), [([1.0], [0.5]), ([1.0, 2.0], [0.8, 1.4])])
def test_one_and_two_steps(y, mean):
    assert_mean(smooth(Walk(), y).states, mean, PATHS)


class SecondOrder(xj.StateSpaceModel):
    """An AR(2) in companion form, with two correlated measurements."""

    def initial(self):
        return distrax.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, t):
        return xj.Implicit(
            lambda key: jnp.array([x[0] - 0.5 * x[1] + jax.random.normal(key), x[0]])
        )

    def observation(self, x, t):
        return distrax.MultivariateNormalTri(
            x[0] * jnp.ones(2), jnp.array([[1.0, 0.0], [0.6, 0.8]])
        )


def test_a_lag_identity_with_mixed_frequencies():
    shocks = np.eye(13)
    level = [shocks[0], shocks[1]]
    for t in range(3):
        level.append(level[-1] - 0.5 * level[-2] + shocks[2 + t])
    states = [level[t + 1 - lag] for t in range(4) for lag in (0, 1)]
    noises = [(shocks[5 + t], 0.6 * shocks[5 + t] + 0.8 * shocks[9 + t]) for t in range(4)]
    observations = [level[t + 1] + noise for t in range(4) for noise in noises[t]]
    y = np.array([[0.5, np.nan], [1.0, 2.0], [-0.5, np.nan], [np.nan, -1.0]])
    paths = smooth(SecondOrder(), y)
    np.testing.assert_array_equal(paths.states[:, :-1, 0], paths.states[:, 1:, 1])
    assert_law(paths, *condition(states, observations, y.ravel()))


def test_a_path_model_is_conditioned_on_later_states_and_observations():
    loadings = np.random.default_rng(0).normal(size=(2, 4, 9)).astype(np.float32)
    model = xj.PathModel(lambda key, n: tuple(loadings @ jax.random.normal(key, (9,))))
    y = np.array([1.0, -1.0, 0.5, 2.0])
    assert_law(smooth(model, y), *condition(*loadings, y), terms=20)


def test_float64(float64):
    paths = smooth(Walk(), Y)
    assert paths.states.dtype == np.float64
    assert_mean((paths.states - MEAN[None]) ** 2, VARIANCE, PATHS)
