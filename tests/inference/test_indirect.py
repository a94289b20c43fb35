import jax
import numpy as np
import pytest

import xmcjax as xj
from xmcjax.parameters.summaries import default_statistics

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def independent(key, num_steps, params):
    x = jax.random.normal(key, (num_steps,))
    return x, params[0] + params[1] * x


MODEL = xj.PathModel(independent, params=[0.0, 1.0])
Y = np.where(np.arange(300) % 3, np.random.default_rng(0).normal(5, 2, 300), np.nan)


def fit(y=Y, max_iterations=None, **options):
    method = xj.IndirectInference(**options)
    return xj.estimate(KEY, MODEL, y, free=["params"], method=method, max_iterations=max_iterations)


def moments(y):
    return np.nanmean(y), np.nanstd(y)


def test_two_moments_give_the_textbook_estimates_and_errors():
    result, sd = fit(statistics=moments), np.nanstd(Y)
    errors = sd / np.sqrt([200, 400])
    # 50 simulated series add noise of a seventh of a standard error, and 1,000 estimate it to 2.2%.
    assert np.all(np.abs(result.model.params - moments(Y)) < 4 * errors / 50**0.5)
    np.testing.assert_allclose(result.standard_errors["params"], errors * 1.02**0.5, rtol=0.09)
    assert result.converged and result.p_value is None and result.log_likelihood is None


def test_a_panel_pools_its_series_and_a_path_model_needs_no_method():
    result = xj.estimate(KEY, MODEL, xj.Panel([Y[:100], [np.nan], Y[100:]]), free=["params"])
    errors = np.nanstd(Y) / np.sqrt([200, 400])
    assert np.all(np.abs(result.model.params - moments(Y)) < 1.5 * errors)
    np.testing.assert_allclose(result.standard_errors["params"], errors, rtol=0.2)
    assert "by IndirectInference" in str(result.summary())
    with pytest.raises(xj.UnsupportedModelError, match="no likelihood"):
        result.profile("params[0]")


def test_default_statistics_are_nearly_efficient_and_find_a_wrong_model():
    result = fit()
    errors = np.nanstd(Y) / np.sqrt([200, 400])
    assert np.all(np.abs(result.model.params - moments(Y)) < 1.5 * errors)
    np.testing.assert_allclose(result.standard_errors["params"], errors, rtol=0.2)
    assert "p = " in repr(result)
    with pytest.warns(xj.ReliabilityWarning, match="does not reproduce"):
        fit(Y + 3 * np.sin(np.arange(300) / 5), max_iterations=100)


def test_default_statistics_exist_for_sparse_counts_and_see_across_series():
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.02, (50, 60, 2)).astype(float)
    assert np.isfinite(default_statistics(counts, counts[0])).all()
    a, b = rng.normal(size=(2, 1, 500, 1))
    apart, together = (default_statistics(np.dstack([a, c]), np.dstack([a, b])[0]) for c in (b, a))
    assert np.abs(together - apart).max() > 0.5


@pytest.mark.parametrize(
    ("statistics", "message"), [(np.mean, "must skip NaN"), (np.nanmean, "cannot identify 2")]
)
def test_useless_statistics_are_refused(statistics, message):
    with pytest.raises(ValueError, match=message):
        fit(statistics=statistics)


def test_a_ridge_and_an_unfinished_search_are_warned_of():
    with pytest.warns(xj.ReliabilityWarning, match="not identified"):
        result = fit(statistics=lambda y: (np.nanstd(y), np.nanvar(y)))
    assert np.isnan(result.standard_errors["params"][0])
    with pytest.warns(xj.ReliabilityWarning, match="without reaching"):
        assert not fit(statistics=moments, max_iterations=1).converged


def test_a_search_that_stops_short_goes_on(monkeypatch):
    monkeypatch.setattr("xmcjax.parameters.indirect._ITERATIONS", 2)
    result = fit(statistics=moments, num_paths=50)
    assert result.converged and result.num_iterations > 2
    assert np.all(np.abs(result.model.params - moments(Y)) < result.standard_errors["params"])


def test_the_five_stable_volatility_parameters_are_recovered():
    true = {"alpha": 1.75, "beta": 0.3, "mu": -1.0, "phi": 0.95, "sigma": 0.25}
    y = xj.simulate(jax.random.key(1), xj.models.StableSV(**true), 2000)[1][0]
    start = xj.models.StableSV(1.5, 0.0, 0.0, 0.8, 0.4)
    table = xj.estimate(KEY, start, y, free=list(true), method=xj.IndirectInference()).to_frame()
    assert np.all(np.abs(table["estimate"] - list(true.values())) < 4 * table["standard_error"])
    assert np.all(table["standard_error"] < [0.1, 0.3, 0.25, 0.04, 0.1])
