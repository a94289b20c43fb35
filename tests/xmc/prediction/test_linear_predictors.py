"""Linear XMC against the Kalman filter and smoother.

A regression on p covariates of N paths is off by about √(p / N) conditional standard deviations.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import xmcjax as xj
from tests.compiling import assert_compiles_once
from tests.toys import CASES, VARIANCE, Walk

pytestmark = pytest.mark.slow

KEY, PATHS, STEPS = jax.random.key(0), 20_000, 24
MODEL = xj.models.LocalLevel(sigma_x=38.329, sigma_y=122.877)
NILE = xj.datasets.nile()
Y = NILE.to_numpy(float)[:STEPS]


def fit(task="filter", y=None, model=MODEL, method=(), **options):
    steps = None if y is not None else STEPS
    method = xj.XMC(**{"num_paths": PATHS} | dict(method))
    return xj.fit_predictor(KEY, model, steps, task, y=y, method=method, **options)


def assert_near(predictions, mean, variance, terms=10):
    errors = np.abs(np.ravel(predictions) - np.ravel(mean)) / np.sqrt(np.ravel(variance))
    np.testing.assert_array_less(errors, 5 * np.sqrt(terms / PATHS))


def known_up_to(y, last):
    """The exact mean and variance of each x[t] given y up to `last(t)`."""
    series = np.stack([np.where(np.arange(len(y)) <= last(t), y, np.nan) for t in range(len(y))])
    exact = jax.vmap(lambda y: xj.kalman_smoother(MODEL, y))(series)
    return np.diagonal(exact.mean[..., 0]), np.diagonal(exact.cov[..., 0, 0])


def one_at_a_time(predictor, y):
    return jax.lax.scan(predictor.update, predictor.start(), jnp.asarray(y))[1]


@pytest.fixture(scope="module")
def steady():
    return fit(method={"steady_after": STEPS})


def test_a_fit_on_short_paths_filters_a_series_of_any_length(steady):
    exact = xj.kalman_filter(MODEL, NILE)
    assert steady.report.estimator == "Linear" and steady.report.steady_step == STEPS - 1
    assert_near(steady.predict(NILE), exact.mean, exact.cov)
    frame = steady.to_frame(NILE)
    assert frame.index.equals(NILE.index) and list(frame) == ["mean"]


def test_the_real_time_filter_agrees_and_its_state_does_not_grow(steady):
    state, shapes, predictions = steady.start(), set(), []
    for value in NILE:
        state, prediction = steady.update(state, value)
        predictions.append(prediction)
        shapes.add(str(jax.tree.map(np.shape, state)))
    np.testing.assert_allclose(predictions, steady.predict(NILE), rtol=1e-5)
    assert len(shapes) == 1


def test_a_batch_is_its_series_and_other_values_compile_nothing(steady):
    batch = np.stack([Y, Y[::-1], Y + 50])
    each = assert_compiles_once(steady.predict, *batch)
    together = assert_compiles_once(steady.predict, batch, 0.9 * batch)[0]
    np.testing.assert_allclose(together, each, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(steady.predict)(batch), each, rtol=1e-5)
    np.testing.assert_array_equal(steady.predict(Y[:, None]), steady.predict(list(Y)))


def test_gaps_are_left_out_and_others_refused():
    y = np.where((np.arange(STEPS) % 3 == 0) | (np.arange(STEPS) // 5 == 2), np.nan, Y)
    predictor, exact = fit(y=y), xj.kalman_filter(MODEL, y)
    assert_near(predictor.predict(y), exact.mean, exact.cov)
    with pytest.raises(ValueError, match="observed at step 0, which was missing"):
        predictor.predict(Y)
    assert np.isnan(jax.jit(predictor.predict)(Y)).all()
    with pytest.raises(ValueError, match="steady_after"):
        predictor.predict(NILE)


def test_forecasts_of_states_and_observations_reach_past_the_end():
    ahead = np.append(Y, [np.nan] * 2)
    mean, variance = known_up_to(ahead, lambda t: t - 2)
    for target, noise in (("state", 0.0), ("observation", 122.877**2)):
        predictor = fit("forecast", horizon=2, target=target)
        assert_near(predictor.predict(ahead), mean, variance + noise)
    np.testing.assert_allclose(one_at_a_time(predictor, Y), predictor.predict(ahead)[2:], rtol=1e-5)


def test_smoothed_quantiles_are_the_kalman_smoothers():
    levels, exact = (0.1, 0.5, 0.9), xj.kalman_smoother(MODEL, Y)
    predictor = fit("smooth", loss="squared", quantiles=levels)
    assert predictor.columns == ("mean", "10%", "50%", "90%")
    for level, predictions in zip((0.5, *levels), predictor.predict(Y), strict=True):
        quantile = stats.norm.ppf(level, exact.mean.ravel(), np.sqrt(exact.cov.ravel()))
        assert_near(predictions, quantile, exact.cov, terms=3 * STEPS)


@pytest.mark.parametrize("method", [{}, {"window": STEPS}], ids=["summary", "window"])
def test_a_fixed_lag_smoother_in_batch_and_in_real_time(method):
    predictor = fit("smooth", lag=3, method=method)
    batch, online = predictor.predict(Y), one_at_a_time(predictor, Y)
    assert_near(batch, *known_up_to(Y, lambda t: t + 3), terms=STEPS)
    assert np.isnan(online[:3]).all()
    np.testing.assert_allclose(online[3:], batch[:-3], rtol=1e-5)


def test_a_corrupted_value_has_no_effect_once_it_leaves_the_window():
    predictor = fit(method={"window": 6, "steady_tolerance": 0.01})
    assert predictor.report.steady_step == 5 and predictor.report.saving > 0.7
    clean, corrupted = predictor.predict(NILE), predictor.predict(NILE + 900 * (NILE.index == 1920))
    assert np.flatnonzero(clean != corrupted).tolist() == list(range(49, 55))


def test_the_smoothing_window_is_the_nearest_observations():
    predictor = fit("smooth", method={"window": 5, "steady_after": 12})
    reads = np.asarray(jax.jacobian(predictor.predict)(jnp.asarray(Y))) != 0
    for t in range(STEPS):
        nearest = np.sort(np.argsort(np.abs(np.arange(STEPS) - t))[:5])
        np.testing.assert_array_equal(np.flatnonzero(reads[t]), nearest)


def test_a_function_of_the_path_and_chosen_elements():
    exact = xj.kalman_smoother(MODEL, Y)
    total = fit(target=jnp.cumsum).predict(Y)[-1]
    assert_near(total, exact.mean.sum(), STEPS * 122.877**2, terms=4 * STEPS)
    model = xj.models.IntegratedRandomWalk(1.276, 137.741, initial_var=1e4)
    slope, exact = fit(model=model, target=1), xj.kalman_filter(model, Y - 1000)
    assert_near(slope.predict(Y - 1000), exact.mean[:, 1], exact.cov[:, 1, 1], terms=3 * STEPS)


def test_uneven_spacing_as_a_variance_that_varies():
    waits = xj.TimeVarying(np.resize([0.1, 3.0, 1.0, 0.01], (STEPS, 1, 1)))
    model = xj.LinearGaussian(0.0, 1.0, 1.0, waits, 1.0, 1.0)
    y = xj.simulate(KEY, model, STEPS)[1][0]
    exact = xj.kalman_filter(model, y)
    assert_near(fit(model=model).predict(y), exact.mean, exact.cov)


def test_the_mode_of_a_normal_law_is_its_mean():
    model, y, mean, _ = CASES["plain"]
    # The kernel's mode has about fifteen times the variance of a mean.
    assert_near(fit("smooth", y, model, loss="mode").predict(y), mean, VARIANCE, terms=150)


def test_mixed_frequencies():
    model = xj.LinearGaussian([0.0], [[1.0]], [[0.9]], [[0.3]], [[1.0], [1.0]], np.diag([1.0, 0.1]))
    y = np.array(xj.simulate(KEY, model, STEPS)[1][0])
    y[np.arange(STEPS) % 3 != 2, 1] = np.nan
    exact = xj.kalman_filter(model, y)
    assert_near(fit(model=model, y=y).predict(y), exact.mean, exact.cov)


@pytest.mark.parametrize("case", CASES)
def test_known_answers(case):
    model, y, mean, _ = CASES[case]
    predictions = fit("smooth", y, model).predict(y)
    assert_near(predictions, mean, np.full(3, 3 * model.scale**2))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore::xmcjax.ReliabilityWarning")
def test_a_summary_of_mere_noise_does_not_explode_in_the_steady_state(seed):
    """y is uncorrelated with x here, so the best linear filter is the constant 0."""
    model = xj.models.StochasticVolatility(0.0, 0.9, 0.3)
    method = xj.XMC(estimator=xj.estimators.Linear(), num_paths=1000, steady_after=3)
    predictor = xj.fit_predictor(jax.random.key(seed), model, 3, method=method)
    assert np.abs(predictor.predict(xj.simulate(KEY, model, 500)[1][0])).mean() < 1


@pytest.mark.parametrize("seed", range(3))
def test_the_steady_state_of_a_model_that_is_not_markov(seed):
    model, method = (
        xj.models.ARMA(ar=[0.5, 0.3], ma=[0.4]),
        xj.XMC(steady_after=25, num_paths=PATHS),
    )
    options = {"target": "observation", "method": method}
    forecaster = xj.fit_predictor(jax.random.key(seed), model, 300, "forecast", **options)
    y = xj.simulate(KEY, model, 300, 100)[1]
    errors = (forecaster.predict(y) - y)[:, 100:]
    assert abs(np.mean(errors**2) - 1) < 5 * np.sqrt(2 / errors.size)


def test_a_steady_state_that_does_not_last_says_so():
    drifting = xj.LinearGaussian(0.0, 1.0, 1.0, 1.0, 1.0, 1.0, transition_offset=0.5)
    predictor = fit(model=drifting, method={"steady_after": STEPS})
    with pytest.warns(xj.ReliabilityWarning, match="hold only for"):
        predictor.predict(xj.simulate(KEY, drifting, 5000)[1][0])
    jump = xj.TimeVarying(5.0 * (np.arange(STEPS) > 15)[:, None])
    with pytest.warns(xj.ReliabilityWarning) as caught:
        fit(model=drifting.replace(observation_offset=jump), method={"steady_after": 12})
    assert ["changes with time" in str(w.message) for w in caught] == [True, False]


def test_forecasts_past_the_end_of_a_series_that_is_barely_longer_than_the_horizon():
    model, y = xj.models.LocalLevel(1.0, 1.0, initial_var=100.0), [10.0, 12.0, 11.0, 13.0]
    forecasts = fit("forecast", y, model, horizon=3).predict(y + [np.nan] * 3)
    assert_near(forecasts[-3:], xj.kalman_filter(model, y).mean[1:], np.full(3, 4.0))


def test_under_jit_a_gap_or_another_model_spoils_all_that_follows(steady):
    online = one_at_a_time(steady, np.where(np.arange(STEPS) == 5, np.nan, Y))
    assert np.isnan(online).tolist() == [t >= 5 for t in range(STEPS)]
    assert np.isnan(jax.jit(lambda m: steady.predict(Y, model=m))(MODEL.replace(sigma_y=1.0))).all()
    with pytest.raises(ValueError, match="diffuse is True"):
        steady.check_model(MODEL.replace(diffuse=True))


def test_a_constant_target_is_exact():
    assert fit("smooth", [1, 2, 3], Walk(initial_sd=0.0)).predict([1, 2, 3])[0] == 0


def test_chunks_within_a_small_budget_are_as_good_as_one_fit():
    predictor, exact = fit(method={"memory_budget": 4e6}), xj.kalman_filter(MODEL, Y)
    assert not np.allclose(predictor.predict(Y), fit().predict(Y), rtol=1e-5)
    assert_near(predictor.predict(Y), exact.mean, exact.cov)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "nowcast"}, "task must be"),
        ({"lag": 2}, 'lag goes with task="smooth"'),
        ({"task": "forecast", "horizon": STEPS}, "Raise num_steps"),
        ({"loss": "tilted"}, "give quantiles="),
        ({"quantiles": [10, 90]}, "between 0 and 1"),
        ({"target": [1]}, "positions from 0 to 0"),
        ({"target": jnp.mean, "method": {"steady_after": 12}}, "no steady state"),
        ({"target": "level"}, "target must be"),
        ({"method": {"estimator": xj.estimators.MDN()}}, "sampler's densities"),
        ({"method": {"focus": True}}, "option of samplers"),
        ({"method": {"window": 10, "steady_after": 5}, "task": "forecast"}, "Raise steady_after"),
        ({"method": {"window": 2}, "task": "smooth", "lag": 2}, "must exceed the lag"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_other_input_is_refused(steady):
    with pytest.raises(ValueError, match=r"sigma_x is 40, not 38\.329"):
        steady.predict(Y, model=MODEL.replace(sigma_x=40.0))
    with pytest.raises(ValueError, match="of B series"):
        steady.predict(np.ones((2, 5, 3)))
    with pytest.raises(ValueError, match="missing at step 0"):
        steady.update(steady.start(), np.nan)
    with pytest.warns(xj.ReliabilityWarning, match="unit of y"):
        steady.predict(Y / 1e4)


def test_a_smoother_cannot_be_shorter_than_its_steady_state():
    with pytest.raises(ValueError, match="Lower steady_after"):
        fit("smooth", method={"steady_after": STEPS + 1})


def test_a_steady_forecast_ignores_a_gap_that_it_never_reads():
    y = np.append(Y, [Y[0], np.nan])
    forecast = fit("forecast", y=y, method={"steady_after": STEPS}).predict(y)[-1]
    exact = xj.kalman_filter(MODEL, y)
    assert_near(forecast, exact.mean[-1], exact.cov[-1])


def test_an_overflow_in_real_time_is_refused(steady):
    state = steady.start()
    unlike = pytest.warns(xj.ReliabilityWarning, match="outside what the model simulates")
    with unlike, pytest.raises(ValueError, match="overflowed"):
        for value in (3e38, -3e38, 3e38):
            state, _ = steady.update(state, value)


def test_data_unlike_the_simulations_warn_in_a_stream_a_shorter_series_and_a_batch():
    model = xj.models.StochasticVolatility(-9.0, 0.9, 0.3)
    method = xj.XMC(estimator=xj.estimators.Linear(), num_paths=2000)
    predictor = xj.fit_predictor(KEY, model, 40, method=method)
    batch = np.array(xj.simulate(jax.random.key(1), model, 40, 300)[1])

    def stream(y):
        functools.reduce(
            lambda state, value: predictor.update(state, value)[0], y, predictor.start()
        )

    def in_batch(y):
        predictor.predict(np.vstack([batch[:200], y, batch[200:]]))

    for use in (stream, in_batch, lambda y: predictor.predict(y[:20])):
        for y in batch[:20]:
            use(y)
        for factor in (100, 0.01):
            with pytest.warns(xj.ReliabilityWarning, match="unit of y"):
                use(factor * batch[0])
