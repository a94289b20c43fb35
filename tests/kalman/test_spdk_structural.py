from pathlib import Path

import distrax
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import xmcjax as xj
from xmcjax.models import StructuralPoisson

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def test_the_pieces_are_those_of_statsmodels():
    regressors = np.random.default_rng(0).normal(size=(9, 2))
    model = StructuralPoisson(
        level_sd=0.3,
        slope_sd=0.2,
        period=4,
        seasonal_sd=0.1,
        regressors=pd.DataFrame(regressors),
        coefficient_sd=[0.4, 0.5],
    )
    pieces = {"seasonal": 4, "mle_regression": False}
    peer = UnobservedComponents(np.zeros(9), "lltrend", exog=regressors, **pieces)
    peer.update([1.0, 0.09, 0.04, 0.01])
    noise = peer["selection"] @ peer["state_cov"] @ peer["selection"].T
    form = model.signal_form()
    np.testing.assert_array_equal(form.transition_matrix, peer["transition"])
    np.testing.assert_allclose(form.transition_cov, noise + np.diag([0] * 5 + [0.16, 0.25]), 1e-6)
    np.testing.assert_allclose(form.observation_matrix.values[:, 0].T, peer["design"][0], 1e-6)

    path = np.random.default_rng(1).normal(size=(9, 7))
    parts = model.components(path)
    total = parts["level"] + parts["seasonal"] + np.sum(parts["coefficients"] * regressors, axis=1)
    np.testing.assert_allclose(model.signal(path)[:, 0], total, atol=1e-5)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"level_sd": -1.0}, "level_sd must be at least 0"),
        ({"level_sd": None}, "has no piece"),
        ({"level_sd": None, "slope_sd": 0.0}, "slope but no level"),
        ({"seasonal_sd": 0.1}, "Set period"),
        ({"period": 1}, "period must be at least 2"),
        ({"regressors": np.ones(2)}, "regressors varies over 2 steps, but 3"),
        ({"regressors": [1, np.nan, 2]}, "regressors contains NaN"),
        ({"exposure": [1.0, 2.0]}, "exposure varies over 2 steps"),
        ({"exposure": [1.0, 0.0, 2.0]}, "exposure must be above 0"),
        ({"initial_var": [1.0, 2.0]}, "initial_var must be one number"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(ValueError, match=message):
        xj.smooth(KEY, StructuralPoisson(**fields), [1, 0, 2], method=xj.SPDK())


def test_a_proper_start_lets_other_methods_run():
    with pytest.raises(xj.UnsupportedModelError, match="diffuse"):
        xj.particle_filter(KEY, StructuralPoisson(), [1, 0, 2])
    model = StructuralPoisson(exposure=[1, 10, 100], initial_var=0.0, initial_mean=1.0)
    counts = xj.simulate(KEY, model, 3, 1000)[1]
    expected = np.e * np.array([1, 10, 100])
    assert np.all(np.abs(counts.mean(axis=0) - expected) < 4.5 * np.sqrt(expected / 1000))


def test_pound_dollar_as_published(data_dir):
    y = pd.read_csv(data_dir / "pound_dollar.csv")["return_pct"]
    start, laplace = xj.models.StochasticVolatility(0.0, 0.9, 0.3), xj.SPDK(likelihood_draws=0)
    fit = xj.estimate(KEY, start, y - y.mean(), free=["mu", "phi", "sigma"], method=laplace)
    table = fit.to_frame()
    gaps = (table["estimate"] - [-0.918312, 0.974324, 0.169728]) / table["standard_error"]
    assert fit.converged and gaps.abs().max() < 0.01
    assert fit.log_likelihood == pytest.approx(-918.791, abs=0.005)


def test_van_drivers_as_published(data_dir):
    data = pd.read_csv(data_dir / "seatbelts.csv")
    y, model = (
        data["VanKilled"],
        StructuralPoisson(level_sd=0.0245, period=12, regressors=data["law"]),
    )
    paths = xj.smooth(KEY, model, y, num_draws=4000, method=xj.SPDK())
    law, error = (
        f(model.components)["coefficients"][0, 0] for f in (paths.mean, paths.standard_error)
    )
    assert abs(law + 0.278) < 0.0005 + 4.5 * error

    # The peak of the likelihood, from a parabola under common random numbers.
    sds = np.array([0.0235, 0.0245, 0.0255])
    values = [
        xj.smooth(
            KEY, model.replace(level_sd=sd), y, num_draws=4000, method=xj.SPDK()
        ).log_likelihood
        for sd in sds
    ]
    a, b, _ = np.polyfit(sds, np.array(values, float), 2)
    assert -b / (2 * a) == pytest.approx(0.0245, abs=5e-4)


def test_alcohol_deaths_as_published(data_dir):
    data = pd.read_csv(data_dir / "kfas_alcohol.csv", index_col="year").loc[:2007]
    y, population = data["death at age 40-49"], data["population by age 40-49"]
    start = StructuralPoisson(level_sd=0.3, slope_sd=0.0, exposure=population)
    fit = xj.estimate(KEY, start, y, free=["level_sd"])
    assert fit.model.level_sd**2 == pytest.approx(0.0053, abs=1e-4)
    assert 0 < fit.standard_errors["level_sd"] < fit.model.level_sd / 2
    mode = xj.SPDK().approximation(fit.model, y).mode
    assert fit.model.components(mode)["slope"][0] == pytest.approx(0.022, abs=5e-4)


def test_every_method_checks_that_a_signal_covers_the_series():
    class Regression(xj.SignalModel):
        def signal_form(self):
            return xj.LinearGaussian(0, 1, 1, 1, xj.TimeVarying(np.ones((3, 1, 1))))

        def response(self, signal, t):
            return distrax.Normal(signal[0], 1.0)

    with pytest.raises(ValueError, match="varies over 3 steps, but 5 are needed"):
        xj.particle_filter(KEY, Regression(), np.zeros(5))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("regressors", "names"),
    [
        (pd.Series([0.0, 1, 1], name="law"), ["law"]),
        (pd.DataFrame({"law": [0.0, 1, 1], "price": [1.0, 2, 4]}), ["law", "price"]),
        (pd.DataFrame({"level": [0.0, 1, 1]}), ["coefficient"]),
        (np.ones((3, 2)), ["coefficient[0]", "coefficient[1]"]),
    ],
)
def test_frames_and_plots_name_the_pieces(regressors, names):
    class Positions:
        def draw(self, key, model, y, num_draws):
            return xj.Paths(np.broadcast_to(np.arange(4.0 + len(names)), (1, 3, 4 + len(names))))

    model = StructuralPoisson(slope_sd=0.1, period=3, regressors=regressors)
    paths = xj.smooth(KEY, model, [1, 0, 2], method=Positions())
    frame = paths.to_frame()
    pieces = ["level", "slope", "seasonal"]
    assert list(frame.columns.unique(0)) == [*pieces, "seasonal lag 1", *names]
    assert frame[names[0], "mean"].tolist() == [4, 4, 4] and type(frame) is pd.DataFrame
    assert [ax.get_ylabel() for ax in paths.plot()] == [*pieces, *names]
    assert paths.plot(2).get_ylabel() == "seasonal"
    plt.close("all")


def test_the_manual_finds_the_seat_belt_law_in_ten_lines(data_dir, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "how-to" / "signals.md").read_text("utf-8")
    code, found = page.split("```py\n")[1].split("```")[0], {"xj": xj, "jax": jax}
    monkeypatch.chdir(data_dir)
    exec(code, found)
    effect = found["effect"]
    assert len(code.splitlines()) <= 8  # and two imports
    assert abs(effect["mean"] + 0.278) < 4.5 * effect["sd"] / float(found["paths"].ess) ** 0.5
    ends = effect["mean"] + 1.96 * effect["sd"] * np.array([-1, 1])
    np.testing.assert_allclose(effect[["2.5%", "97.5%"]], ends, atol=0.2 * effect["sd"])
    assert [ax.get_ylabel() for ax in found["axes"]] == ["level", "seasonal", "law"]
    plt.close("all")


def test_residuals_wait_until_slow_waves_are_told_apart():
    t = np.arange(60)
    y = np.random.default_rng(0).poisson(np.exp(2 + np.sin(2 * np.pi * t / 52.18) / 2))
    model = StructuralPoisson(level_sd=0.02, slope_sd=0.0, period=52.18, harmonics=3)
    found = xj.residuals(KEY, model, y, method=xj.SPDK())
    assert np.isnan(found.values[:15]).all() and np.abs(found.values[40:]).max() < 4
    whole = xj.SPDK().approximation(model, y).log_likelihood
    assert found.log_likelihood.sum() == pytest.approx(whole, abs=0.5)
