"""Structural models against statsmodels, and against least squares where statsmodels fails."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.linalg
import statsmodels.api as sm
from statsmodels.tsa.statespace.initialization import Initialization

import xmcjax as xj
from xmcjax.core.checks import check_model
from xmcjax.models import Structural, StructuralPoisson
from xmcjax.xmc.pipeline.identity import Identity

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
DATES = pd.date_range("2020-01-01", periods=60)
Y = pd.Series(RNG.normal(size=60).cumsum(), DATES).mask(np.isin(np.arange(60), [25, 40, 41]))
PRICE = pd.Series(RNG.normal(size=60), DATES, name="price")
FIELDS = {
    "level_sd": 0.3,
    "slope_sd": 0.1,
    "period": [3, 7.3],
    "harmonics": [None, 2],
    "seasonal_sd": [0.2, 0.05],
    "cycle_sd": 0.4,
    "cycle_period": 17.0,
    "cycle_damping": 0.8,
    "regressors": PRICE,
}
FULL = Structural(noise_sd=0.5, **FIELDS)


def peer_of_full(damping):
    peer = sm.tsa.UnobservedComponents(
        Y.to_numpy(),
        "lltrend",
        seasonal=3,
        freq_seasonal=[{"period": 7.3, "harmonics": 2}],
        cycle=True,
        stochastic_cycle=True,
        damped_cycle=damping is not None,
        exog=PRICE.to_numpy(),
        mle_regression=False,
        use_exact_diffuse=True,
    )
    cycle = [2 * np.pi / 17]
    if damping is not None:  # statsmodels would start even this cycle diffuse
        start = Initialization(11)
        for part, kind in (((0, 8), "diffuse"), ((8, 10), "stationary"), ((10, 11), "diffuse")):
            start.set(part, kind)
        peer.ssm.initialization, cycle = start, [*cycle, damping]
    return peer.smooth([*np.square([0.5, 0.3, 0.1, 0.2, 0.05, 0.4]), *cycle])


@pytest.mark.parametrize("damping", [0.8, None])
def test_the_likelihood_and_the_components_are_those_of_statsmodels(damping):
    peer, model = peer_of_full(damping), FULL.replace(cycle_damping=damping)
    smoothed = xj.kalman_smoother(model, Y)
    assert smoothed.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    frame, parts = smoothed.to_frame(), model.components(smoothed.mean)
    positions = {"level": [0], "slope": [1], "seasonal 3": [2], "seasonal 7.3": [4, 6]}
    for name, own in (positions | {"cycle": [8], "price": [10]}).items():
        mean = peer.smoothed_state[own].sum(axis=0)
        variance = peer.smoothed_state_cov[np.ix_(own, own)].sum(axis=(0, 1))
        np.testing.assert_allclose(frame[name, "mean"], mean, atol=1e-6, err_msg=name)
        # statsmodels' variances lose digits while its start is diffuse.
        late = slice(peer.nobs_diffuse, None)
        np.testing.assert_allclose(frame[name, "sd"][late] ** 2, variance[late], 1e-5, err_msg=name)
        np.testing.assert_allclose(
            np.ravel(parts.get(name, parts["coefficients"])), mean, atol=1e-6
        )
    if damping:
        assert [ax.get_ylabel() for ax in smoothed.plot()] == [*positions, "cycle", "price"]
        plt.close("all")


def test_the_verbs_choose_kalman_and_agree_with_statsmodels():
    peer = peer_of_full(0.8)
    found = xj.residuals(KEY, FULL, Y)
    exact = np.where(Y.isna(), np.nan, peer.standardized_forecasts_error[0])
    exact[: peer.nobs_diffuse] = np.nan
    np.testing.assert_allclose(found.values, exact, atol=1e-6)
    later = xj.forecast(KEY, FULL, Y, horizon=3, inputs={"regressors": 1.0}, num_draws=4000)
    expected = peer.get_forecast(3, exog=np.ones((3, 1)))
    errors = (later.to_frame()["mean"] - expected.predicted_mean) / expected.se_mean
    assert np.abs(errors).max() < 4.5 / 4000**0.5
    assert found.method == later.method == "Kalman"


def test_another_response_has_the_same_components(float64):
    class Normal(xj.StructuralModel):
        def response(self, signal, t):
            return dist.Normal(signal[0], 0.5)

    peer, model = peer_of_full(0.8), Normal(**FIELDS)
    found = xj.SPDK().approximation(model, Y)
    assert found.log_likelihood == pytest.approx(peer.llf, abs=1e-6)
    waves = model.components(found.mode)["seasonal 7.3"]
    np.testing.assert_allclose(waves, peer.freq_seasonal[0]["smoothed"], atol=1e-6)


def test_a_subclass_with_another_response_is_not_taken_for_linear():
    class Robust(Structural):
        def response(self, signal, t):
            return dist.StudentT(4.0, signal[0], self.noise_sd)

    with pytest.raises(xj.UnsupportedModelError, match="Robust replaces `response`"):
        xj.kalman_filter(Robust(noise_sd=1.0), Y)


def test_a_yearly_wave_in_daily_data_keeps_its_digits_in_float32():
    """For months y cannot tell the waves from the trend, which defeats statsmodels' exact start."""
    t = np.arange(500)
    y = np.float32(np.sin(2 * np.pi * t / 365.25) + np.random.default_rng(1).normal(0, 0.3, 500))
    angles = 2 * np.pi * np.outer(t, np.arange(1, 5)) / 365.25
    design = np.column_stack([np.ones(500), t, np.cos(angles), np.sin(angles)])
    cov = 0.02**2 * np.minimum.outer(t, t) + 0.3**2 * np.eye(500)
    exact = sm.GLS(y.astype(float), design, cov).fit()
    log_dets = np.linalg.slogdet(cov)[1] - np.linalg.slogdet(exact.normalized_cov_params)[1]
    waves = design[:, 2:]

    model = Structural(noise_sd=0.3, level_sd=0.02, slope_sd=0.0, period=365.25, harmonics=4)
    found = xj.kalman_smoother(model, y)
    assert found.mean.dtype == np.float32
    expected = -(500 * np.log(2 * np.pi) + log_dets + exact.ssr) / 2
    assert found.log_likelihood == pytest.approx(expected, abs=2e-3)
    np.testing.assert_allclose(found.mean[:, 2], waves @ exact.params[2:], atol=1e-3)
    variances = np.sum(waves @ exact.normalized_cov_params[2:, 2:] * waves, axis=1)
    np.testing.assert_allclose(found.cov[:, 2, 2], variances, rtol=5e-3)


def test_a_filters_plot_starts_once_its_band_is_of_use():
    sd = np.concatenate([[np.inf, 1e6, 1e3], np.ones(6), [100.0], np.ones(5)])
    laws = xj.kalman_filter(xj.models.LocalLevel(1.0, 1.0), np.zeros(15))
    ax = laws.replace(cov=sd[:, None, None] ** 2).plot()
    assert np.flatnonzero(np.isnan(ax.lines[0].get_ydata())).tolist() == [0, 1, 2]
    plt.close("all")


@pytest.mark.parametrize(
    ("period", "harmonics", "frequencies"),
    [
        (4, 2, [1 / 4, 1 / 2]),
        ([12, 4], [4, 1], [1 / 12, 2 / 12, 4 / 12, 1 / 4]),
        ([6, 2], [3, None], [1 / 6, 2 / 6, 1 / 2]),
    ],
)
def test_each_frequency_is_in_the_state_once(period, harmonics, frequencies):
    form = StructuralPoisson(level_sd=None, period=period, harmonics=harmonics).signal_form()
    found = np.abs(np.angle(scipy.linalg.eigvals(form.transition_matrix))) / (2 * np.pi)
    expected = frequencies + [f for f in frequencies if f < 1 / 2]
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-9)


def test_the_estimate_of_a_cycle_is_a_maximum_of_statsmodels_likelihood():
    y = 100 * np.log(sm.datasets.macrodata.load_pandas().data["realgdp"].to_numpy())
    start = Structural(noise_sd=0.5, slope_sd=0.1, cycle_sd=0.5, cycle_period=20, cycle_damping=0.8)
    free = ["noise_sd", "slope_sd", "cycle_sd", "cycle_period", "cycle_damping"]
    with pytest.warns(xj.ReliabilityWarning, match="noise_sd is on the boundary"):
        fit = xj.estimate(KEY, start, y, free=free)
    cycle = dict.fromkeys(("cycle", "stochastic_cycle", "damped_cycle", "use_exact_diffuse"), True)
    peer = sm.tsa.UnobservedComponents(y, "smooth trend", **cycle)
    peer.ssm.initialization = Initialization(4)
    peer.ssm.initialization.set((0, 2), "diffuse")
    peer.ssm.initialization.set((2, 4), "stationary")
    *sds, period, damping = (getattr(fit.model, name) for name in free)
    found = [*np.square(sds), 2 * np.pi / period, damping]
    assert fit.method == "Kalman" and fit.converged and fit.num_parameters == 5 + 2
    assert fit.log_likelihood == pytest.approx(peer.loglike(found), abs=1e-5)
    best = peer.fit([0.25, 0.01, 0.25, 2 * np.pi / 20, 0.8], disp=False, maxiter=500)
    assert fit.log_likelihood > best.llf - 1e-5


def test_a_fit_from_before_the_cycle_and_the_harmonics_accepts_its_model():
    values = {"level_sd": 0.1, "initial_var": 1.0, "exposure": 1.0}
    values |= dict.fromkeys(("seasonal_sd", "coefficient_sd", "initial_mean"), 0.0)
    arrays = {name: np.float32([value]) for name, value in values.items()}
    saved = Identity("StructuralPoisson", (("period", 4),), arrays, (), "", 1)
    model = StructuralPoisson(level_sd=0.1, period=4, initial_var=1.0)
    saved.check(model)
    for fields in ({"harmonics": [2]}, {"cycle_sd": 0.1, "cycle_period": 9.0}):
        with pytest.raises(ValueError, match="Fit it again"):
            saved.check(model.replace(**fields))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"period": 52.18}, "Set harmonics"),
        ({"period": "year"}, "period must be a number of steps"),
        ({"harmonics": 2}, "harmonics needs one period for each"),
        ({"period": [7, 30], "harmonics": [2]}, "harmonics needs one period for each"),
        ({"period": 7.5, "harmonics": 4}, "harmonics must be at most 3"),
        ({"period": 7, "harmonics": 0}, "harmonics must be at least 1"),
        ({"period": 7, "harmonics": 1.5}, "harmonics must be a whole number"),
        ({"period": [4, 12]}, "period 12 whose pattern another can take"),
        ({"period": [7, 7], "harmonics": [1, 2]}, "period 7 whose pattern another can take"),
        ({"period": [3, 4], "seasonal_sd": [1, 2, 3]}, "seasonal_sd must be one number, or 2"),
        ({"cycle_damping": 0.9}, "also needs cycle_sd and cycle_period"),
        ({"cycle_sd": 1, "cycle_period": 2}, "cycle_period must be above 2"),
        ({"cycle_sd": 1, "cycle_period": 9, "cycle_damping": 1}, "above 0 and below 1"),
        ({"noise_sd": [1, 2]}, "noise_sd must be one number"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check_model(Structural(**{"noise_sd": 1.0} | fields), 3)


def test_a_diffuse_model_is_told_how_to_become_proper():
    with pytest.raises(xj.UnsupportedModelError, match=r"Structural has a diffuse.*initial_var"):
        xj.simulate(KEY, Structural(noise_sd=1.0), 3)
