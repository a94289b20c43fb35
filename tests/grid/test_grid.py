import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from tests.toys import CASES, MEAN, VARIANCE, Walk, Y, assert_mean, without_densities

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick
def test_known_answers(name):
    model, y, mean, log_likelihood = CASES[name]
    result = xj.Grid().smoother(model, y)
    np.testing.assert_allclose(result.mean[:, 0], mean, atol=1e-4 * model.scale)
    np.testing.assert_allclose(result.log_likelihood, log_likelihood, atol=1e-4)


def test_the_terms_of_the_likelihood_are_the_predictive_densities():
    y, grid = np.array([1, np.nan, 3]), xj.Grid(num_points=128, bounds=(-8, 10))
    exact = jax.scipy.stats.norm.logpdf(y, np.array([0, 0, 0.5]), np.sqrt([2, 1, 3.5]))
    terms = jax.jit(lambda model: grid.log_terms(KEY, model, y))(Walk())
    np.testing.assert_allclose(terms, np.nan_to_num(exact), atol=1e-4)
    assert terms[1] == 0


def test_filter():
    result = xj.Grid().filter(Walk(), Y)
    np.testing.assert_allclose(result.mean[:, 0], [1 / 2, 7 / 5, 31 / 13], atol=1e-4)
    np.testing.assert_allclose(result.cov[:, 0, 0], [1 / 2, 3 / 5, 8 / 13], atol=1e-4)


def test_quantiles_are_those_of_the_normal_law():
    y = pd.Series(Y, list("abc"))
    frame = xj.Grid().smoother(Walk(), y).to_frame(quantiles=[0.025, 0.5])
    assert list(frame.index) == list("abc")
    np.testing.assert_allclose(frame["2.5%"], MEAN - 1.95996 * np.sqrt(VARIANCE), atol=2e-3)
    np.testing.assert_allclose(frame["50%"], MEAN, atol=2e-3)


@pytest.mark.parametrize("variance", [1e7, 1e12])
def test_the_grid_closes_in_under_a_wide_start(variance):
    result = xj.Grid().smoother(Walk(initial_sd=variance**0.5), Y)
    np.testing.assert_allclose(result.mean[:, 0], [1.5, 2, 2.5], atol=1e-3)
    np.testing.assert_allclose(result.cov[:, 0, 0], [5 / 8, 1 / 2, 5 / 8], atol=1e-3)


def test_the_grid_follows_a_series_beyond_the_simulations():
    np.testing.assert_allclose(xj.Grid().smoother(Walk(), 10 * Y).mean[:, 0], 10 * MEAN, atol=1e-3)


def test_draws_have_the_joint_law_and_their_own_density():
    paths = xj.smooth(KEY, Walk(), Y, num_draws=20_000, method=xj.Grid())
    centred = np.asarray(paths.states) - MEAN
    assert_mean(centred, 0)
    assert_mean(centred**2, VARIANCE)
    assert_mean(centred[:, :1] * centred[:, 1:], np.array([2, 1]) / 13)
    np.testing.assert_allclose(
        xj.reweight(Walk(), Y, paths).log_weights, paths.log_likelihood, atol=1e-3
    )


def test_one_step():
    paths = xj.smooth(KEY, Walk(), [1.0], num_draws=4000, method=xj.Grid())
    assert_mean(paths.states, 0.5)


def test_the_likelihood_has_the_right_gradient():
    grid = xj.Grid(num_points=200, bounds=(-6, 8))
    slope = jax.grad(lambda offset: grid.log_likelihood(KEY, Walk(offset=offset), Y))(0.0)
    assert slope == pytest.approx(np.sum(Y - MEAN), abs=1e-3)


@pytest.mark.parametrize(
    ("grid", "message"),
    [(xj.Grid(bounds=(-1, 2)), "too narrow"), (xj.Grid(num_points=16, bounds=(-9, 12)), "coarse")],
)
def test_a_poor_grid_warns(grid, message):
    with pytest.warns(xj.ReliabilityWarning, match=message):
        grid.smoother(Walk(), Y)


class Pair(Walk):
    def initial(self):
        return distrax.Normal(jnp.zeros(2), 1.0)


def test_an_unsuited_model_is_refused():
    with pytest.raises(xj.UnsupportedModelError, match="one continuous state"):
        xj.Grid().smoother(Pair(), np.ones((3, 2)))
    with pytest.raises(xj.UnsupportedModelError, match="Implicit"):
        xj.Grid().smoother(without_densities(Walk()), Y)
