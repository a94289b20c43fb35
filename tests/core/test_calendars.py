"""A skipped period is a missing value, and later dates follow the series' own calendar."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import xmcjax as xj
from xmcjax.core.series import check_inputs
from xmcjax.core.values.times import following

KEY, LEVEL = jax.random.key(0), xj.LinearGaussian(0, 1, 1, 1, 1, 1)
DAYS = pd.date_range("2023-01-01", periods=400)
HOURS = pd.date_range("2023-03-01", periods=24 * 40, freq="h")


def dates(frequency, start="2019-11-01", size=40, **options):
    return pd.date_range(start, periods=size, freq=frequency, **options)


def on_days(*numbers):
    days = dates("D", "2022-06-01", 1200)
    return days[days.day.isin(numbers) | (days.is_month_end & (days.day < max(numbers)))]


def weeks(spelling, start="2020-06-01"):
    return pd.Index(dates("7D", start).strftime(spelling))


EVERY_PERIOD = {
    "days": DAYS,
    "days in a time zone": dates("D", "2023-03-01 16:00", tz="Europe/Berlin"),
    "every other day": dates("2D"),
    "weeks": dates("W-SAT"),
    "fortnights": dates("14D"),
    "four weeks": dates("28D"),
    "Mondays and Thursdays": DAYS[DAYS.day_of_week.isin([0, 3])],
    "twice a month": on_days(1, 15),
    "the 15th and the last": on_days(15, 31),
    "ten-day periods": on_days(1, 11, 21),
    "the 30th": on_days(30),
    "month ends": dates("ME"),
    "last business days": dates("BME"),
    "first business days": dates("BMS"),
    "third Fridays": dates("WOM-3FRI"),
    "quarter ends": dates("QE"),
    "fiscal years": dates("YE-MAR"),
    "hours": HOURS,
    "hours across daylight saving": dates("h", "2023-10-28", 60, tz="Europe/Berlin"),
    "daytime hours": HOURS[(HOURS.hour > 7) & (HOURS.hour < 18)],
    "durations": pd.to_timedelta(5 * np.arange(40), "min"),
    "monthly periods": pd.period_range("2020-01", periods=40, freq="M"),
    "every third monthly period": pd.period_range("2020-01", periods=120, freq="M")[::3],
    "years": pd.Index(1950 + np.arange(40)),
    "week numbers": pd.Index(np.arange(1, 41), name="week"),
    "every other day number": pd.Index(np.arange(0, 80, 2), name="day"),
    "year and week": weeks("%G%V").astype(int),
    "MMWR weeks": pd.Index([*range(201425, 201454), *range(201501, 201512)], name="MMWR week"),
    "ISO weeks": weeks("%G-W%V"),
    "year and month": pd.Index(dates("MS").strftime("%Y%m").astype(int)),
    "year and quarter": pd.Index([10 * y + q for y in range(2014, 2024) for q in (1, 2, 3, 4)]),
    "levels": pd.MultiIndex.from_product(
        [range(2020, 2024), range(1, 13)], names=["year", "month"]
    ),
    "a unit": pd.MultiIndex.from_product([["north"], dates("MS")], names=["unit", None]),
}
OPEN_DAYS = {
    "Monday to Friday": DAYS[DAYS.day_of_week < 5],
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "Monday to Saturday": DAYS[DAYS.day_of_week < 6],
    "weekdays as periods": DAYS[DAYS.day_of_week < 5].to_period("D"),
    "weekday numbers": pd.Index(np.flatnonzero(DAYS.day_of_week < 5), name="day"),
    "trading hours": HOURS[HOURS.hour.isin([9, 10, 11, 13, 14]) & (HOURS.day_of_week < 5)],
    "weekday hours": HOURS[HOURS.day_of_week < 5],
}


def rows(index, kept):
    """As from a file, without a `freq`."""
    index = index[kept]
    return type(index)(index, freq=None) if index.dtype.kind in "Mm" else index


def read(index, model=LEVEL):
    return check_inputs(model, pd.Series(1.0, index))[1:]


@pytest.mark.parametrize("index", (EVERY_PERIOD | OPEN_DAYS).values(), ids=EVERY_PERIOD | OPEN_DAYS)
def test_the_next_dates_are_those_of_the_calendar(index):
    times = index.droplevel("unit") if "unit" in index.names else index
    for end in range(len(index) - 15, len(index) - 5):
        assert list(following(rows(index, slice(end)), 5)) == list(times[end : end + 5])


@pytest.mark.parametrize("index", EVERY_PERIOD.values(), ids=EVERY_PERIOD)
def test_skipped_periods_become_missing_values(index):
    skipped = np.isin(np.arange(len(index)), [1, 11, 12, 13, 28, 29, len(index) - 2])
    values, labels = read(rows(index, ~skipped))
    assert list(labels.index) == list(index) and labels.index.names == index.names
    np.testing.assert_array_equal(np.isnan(values).ravel(), skipped)


@pytest.mark.parametrize(
    ("index", "after"),
    [
        ([202050, 202051, 202052], [202053, 202101]),
        ([202150, 202151, 202152], [202201, 202202]),
        ([20232, 20233, 20234], [20241, 20242]),
        ([202003, 202004, 202101], [202102, 202103]),
        (["Q3 2023", "Q4 2023"], pd.period_range("2024Q1", periods=2, freq="Q")),
        (pd.to_datetime(["2022-12-30", "2023-01-30", "2023-02-28"]), on_days(30)[9:11]),
        (pd.to_datetime(["2022-06-01", "2022-06-15", "2022-07-01"]), on_days(1, 15)[3:5]),
        (OPEN_DAYS["Sunday to Thursday"][:10], OPEN_DAYS["Sunday to Thursday"][10:12]),
        (OPEN_DAYS["trading hours"][:15], OPEN_DAYS["trading hours"][15:17]),
    ],
)
def test_a_short_series_shows_its_calendar_too(index, after):
    assert list(following(pd.Index(index), 2)) == list(after)


def test_rounded_fractions_of_a_year_are_regular():
    times = pd.Index((1990 + np.arange(30) / 12).round(3), name="time")
    np.testing.assert_allclose(read(times.delete([4, 5]))[1].index, times, atol=1e-3)


def test_holidays_are_no_steps_but_a_month_without_rows_is_missing():
    days, hours = OPEN_DAYS["Monday to Friday"], OPEN_DAYS["trading hours"]
    for index in (days.delete([10, 50, 51, 52]), hours.delete(range(13, 20))):
        assert read(index)[1].index.equals(index)
    assert read(days.delete(range(40, 62)))[1].index.equals(days)
    assert read(hours.delete(11))[1].index.equals(hours)


def test_times_with_no_calendar_warn_and_are_not_continued():
    uneven = DAYS[[0, 3, 11, 13, 21, 45, 50]]
    with pytest.warns(xj.ReliabilityWarning, match="no regular calendar"):
        assert read(uneven)[1].index.equals(uneven)
    assert following(uneven, 3) is None
    with pytest.raises(ValueError, match=r"has 2023-01-02 .* twice"):
        read(DAYS[[0, 1, 1, 2]])


MONTHS = dates("MS", size=8)
FULL = pd.Series([1.0, 2, 4, np.nan, np.nan, 9, 7, 8], MONTHS)
SHORT, INPUT = FULL.dropna(), pd.Series([0.5, -1, 2, 1, 0, 1.5, -2, 1], MONTHS)


def smoothed(model, y):
    return xj.kalman_smoother(model, y).mean


@pytest.mark.slow
def test_every_verb_sees_the_skipped_periods():
    np.testing.assert_array_equal(smoothed(LEVEL, SHORT), smoothed(LEVEL, FULL))
    for verb in (xj.impute, xj.residuals):
        found, expected = (verb(KEY, LEVEL, y).to_frame() for y in (SHORT, FULL))
        pd.testing.assert_frame_equal(found, expected, check_freq=False)
    exact = float(xj.Kalman().log_likelihood(None, LEVEL, FULL))
    site = numpyro.handlers.trace(xj.mcmc.factor).get_trace("y", LEVEL, SHORT, method=xj.Kalman())
    assert float(site["y"]["fn"].log_factor.sum()) == pytest.approx(exact, rel=1e-5)
    batch = xj.map_series(lambda y: xj.kalman_filter(LEVEL, y).log_likelihood, [SHORT, FULL])
    np.testing.assert_allclose(batch, exact, rtol=1e-5)


@pytest.mark.parametrize("given", [INPUT, INPUT[SHORT.index], INPUT[SHORT.index].to_numpy()])
def test_an_input_of_the_observation_may_skip_them_too(given):
    model, whole = (LEVEL.replace(observation_offset=xj.TimeVarying(u)) for u in (given, INPUT))
    np.testing.assert_allclose(smoothed(model, SHORT), smoothed(whole, FULL), rtol=1e-6)
    if len(given) < len(INPUT):
        with pytest.raises(ValueError, match=r"y skips 2020-02-01.* needs a row"):
            xj.impute(KEY, model, SHORT)


def test_a_model_of_ones_own_shows_which_law_reads_its_input():
    class Seen(xj.models.Kitagawa):
        u: jax.Array = None

        def observation(self, x, t):
            return dist.Normal(x + self.u[t], 1.0)

    class Pushed(xj.models.Kitagawa):
        u: jax.Array = None

        def transition(self, x, t):
            return dist.Normal(x + self.u[t], 1.0)

    model, values, _ = check_inputs(Seen(u=INPUT[SHORT.index]), SHORT)
    np.testing.assert_array_equal(values - model.u, FULL - INPUT)
    np.testing.assert_array_equal(check_inputs(Pushed(u=INPUT), SHORT)[1], FULL)
    with pytest.raises(ValueError, match=r"Pushed\.u needs a row for it too"):
        check_inputs(Pushed(u=INPUT[SHORT.index]), SHORT)


@pytest.mark.parametrize("num_later", [0, 3, 9])
def test_a_model_that_is_told_the_lengths_of_the_steps_keeps_one_for_each_row(num_later):
    model = LEVEL.replace(transition_cov=xj.TimeVarying([1.0, 1, 3, 1, 1] + [1] * num_later))
    expected = smoothed(LEVEL, FULL)[FULL.notna().to_numpy()]
    np.testing.assert_allclose(smoothed(model, SHORT), expected, rtol=1e-5)


def test_a_number_that_plainly_marks_a_gap_is_refused():
    with pytest.raises(ValueError, match=r"y is -999\.99 at step 3 .* Replace it with NaN"):
        check_inputs(LEVEL, FULL.fillna(-999.99))
    check_inputs(LEVEL, [-1200.0, -999, 300])
