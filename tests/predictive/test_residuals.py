"""Residuals against statsmodels, dense conditioning, enumeration and conjugate laws."""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import xmcjax as xj
from tests.predictive import cases
from tests.predictive.cases import KEY, NILE, Y

pytestmark = pytest.mark.slow
# Five standard errors of a score below 2, from 10,000 particles or 32,768 simulations.
PARTICLES = 0.1


@pytest.mark.quick
@pytest.mark.parametrize("gaps", [False, True])
def test_the_nile_agrees_with_statsmodels(gaps):
    flow, peer = cases.nile(gaps)
    found = xj.residuals(KEY, NILE, flow)
    exact = np.where(flow.isna(), np.nan, peer.standardized_forecasts_error[0])
    exact[: peer.nobs_diffuse] = np.nan
    np.testing.assert_allclose(found.values, exact, atol=1e-4)
    np.testing.assert_allclose(found.log_likelihood, peer.llf_obs, atol=1e-4)
    table = found.to_frame()
    assert table.index.equals(flow.index) and list(table) == ["residual", "log_likelihood", "ess"]
    centred = np.nan_to_num(exact - np.nanmean(exact))
    first = found.plot()[2].collections[0].get_segments()[0][1, 1]
    assert first == pytest.approx(centred[1:] @ centred[:-1] / (centred @ centred), abs=1e-4)
    plt.close("all")


@pytest.mark.parametrize(
    ("model", "method", "name", "atol"),
    [
        (cases.Level(), None, "Grid", 2e-3),
        (cases.NamedLevel(), None, "FFBS", PARTICLES),
        (cases.Level(), xj.FFBS(kind="auxiliary", num_runs=2), "FFBS", PARTICLES),
        (cases.Level(), xj.SPDK(likelihood_draws=20_000), "SPDK", PARTICLES),
        (cases.Feedback(), None, "FFBS", PARTICLES),
        (cases.SimulatedLevel(), None, "FFBS", PARTICLES),
        (xj.PathModel(cases.level_path), None, "XMC", 0.2),
        (cases.stored(), None, "XMC", 0.2),
    ],
)
def test_each_way_to_write_a_level_has_its_residuals(model, method, name, atol):
    given = cases.feedback_given if isinstance(model, cases.Feedback) else cases.level_given
    z, terms = cases.innovations(given, Y)
    found = xj.residuals(KEY, model, Y, method=method)
    assert found.method == name
    np.testing.assert_allclose(found.values, z, atol=atol)
    np.testing.assert_allclose(found.log_likelihood, terms, atol=2 * atol)


def test_the_grid_measures_an_outlier_far_beyond_the_reach_of_probabilities():
    y = np.where(np.arange(6) == 5, 30.0, Y)
    z = cases.innovations(cases.level_given, y)[0]
    assert z[5] > 15
    np.testing.assert_allclose(xj.residuals(KEY, cases.Level(), y).values, z, atol=0.01)


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_a_column_is_judged_given_those_before_it(correlation):
    cov = np.array([[1.0, correlation], [correlation, 1.0]])

    class Pair(cases.Level):
        def observation(self, x, t):
            if correlation:
                return dist.MultivariateNormal(x * jnp.ones(2), jnp.asarray(cov))
            return [dist.Normal(x, 1.0), dist.StudentT(1000.0, x, 1.0)]

    y = np.array([[1.0, 0.0], [np.nan, 2.0], [0.5, np.nan], [1.0, 2.0]])
    exact = xj.residuals(KEY, xj.LinearGaussian(0.0, 1.0, 1.0, 1.0, np.ones((2, 1)), cov), y)
    found = xj.residuals(KEY, Pair(), y)
    assert found.method == "Grid"
    np.testing.assert_allclose(found.values, exact.values, atol=2e-3 if correlation else PARTICLES)
    assert found.joint and found.to_frame().columns[1] == ("y1", "residual")


def test_a_switching_model_agrees_with_enumeration():
    moves, offsets, noises = (
        np.array([[0.9, 0.1], [0.3, 0.7]]),
        np.array([0, 2.0]),
        np.array([1, 4.0]),
    )
    ones, y = np.ones(2), Y[[0, 1, 3, 4]]
    model = xj.SwitchingLinear(moves[0], moves, 0.0, 1.0, ones, ones, ones, noises, None, offsets)
    exact = []
    for t in range(1, 5):
        weights, shares = [], []
        for path in map(list, itertools.product(range(2), repeat=t)):
            root = np.linalg.cholesky(np.tri(t) @ np.tri(t).T + np.diag(noises[path]))
            z = np.linalg.solve(root, y[:t] - offsets[path])
            fit = np.prod(stats.norm.pdf(z[:-1]) / np.diag(root)[:-1])
            weights.append(moves[[0, *path[:-1]], path].prod() * fit)
            shares.append(stats.norm.cdf(z[-1]))
        exact.append(stats.norm.ppf(np.average(shares, weights=weights)))
    np.testing.assert_allclose(xj.residuals(KEY, model, y).values, exact, atol=1e-4)


def test_counts_under_a_flat_start_follow_the_negative_binomial():
    """A constant rate for each group, of which the second starts late and with a zero."""
    rng, group = np.random.default_rng(0), np.arange(60) >= 30
    y = rng.poisson(np.where(group, 3, 8)).astype(float)
    y[[5, 30, 31]] = np.nan, 0, 4
    model = xj.models.StructuralPoisson(regressors=group.astype(float))
    found = xj.residuals(KEY, model, y)
    assert np.flatnonzero(np.isnan(found.values)).tolist() == [0, 5, 30, 31]
    places = []
    for t in np.flatnonzero(~np.isnan(found.values)):
        past = y[:t][(group[:t] == group[t]) & ~np.isnan(y[:t])]
        law = stats.nbinom(past.sum(), len(past) / (len(past) + 1))
        share, error = stats.norm.cdf(found.values[t]), 5 * 0.5 / float(found.ess[t]) ** 0.5
        assert law.cdf(y[t] - 1) - error < share < law.cdf(y[t]) + error
        assert abs(found.log_likelihood[t] - law.logpmf(y[t])) < 2 * error
        places.append((share - law.cdf(y[t] - 1)) / law.pmf(y[t]))
    assert stats.kstest(places, "uniform").pvalue > 1e-3
    parts = [part[~np.isnan(part)] for part in (y[:30], y[30:])]
    total = sum(
        stats.multinomial.logpmf(a, a.sum(), np.full(len(a), 1 / len(a))) - np.log(a.sum())
        for a in parts
    )
    total -= np.log(2 * np.pi)  # a flat prior has the height of a normal one, for each element
    assert found.log_likelihood.sum() == pytest.approx(total, abs=0.2)


class Censored(cases.Level):
    def transition(self, x, t):
        return dist.Normal(0.7 * x, 0.7)

    def observation(self, x, t):
        return xj.Implicit(lambda key: jnp.maximum(x + jax.random.normal(key), 0.0))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (Censored(), None),
        (Censored(), xj.XMC()),
        (xj.models.Ricker(), None),
        (xj.models.LeverageSV(-1.0, 0.95, 0.25, -0.6), None),
    ],
)
def test_under_the_true_model_they_are_normal_and_uncorrelated(model, method):
    y = xj.simulate(jax.random.key(1), model, 200)[1][0]
    z = np.asarray(xj.residuals(KEY, model, y, method=method).values)
    assert stats.kstest(z, "norm").pvalue > 1e-3
    assert abs(np.mean(z[1:] * z[:-1])) < 4 / 200**0.5


def test_the_density_gives_a_tail_that_no_simulation_reaches():
    class Mixed(cases.Level):
        def initial(self):
            return dist.Normal(0.0, 0.01)

        def observation(self, x, t):
            return [dist.StudentT(5.0, x, 1.0), dist.Poisson(40.0), dist.Gamma(3.0, 1.0)]

    found = xj.residuals(KEY, Mixed(), [[500.0, 5.0, 1e-4]], method=xj.FFBS(num_particles=100))
    heavy, count, small = found.values[0]
    assert heavy == pytest.approx(stats.norm.isf(stats.t.sf(500, 5)), abs=0.02)
    assert (
        stats.norm.ppf(stats.poisson.cdf(4, 40)) < count < stats.norm.ppf(stats.poisson.cdf(5, 40))
    )
    assert small == pytest.approx(stats.norm.ppf(stats.gamma.cdf(1e-4, 3)), abs=0.05)


@pytest.mark.quick
def test_a_method_without_a_filter_is_refused():
    with pytest.raises(xj.UnsupportedModelError, match="HMC has no law of y"):
        xj.residuals(KEY, cases.Level(), Y, method=xj.HMC())
    with pytest.raises(TypeError, match="must be a method object"):
        xj.residuals(KEY, NILE, Y, method="kalman")
