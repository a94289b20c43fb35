"""Summaries, criteria, profiles and panels, where the likelihood is exact."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from scipy import stats

import xmcjax as xj
from xmcjax.parameters.profiles.adjusted import adjust
from xmcjax.parameters.profiles.exact import follow
from xmcjax.parameters.profiles.result import conclude

pytestmark = pytest.mark.slow

KEY, FREE = jax.random.key(0), ["sigma_x", "sigma_y"]
START, NILE = xj.models.LocalLevel(10.0, 100.0, diffuse=True), xj.datasets.nile().astype(float)


def peer(y):
    return sm.tsa.UnobservedComponents(np.asarray(y), "llevel", use_exact_diffuse=True)


def climb(function, start):
    found = scipy.optimize.minimize(lambda u: -function(np.exp(u)), np.log(start), tol=1e-6)
    return -found.fun, np.exp(found.x)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_criteria_are_those_of_statsmodels(gaps):
    y = NILE.mask((np.arange(100) // 20 % 2 == 1) & gaps)
    fit = xj.estimate(KEY, START, y, free=FREE)
    theirs = peer(y).smooth([fit.model.sigma_y**2, fit.model.sigma_x**2])
    assert fit.aic == pytest.approx(theirs.aic, abs=1e-3)
    # statsmodels counts a gap as an observation.
    assert fit.bic == pytest.approx(theirs.bic + 3 * np.log(y.count() / 100), abs=1e-3)
    table = fit.summary()
    assert f"{y.count()} observations" in str(table) and "by Kalman" in table._repr_html_()
    reach = 1.96 * table["standard_error"] / table["estimate"]  # on the log scale
    np.testing.assert_allclose(table["2.5%"], table["estimate"] * np.exp(-reach), 1e-3)


def test_the_profile_interval_is_where_the_likelihood_ratio_test_rejects():
    fit = pickle.loads(pickle.dumps(xj.estimate(KEY, START, NILE, free=FREE)))
    profile, model = fit.profile("sigma_x"), peer(NILE)
    for end in profile.interval:
        top = climb(lambda v, end=end: model.loglike([v[0], end**2]), [1e4])[0]
        assert 2 * (fit.log_likelihood - top) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    assert profile.to_frame()["log_likelihood"].max() == pytest.approx(fit.log_likelihood)
    with pytest.raises(ValueError, match="Choose from: sigma_x, sigma_y"):
        fit.profile("sigma")


def test_a_profile_from_the_boundary_reaches_it():
    y = 100 * np.random.default_rng(1).normal(size=100)
    with pytest.warns(xj.ReliabilityWarning, match="boundary"):
        fit = xj.estimate(KEY, START, y, free=FREE)
    low, high = fit.profile("sigma_x").interval
    top = climb(lambda v: peer(y).loglike([v[0], high**2]), [1e4])[0]
    assert low == 0 and fit.log_likelihood - top == pytest.approx(1.92, abs=0.02)
    assert fit.summary().loc["sigma_x", ["2.5%", "97.5%"]].tolist() == [low, high]


def test_a_summary_takes_a_profile_where_the_likelihood_is_far_from_quadratic():
    rng = np.random.default_rng(4)
    y = np.cumsum(rng.normal(0, 3, 100)) + rng.normal(0, 100, 100)
    fit = xj.estimate(KEY, START, y, free=FREE)
    for end, is_right in ((fit.summary()["97.5%"].iloc[0], True), (fit.intervals[0, 1], False)):
        top = climb(lambda v, end=end: peer(y).loglike([v[0], end**2]), [1e4])[0]
        assert (abs(fit.log_likelihood - top - 1.92) < 0.02) == is_right


def test_a_profile_leaves_a_bound_that_its_transform_nears_slowly():
    y = np.diff(np.random.default_rng(2).normal(size=41))
    with pytest.warns(xj.ReliabilityWarning, match="boundary"):
        fit = xj.estimate(KEY, xj.models.ARMA(ma=[-0.3]), y, free=["ma", "sigma"])

    def height(ma):
        shape = (1 + ma**2) * np.eye(40) + ma * (np.eye(40, k=1) + np.eye(40, k=-1))
        return stats.multivariate_normal(cov=shape * (y @ np.linalg.solve(shape, y)) / 40).logpdf(y)

    low, high = fit.profile("ma[0]").interval
    assert low == -1 and height(-1) - height(high) == pytest.approx(1.92, abs=0.03)


@pytest.mark.quick
def test_a_profile_that_finds_a_higher_maximum_counts_from_there():
    def height(x):
        return np.logaddexp(-(x**2) / 2, 4 - (x - 4) ** 2)

    def objective(u):
        return height(u[0]), (height(u + 1e-6) - height(u - 1e-6)) / 2e-6

    with jax.enable_x64(True):
        given = np.zeros(1), np.zeros(1, bool), 0.5, None, lambda: None
        curve = follow(objective, lambda u: (u[0], np.ones(1)), *given)
    ends = np.array(conclude("a", curve, np.asarray).interval)
    np.testing.assert_allclose(height(4) - height(ends), 1.92, atol=0.03)


def test_the_elements_of_an_array_carry_the_names_of_the_columns_and_have_profiles():
    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 2]], 60)
    y, eye = pd.DataFrame(rows, columns=["gdp", "wages"]), np.eye(2)
    model = xj.LinearGaussian(0.0, 1.0, 0.0, 1.0, np.zeros((2, 1)), eye)
    fit = xj.estimate(KEY, model, y, free=["observation_cov"])
    assert fit.to_frame().index[1] == "observation_cov[gdp, wages]" and fit.num_parameters == 3
    # A marginal variance has the profile of its column alone.
    ratios = np.mean(rows[:, 1] ** 2) / np.array(
        fit.profile("observation_cov[wages, wages]").interval
    )
    np.testing.assert_allclose(30 * (ratios - 1 - np.log(ratios)), 1.92, atol=0.02)


def test_a_panel_adds_the_likelihoods_of_its_series():
    parts = {"early": NILE[:40], "late": NILE[40:]}
    empty = {"closed": np.full(70, np.nan), "unborn": []}  # which add nothing
    fit = xj.estimate(KEY, START, xj.Panel(empty | parts), free=FREE)
    top, variances = climb(lambda v: sum(peer(y).loglike(v) for y in parts.values()), [1e4, 1e3])
    assert fit.log_likelihood == pytest.approx(top, abs=1e-3)
    assert fit.model.sigma_y == pytest.approx(variances[0] ** 0.5, 1e-3)
    assert (fit.num_observations, fit.num_parameters) == (100, 4)


def test_a_dated_input_is_matched_to_each_series_of_a_panel():
    dates, rng = pd.period_range("2020-01", periods=30, freq="M"), np.random.default_rng(0)
    offset, noise = pd.Series(rng.normal(0, 9, 30), dates), rng.normal(0, 2, 30)
    model = xj.LinearGaussian(0, 1, 0, 1, 0, 1.0, observation_offset=xj.TimeVarying(offset))
    y = offset + noise
    fit = xj.estimate(KEY, model, xj.Panel([y[22:], y[:20]]), free=["observation_cov"])
    assert fit.model.observation_cov == pytest.approx(
        np.mean(np.delete(noise, [20, 21]) ** 2), 1e-3
    )


@pytest.mark.quick
def test_a_bad_panel_is_named():
    with pytest.raises(TypeError, match=r"dict\(frame.items\(\)\)"):
        xj.Panel(pd.DataFrame({"a": [1.0]}))
    with pytest.raises(ValueError, match="series 'b' of the panel: y is infinite"):
        xj.estimate(KEY, START, xj.Panel({"a": [1, 2], "b": [np.inf]}), free=FREE)
    with pytest.raises(TypeError, match="one series"):
        xj.learn_densities(KEY, START, y=xj.Panel([[1, 2]]))


@pytest.mark.quick
def test_the_adjusted_interval_covers_as_often_as_it_says():
    """The data's own maximum is standard normal about the truth, 0, and each point is noisy."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        top, positions = rng.normal(), np.linspace(-5, 5, 32)
        curve = adjust(top + positions, rng.normal(-(positions**2) / 2, 0.5))
        low, high = conclude("a", curve, np.asarray).interval
        covered.append(stats.norm.cdf(high - top) - stats.norm.cdf(low - top))
    assert abs(np.mean(covered) - 0.95) < 4 * stats.sem(covered)
