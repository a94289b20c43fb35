"""Dates and names are matched, checked and handed on."""

import copy
import datetime
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray

import xmcjax as xj
from tests.toys import MEAN, Walk, Y, assert_mean

KEY, B = jax.random.key(0), xj.LinearGaussian(0, 1, 1, 1, 1, 1)
MONTHS = pd.date_range("2021-01-01", periods=5, freq="MS")
INPUT, DATED = pd.Series([9.0, 7, 0, 1, 2], MONTHS), pd.Series([1.0, 3, 5], MONTHS[2:])
GAP_MEAN = np.array([6, 11, 16]) / 7


def means(model, y):
    return xj.kalman_smoother(model, y).mean[:, 0]


def offset(values):
    return B.replace(observation_offset=xj.TimeVarying(values))


class Driven(Walk):
    u: jax.Array = None

    def observation(self, x, t):
        return dist.Normal(x + self.u[t], 1.0)


def by_spdk(model, y):
    return xj.SPDK().approximation(model, y).mode


@pytest.mark.parametrize(
    ("u", "y"),
    [
        (INPUT, DATED),
        (INPUT[::-1], DATED),
        (INPUT.iloc[[3, 0, 4, 2]], DATED),
        (INPUT.to_period(), DATED),
        (INPUT.set_axis(MONTHS.date), DATED.set_axis(DATED.index.strftime("%Y-%m-%d"))),
        (INPUT.set_axis(range(2001, 2006)), DATED.set_axis([2003, 2004, 2005])),
        (xarray.DataArray(INPUT), xarray.DataArray(DATED)),
        (INPUT.set_axis(MONTHS + pd.offsets.MonthEnd()), DATED),
        (INPUT, DATED.tz_localize("UTC")),
        (INPUT, pd.concat({"unit": DATED})),
        (INPUT[2:].set_axis([2, 1, 0]), DATED.reset_index(drop=True)),
        (INPUT[2:], DATED.to_numpy()),
        (INPUT[2:].to_numpy(), DATED),
        (INPUT[2:].reset_index(drop=True), DATED),
    ],
)
def test_inputs_are_matched_by_their_dates(u, y):
    np.testing.assert_allclose(means(offset(u), y), MEAN, rtol=1e-5)


@pytest.mark.slow
def test_so_are_plain_fields_and_regressors_and_those_of_copies():
    model = pickle.loads(pickle.dumps(copy.deepcopy(Driven(u=INPUT[::-1])))).replace(scale=1.0)
    np.testing.assert_allclose(by_spdk(model, DATED), MEAN, rtol=1e-4)
    frame = pd.DataFrame({"u": INPUT.astype("Float64"), "law": INPUT > 1})
    counts = xj.models.StructuralPoisson(level_sd=0.1, initial_var=1.0, regressors=frame)
    plain = counts.replace(regressors=frame[2:].to_numpy(float))
    np.testing.assert_array_equal(by_spdk(counts, DATED), by_spdk(plain, DATED))


def test_an_absent_date_is_named_and_another_frequency_is_left_alone():
    for model in (offset(INPUT.drop(MONTHS[3])), Driven(u=INPUT.drop(MONTHS[2]))):
        with pytest.raises(ValueError, match=r"has no row for 2021-0[34]-01"):
            xj.smooth(KEY, model, DATED, method=xj.SPDK())
    with pytest.raises(ValueError, match="not in ascending order, and y has none"):
        means(offset(INPUT[::-1]), Y)
    daily = pd.Series(np.arange(90.0), pd.date_range("2021-03-01", periods=90))
    np.testing.assert_allclose(by_spdk(Driven(u=daily), DATED), MEAN, rtol=1e-4)


def test_a_forecast_is_on_the_next_dates_and_takes_their_inputs():
    y = pd.Series(Y + INPUT[:3], name="sales")
    forecast = xj.kalman_forecast(offset(INPUT[::-1]), y, horizon=2)
    frame = forecast.observations.to_frame()
    assert frame.index.equals(MONTHS[3:]) and forecast.to_frame().index.equals(MONTHS[3:])
    np.testing.assert_allclose(frame["mean"], MEAN[2] + INPUT[3:], rtol=1e-5)
    np.testing.assert_allclose(frame["sd"] ** 2, 8 / 13 + np.array([2, 3]), rtol=1e-5)


@pytest.mark.parametrize(
    ("index", "following"),
    [
        ([1968, 1969, 1970], [1971, 1972]),
        (["2020Q2", "2020Q3", "2020Q4"], pd.period_range("2021Q1", periods=2, freq="Q")),
        (["2020-11-30", "2020-12-31", "2021-01-31"], pd.to_datetime(["2021-02-28", "2021-03-31"])),
        (["2020-11-15", "2020-12-15", "2021-01-15"], pd.to_datetime(["2021-02-15", "2021-03-15"])),
        (["2021-01-01", "2021-01-06", "2021-01-07"], pd.to_datetime(["2021-01-08", "2021-01-11"])),
        (["2021-01-03", "2021-01-10", "2021-01-17"], pd.to_datetime(["2021-01-24", "2021-01-31"])),
        (range(3), [3, 4]),
    ],
)  # fmt: skip
def test_the_next_dates_follow_the_calendar(index, following):
    frame = xj.kalman_forecast(B, pd.Series(Y, index), horizon=2).to_frame()
    assert list(frame.index) == list(following)


@pytest.mark.parametrize(
    "index",
    [
        [2003, 2002, 2001],
        [2001.5, 2001.25, 2001.0],
        [20210301, 20210201, 20210101],
        ["2021-03-01", "2021-02-01", "2021-01-01"],
        ["2021Q3", "2021Q2", "2021Q1"],
        [datetime.date(2021, month, 1) for month in (3, 2, 1)],
        pd.Index([3, 2, 1], name="week"),
    ],
)
def test_times_that_run_backwards_are_refused(index):
    series = pd.Series(Y, index)
    for y in (series, xarray.DataArray(series)):
        with pytest.raises(ValueError, match=r"sort_index"):
            means(B, y)


def test_row_labels_that_sorting_left_behind_are_no_times():
    for index in ([2, 1, 0], pd.Index([11, 12, 1], name="month"), [202003, 202004, 202101]):
        np.testing.assert_allclose(means(B, pd.Series(Y, index)), MEAN, rtol=1e-5)


def test_markets_and_models_that_know_the_spacing_do_not_warn():
    days = xj.datasets.wti().dropna().index
    hours = pd.DatetimeIndex(
        [day + pd.Timedelta(hours=h) for day in days[:9] for h in (9, 10, 11, 13, 14)]
    )
    month_ends = days.to_series().groupby(days.to_period("M")).last()
    for index in (days, days[3:6], hours, pd.DatetimeIndex(month_ends), pd.to_datetime(days.date)):
        xj.smooth(KEY, xj.models.Kitagawa(), pd.Series(1.0, index), num_draws=1, method=Echo())
    y = pd.Series(Y, pd.to_datetime(["2021-01-01", "2021-02-01", "2021-12-01"]))
    gaps = y.index.to_series().diff().dt.days[1:]
    by_dates, by_position = (B.replace(transition_cov=xj.TimeVarying(g)) for g in (gaps, [31, 303]))
    np.testing.assert_array_equal(means(by_dates, y), means(by_position, y))


class Echo:
    def draw(self, key, model, y, num_draws):
        return xj.Paths(y[None])


@pytest.mark.parametrize(
    "gaps", [np.diff(MONTHS), MONTHS.to_series().diff()[1:], np.diff(MONTHS.date), MONTHS]
)
def test_lengths_of_time_need_a_unit(gaps):
    with pytest.raises(TypeError, match="Divide the gaps by a unit"):
        means(B.replace(transition_cov=xj.TimeVarying(gaps)), Y)


SENSORS = pd.DataFrame({"sharp": [0.0, 1, 2], "rough": [2.0, -1, 0]})
TWO = xj.LinearGaussian(0, 1, 1, 1, np.ones((2, 1)), np.diag([0.1, 4]))


def test_labelled_matrices_are_matched_to_the_columns_and_to_each_other():
    names = list(SENSORS)
    loadings = pd.DataFrame(1.0, names, ["level"])
    cov = pd.DataFrame(np.diag([4, 0.1]), names[::-1], names[::-1])
    for model in (TWO.replace(observation_matrix=loadings), TWO.replace(observation_cov=cov),
                  TWO.replace(observation_matrix=loadings, observation_cov=cov)):  # fmt: skip
        for y in (SENSORS, SENSORS[names[::-1]]):
            assert means(model, y)[-1] == pytest.approx(1.863, abs=1e-3)
        with pytest.raises(ValueError, match=r"has the columns \['a', 'b'\]"):
            means(model, SENSORS.set_axis(["a", "b"], axis=1))


@pytest.mark.slow
def test_fits_match_columns_by_name_after_saving_too(tmp_path):
    swapped, method = SENSORS[["rough", "sharp"]], xj.XMC(num_paths=20_000)
    xj.save(tmp_path / "fit", xj.fit_sampler(KEY, TWO, y=SENSORS, method=method))
    sampler, predictor = (
        xj.load(tmp_path / "fit"),
        xj.fit_predictor(KEY, TWO, y=SENSORS, method=method),
    )
    paths = sampler.sample(KEY, swapped, num_draws=4000)
    assert_mean(paths.states[:, -1], 1.863, 20_000)
    assert xj.reweight(TWO, swapped, paths).ess > 3800
    np.testing.assert_array_equal(predictor.predict(swapped), predictor.predict(SENSORS))
    first = [predictor.update(predictor.start(), y.iloc[0])[1] for y in (swapped, SENSORS)]
    np.testing.assert_array_equal(*first)
    kernels = (xj.mcmc.path_kernel(TWO, y, method=sampler) for y in (swapped, SENSORS))
    np.testing.assert_array_equal(*(kernel(KEY, paths.states[0])[0] for kernel in kernels))
    for use in (lambda y: sampler.sample(KEY, y), predictor.predict):
        with pytest.raises(ValueError, match="Rename them"):
            use(SENSORS.rename(columns={"rough": "other"}))


@pytest.mark.slow
def test_a_fit_keeps_to_the_dates_of_its_inputs():
    model = offset(INPUT)
    sampler = xj.fit_sampler(KEY, model, y=DATED, method=xj.XMC(num_paths=20_000))
    assert_mean(sampler.sample(KEY, DATED, model=model).states[..., 0], MEAN, 20_000)
    with pytest.raises(ValueError, match="holds the model's inputs from 2021-03-01"):
        sampler.sample(KEY, DATED.set_axis(MONTHS[:3]))


def test_masks_are_gaps_wherever_they_are():
    masked = np.ma.masked_equal([[1.0], [-999], [3]], -999)
    for y in (list(masked), list(masked[:, 0])):
        np.testing.assert_allclose(means(B, y), GAP_MEAN, rtol=1e-5)
    for batch in ([masked, masked], np.ma.stack([masked, masked]), [list(masked)]):
        np.testing.assert_allclose(xj.map_series(lambda y: means(B, y), batch)[0], GAP_MEAN, 1e-5)


@pytest.mark.slow
def test_an_input_may_be_missing_where_y_is():
    u, y = [1.0, np.nan, 2.0], [2.0, np.nan, 5.0]
    np.testing.assert_allclose(means(offset(u), y), GAP_MEAN, rtol=1e-5)
    np.testing.assert_allclose(by_spdk(Driven(u=jnp.array(u)), y), GAP_MEAN, rtol=1e-4)
    none, some = (xj.models.StructuralPoisson(level_sd=0.3, exposure=[1, e, 2]) for e in (0, 5))
    np.testing.assert_array_equal(by_spdk(none, y), by_spdk(some, y))


def test_but_not_where_it_is_needed():
    u, y = xj.TimeVarying([1.0, np.nan, 2.0]), [2.0, np.nan, 5.0]
    with pytest.raises(ValueError, match="transition_offset contains NaN"):
        means(B.replace(transition_offset=u), y)
    with pytest.raises(ValueError, match="observation_offset contains NaN"):
        means(B.replace(observation_offset=u), [2.0, 3.0, np.nan])
    with pytest.raises(ValueError, match="observation_offset contains NaN"):
        xj.kalman_forecast(offset([1.0, np.nan, 2.0, np.nan]), y, horizon=1)


def test_a_forecast_takes_no_input_from_beyond_a_skip():
    u = pd.Series(0.0, pd.PeriodIndex([f"2021-{m:02}" for m in (3, 4, 5, 9, 10)], freq="M"))
    with pytest.raises(ValueError, match="varies over 3 steps, but 5 are needed"):
        xj.kalman_forecast(offset(u), DATED, horizon=2)


def test_a_linear_form_cannot_hide_a_dated_input():
    class Hidden(xj.LinearModel):
        def linear_form(self):
            return offset(INPUT)

    with pytest.raises(ValueError, match="Make that input a field"):
        means(Hidden(), DATED)
    np.testing.assert_allclose(means(Hidden(), Y + INPUT[:3]), MEAN, rtol=1e-5)


@pytest.mark.slow
def test_estimates_a_bootstrap_and_a_factor_keep_to_the_labels():
    def score(model, y):
        return pytest.approx(float(xj.Kalman().log_likelihood(None, model, y)), abs=1e-3)

    model, seen = offset(INPUT[::-1]), []
    fit = xj.estimate(KEY, model, DATED, free=["transition_cov"])
    assert fit.log_likelihood == score(fit.model.replace(observation_offset=None), Y)
    site = numpyro.handlers.trace(xj.mcmc.factor).get_trace("y", model, DATED, method=xj.Kalman())
    assert float(site["y"]["fn"].log_factor.sum()) == score(B, Y)
    options = {"num_samples": 2, "predict": lambda key, model: np.zeros(3)}
    xj.bootstrap(KEY, model, DATED, estimate=lambda key, y: seen.append(y) or model, **options)
    assert seen[0].index.equals(DATED.index)
    y = pd.DataFrame(np.asarray(xj.simulate(KEY, TWO, 100)[1][0]), columns=["a", "b"])
    model = TWO.replace(observation_cov=pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"]))
    fit = xj.estimate(KEY, model, y[["b", "a"]], free={"observation_cov": "diagonal"})
    assert fit.log_likelihood == score(fit.model, y[["b", "a"]])
    assert fit.log_likelihood == score(fit.model, y)
