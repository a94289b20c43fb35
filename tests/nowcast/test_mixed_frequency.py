"""A factor model with lags, a mean and quarterly series, against its joint normal law."""

import jax
import numpy as np
import pytest

import xmcjax as xj
from tests.kalman import dense
from tests.nowcast import oracle
from xmcjax.methods.kalman.factors import method
from xmcjax.methods.kalman.factors.layout import CollapsedLayout, collapsed_layout
from xmcjax.parameters.free import Parameters

pytestmark = pytest.mark.usefixtures("float64")
KEY, T, N = jax.random.key(0), 12, 6
RNG = np.random.default_rng(0)
MODEL = xj.models.DynamicFactor(
    RNG.normal(size=(N, 2)),
    np.array([[0.5, 0.3, 0.2, 0.0], [-0.2, 0.4, 0.1, -0.3]]),
    dense.random_cov(RNG, 2),
    np.array([0.8, -0.5, 0.0, 0.3, 0.9, 0.6]),
    RNG.uniform(0.3, 1, N),
    mean=RNG.normal(size=N),
    quarterly=[1, 4],
)
SINGULAR = MODEL.replace(factor_cov=np.diag([1.0, 0.0]))
# A late start, two long gaps that overlap, a ragged edge, an empty row and a missing quarter.
Y = RNG.normal(size=(T, N))
Y[np.arange(T) % 3 < 2, 1], Y[np.arange(T) % 3 > 0, 4] = np.nan, np.nan
Y[:5, 2], Y[1:7, 0], Y[4:9, 5], Y[-4:, 3], Y[6], Y[8, 1] = [np.nan] * 6


def test_a_gap_takes_one_slot_however_long_it_is():
    y = np.zeros((50, 30))
    y[5:40, :20], y[45:, 20], y[:30, 21] = np.nan, np.nan, np.nan
    assert collapsed_layout(y, 1, ()).sources.shape[1] == 3
    assert isinstance(layout := method.layout_of(MODEL, Y), CollapsedLayout)
    assert layout.sources.shape[1] == 5
    staggered = np.zeros((20, N))
    for i in range(N):
        staggered[i + 1 : -1, i] = np.nan
    assert method.layout_of(MODEL, staggered) is None


@pytest.mark.parametrize("model", [MODEL, SINGULAR], ids=["regular", "singular"])
def test_draws_have_the_joint_law(model):
    mean, cov, log_likelihood = oracle.condition(model, Y)
    filled = xj.impute(KEY, model, Y, num_draws=20_000)
    dense.assert_drawn_from(filled.states, mean, cov)
    np.testing.assert_array_equal(filled.observations[0][~np.isnan(Y)], Y[~np.isnan(Y)])
    np.testing.assert_allclose(xj.Kalman().log_likelihood(KEY, model, Y), log_likelihood)


def test_the_linear_form_is_the_same_model():
    mean, _, log_likelihood = oracle.condition(MODEL, Y)
    found = xj.kalman_smoother(MODEL, Y)
    np.testing.assert_allclose(found.mean, mean, atol=1e-9)
    np.testing.assert_allclose(found.log_likelihood, log_likelihood)


def test_filtered_moments():
    found = xj.kalman_filter(MODEL, Y)
    for t in range(T):
        mean, cov, log_likelihood = oracle.condition(MODEL, Y[: t + 1])
        np.testing.assert_allclose(found.mean[t], mean[t], atol=1e-9)
        np.testing.assert_allclose(found.cov[t], cov[-mean.shape[1] :, -mean.shape[1] :], atol=1e-9)
    np.testing.assert_allclose(found.log_likelihood, log_likelihood)


def test_forecasts():
    mean, cov, _ = oracle.condition(MODEL, np.vstack([Y, np.full((3, N), np.nan)]))
    later = np.arange(mean.size).reshape(mean.shape)[T:, -N:]
    cov = cov[np.ix_(later.ravel(), later.ravel())]
    drawn = xj.forecast(KEY, MODEL, Y, horizon=3, num_draws=5000)
    dense.assert_drawn_from(drawn.observations, mean[T:, -N:], cov)
    exact = xj.kalman_forecast(MODEL, Y, horizon=3)
    np.testing.assert_allclose(exact.observation_mean, mean[T:, -N:], atol=1e-9)
    np.testing.assert_allclose(exact.observation_cov[-1], cov[-N:, -N:], atol=1e-9)


def test_units_do_not_matter():
    units = 10.0 ** np.array([-6, -9, 0, 5, 9, 2])
    model = MODEL.replace(
        loadings=MODEL.loadings * units[:, None] / 1e4,
        factor_cov=MODEL.factor_cov * 1e8,
        idiosyncratic_var=MODEL.idiosyncratic_var * units**2,
        mean=MODEL.mean * units,
    )
    expected = oracle.condition(MODEL, Y)[2] - np.sum(~np.isnan(Y) * np.log(units))
    np.testing.assert_allclose(xj.Kalman().log_likelihood(KEY, model, Y * units), expected)


@pytest.mark.slow
def test_a_series_without_noise_falls_back_on_the_general_filter():
    model = MODEL.replace(idiosyncratic_var=np.r_[1e-15, MODEL.idiosyncratic_var[1:]])
    assert method.layout_of(model, Y) is None
    traced = jax.jit(lambda m: xj.Kalman().log_likelihood(KEY, m, Y))
    for one in (model, MODEL):
        np.testing.assert_allclose(traced(one), oracle.condition(one, Y)[2], rtol=1e-9)


@pytest.mark.slow
def test_gradient():
    layout, rng = method.layout_of(MODEL, Y), np.random.default_rng(1)
    slopes = jax.jit(jax.grad(lambda m: method.log_likelihood(m.factor_form(), layout, Y)))(MODEL)
    for name in MODEL._shapes():
        step = 1e-6 * rng.normal(size=getattr(MODEL, name).shape)
        step = step + step.T if name == "factor_cov" else step
        up, down = (
            oracle.condition(MODEL.replace(**{name: getattr(MODEL, name) + s}), Y)[2]
            for s in (step, -step)
        )
        np.testing.assert_allclose(np.sum(getattr(slopes, name) * step), (up - down) / 2, rtol=1e-5)


def test_the_general_search_can_free_several_lags():
    parameters = Parameters(MODEL, ["factor_transition"])
    moved = parameters.model(MODEL, parameters.start + 0.01).factor_transition
    np.testing.assert_allclose(moved, MODEL.factor_transition + 0.01)


def test_a_mean_without_lags_or_quarterly_series():
    model = MODEL.replace(factor_transition=MODEL.factor_transition[:, :2], quarterly=())
    model = model.replace(representation="lagged_states")
    mean, _, log_likelihood = oracle.condition(model, Y)
    paths = xj.smooth(KEY, model, Y, num_draws=2, method=xj.Kalman(antithetic=True))
    np.testing.assert_allclose(np.mean(paths.states, axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(paths.log_likelihood, log_likelihood)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factor_transition": np.hstack([np.eye(2), np.eye(2)]) * 0.6}, "has a root of modulus"),
        ({"factor_transition": np.zeros((2, 5))}, "factor_transition has shape"),
        ({"mean": np.zeros(2)}, "mean has shape"),
        ({"quarterly": [6]}, "quarterly holds the position 6"),
        ({"quarterly": ["gdp"]}, "no series has that name. Give its position"),
        ({"blocks": [[0, 1]]}, "one list for each factor"),
        ({"representation": "lagged_states"}, "is for one lag and no quarterly series"),
    ],
)
def test_errors_name_the_field(changes, message):
    with pytest.raises(ValueError, match=message):
        xj.smooth(KEY, MODEL.replace(**changes), Y)
