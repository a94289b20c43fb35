"""The tests of residuals: against statsmodels without gaps, and by their size with them."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import xmcjax as xj
from xmcjax.core.values.labels import Labels
from xmcjax.tasks.residuals import Residuals


def residuals_of(**columns):
    values = np.column_stack(list(columns.values()))
    labels = Labels(names=tuple(columns)).of_columns(len(columns))
    return Residuals(values, values[:, 0], values[:, 0], labels, "Kalman", False, True)


def test_they_are_those_of_statsmodels_after_a_diffuse_start():
    flow = xj.datasets.nile()
    model = xj.models.Structural(noise_sd=122.9, level_sd=38.3)
    found = xj.residuals(jax.random.key(0), model, flow)
    peer = sm.tsa.UnobservedComponents(flow.to_numpy(), "llevel", use_exact_diffuse=True)
    peer = peer.smooth([122.9**2, 38.3**2])
    exact = [
        peer.test_serial_correlation("ljungbox")[0, :, -1],
        peer.test_normality("jarquebera")[0, :2],
        peer.test_heteroskedasticity("breakvar")[0],
    ]
    table = found.tests()
    assert list(table.index) == ["autocorrelation", "normality", "constant variance"]
    np.testing.assert_allclose(table[["statistic", "p_value"]], exact, rtol=1e-6)
    exact = sm.stats.acorr_ljungbox(found.values[1:], [15], model_df=2).iloc[0]
    row = found.tests(num_lags=15, num_fitted=2).loc["autocorrelation"]
    assert [row["statistic"], row["p_value"]] == pytest.approx(exact.tolist()) and row["df"] == 13


def test_with_gaps_the_tests_keep_their_size():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((300, 400)) < 0.5, np.nan, rng.normal(size=(300, 400)))
    table = residuals_of(**{f"y{i}": column for i, column in enumerate(values)}).tests()
    for name in ("autocorrelation", "constant variance"):
        assert stats.kstest(table.xs(name, level=1)["p_value"], "uniform").pvalue > 1e-3


def test_each_column_shows_its_own_fault_and_a_gap_keeps_its_place():
    rng, t = np.random.default_rng(1), np.arange(900)
    noise = rng.normal(size=(4, 901))
    moving = (noise[0, 1:] + noise[0, :-1]) / 2**0.5
    found = residuals_of(
        moving=np.where(t % 5 == 0, np.nan, moving),
        quarterly=np.where(t % 3 == 2, np.repeat(moving[:300], 3), np.nan),
        # No two of these are 1, 4, 6 or 9 steps apart.
        skewed=np.where(t % 5 % 2, rng.exponential(size=900) - 1, np.nan),
        growing=noise[1, 1:] * (1 + t / 1800),
    )
    table = found.tests()
    assert table.index[table["p_value"] < 1e-4].tolist() == [
        ("moving", "autocorrelation"),
        ("quarterly", "autocorrelation"),
        ("skewed", "normality"),
        ("growing", "constant variance"),
    ]
    assert table.xs("autocorrelation", level=1)["df"].tolist() == [10, 10, 6, 10]
    heights = [bar.get_height() for bar in found.plot("quarterly", num_lags=3)[2].patches]
    assert heights == pytest.approx([0, 0, 2 * 1.96 / 300**0.5], rel=0.01)
    plt.close("all")


def test_what_cannot_be_tested_is_named():
    noise = np.random.default_rng(2).normal(size=30)
    short = np.where(np.arange(30) < 9, noise, np.nan)
    with pytest.warns(xj.ReliabilityWarning, match="at least 10 residuals that vary.*short"):
        assert list(residuals_of(long=noise, short=short).tests().index.unique(0)) == ["long"]
    for values, options, message in (
        (np.zeros(30), {}, "residuals that vary"),
        (noise, {"num_lags": 30}, "num_lags must be below the 30 steps"),
        (noise, {"num_lags": 0}, "num_lags must be at least 1"),
        (noise, {"num_lags": 3, "num_fitted": 3}, "Raise num_lags"),
    ):
        with pytest.raises(ValueError, match=message):
            residuals_of(y=values).tests(**options)
