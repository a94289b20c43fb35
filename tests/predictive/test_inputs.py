"""The future values of inputs fall on the right steps, and give a forecast its dates."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import xmcjax as xj
from xmcjax.core.series import check_inputs
from xmcjax.tasks.inputs import forecast_dates, with_future

KEY = jax.random.key(0)
WEEKS = pd.date_range("2024-01-07", periods=8, freq="W")
Y, ONES = pd.Series(100.0, WEEKS[:4]), pd.Series(1.0, WEEKS[:4])
DAYS = pd.date_range("2024-01-01", periods=70)


def growth(contact):
    return xj.LinearGaussian(100, 1e-6, xj.TimeVarying(contact), 1e-6, 1, 1)


def shifted(offset):
    return xj.LinearGaussian(0, 1e-6, 1, 1e-6, 1, 1e-6, observation_offset=xj.TimeVarying(offset))


class Growth(xj.StateSpaceModel):
    contact: jax.Array

    def initial(self):
        return dist.Normal(100.0, 0.01)

    def transition(self, x, t):
        return dist.Normal(self.contact[t] * x, 0.01)

    def observation(self, x, t):
        return dist.Normal(x, 1.0)


class LinearGrowth(xj.LinearModel):
    contact: jax.Array

    def linear_form(self):
        return growth(self.contact)


class OnArrival(Growth):
    def transition(self, x, t):
        return dist.Normal(self.contact[t + 1] * x, 0.01)


def continued(model, future, y=Y, horizon=3):
    """The input `contact` that the forecast uses."""
    labels, inputs = check_inputs(model, y)[2], {"contact": future}
    dates = forecast_dates(model, labels, inputs, horizon)
    longer = with_future(model, y, labels, inputs, dates, num_steps=len(y), horizon=horizon)
    return np.asarray(getattr(longer.contact, "values", longer.contact)).tolist()


def means(model, y, horizon, states=False, **inputs):
    found = xj.forecast(KEY, model, y, horizon=horizon, num_draws=2, inputs=inputs)
    return found.to_frame(states=states)["mean"].round(1)


def test_a_scenario_starts_with_the_first_move():
    assert means(growth(ONES), Y, 3, True, transition_matrix=0.5).tolist() == [50, 25, 12.5]


@pytest.mark.parametrize(
    "model",
    [Growth(ONES), Growth(np.ones(3)), Growth(xj.TimeVarying(np.ones(4))), LinearGrowth(ONES)],
)
@pytest.mark.parametrize(
    "future",
    [
        [2, 3, 4],
        [1, 1, 1, 2, 3, 4, 5],
        pd.Series([2.0, 3, 4], WEEKS[3:6]),
        pd.Series([1.0, 1, 1, 2, 3, 4, 5, 6], WEEKS)[::-1],
    ],
)
def test_each_form_of_a_scenario_gives_the_same_moves(model, future):
    assert continued(model, future)[:6] == [1, 1, 1, 2, 3, 4]


def test_the_rows_that_y_has_used_are_kept():
    assert continued(OnArrival(ONES), [2, 3, 4]) == [1, 1, 1, 1, 2, 3, 4]
    later = pd.Series([2.0, 3, 4], WEEKS[4:7])
    assert continued(Growth(ONES), later) == [1, 1, 1, 1, 2, 3, 4]
    with pytest.raises(ValueError, match=r"no row for step 3 .* the first move"):
        continued(Growth(ONES[:3]), later)


def test_a_whole_column_does_not_restart_at_its_first_row():
    column = pd.Series(np.arange(9.0))
    model, y = shifted(column[:5]), column[:5]
    for whole, series in ((column, y), (column.to_numpy(), y), (column, y.to_numpy())):
        assert means(model, series, 3, observation_offset=whole).tolist() == [5, 6, 7]
    with pytest.raises(ValueError, match="9 rows, which is too many"):
        means(model, y, 3, observation_offset=column.to_numpy() + 1)


def test_a_series_that_skips_a_period_is_forecast_from_its_end():
    column = pd.Series(np.arange(8.0), WEEKS).drop(WEEKS[2])
    y = column[:4]
    for found in (
        means(shifted(column), y, 3),
        means(shifted(y.to_numpy()), y, 3, observation_offset=[5, 6, 7]),
    ):
        assert found.to_dict() == column[4:].to_dict()


@pytest.mark.filterwarnings("ignore:The times of y follow no regular calendar")
def test_uneven_dates_go_on_as_the_input_does_or_else_as_step_numbers():
    column = pd.Series(np.arange(9.0), DAYS[[0, 3, 11, 19, 30, 39, 52, 60, 61]])
    y, later = column[:6], column[6:]
    assert means(shifted(column), y, 3).to_dict() == later.to_dict()
    assert means(shifted(y), y, 3, observation_offset=later).to_dict() == later.to_dict()
    assert xj.kalman_forecast(shifted(column), y, horizon=3).to_frame().index.equals(later.index)
    assert means(shifted(y), y, 3, observation_offset=0).index.tolist() == [6, 7, 8]


def test_the_lengths_of_uneven_steps_go_on_under_their_end_dates():
    dates = DAYS[[0, 3, 11, 19, 30, 39, 52, 60, 61]]
    lengths = dates.to_series().diff().dt.days[1:]
    model = xj.LinearGaussian(0, 1, 1, xj.TimeVarying(lengths), 1, 1e-6)
    frame = xj.kalman_forecast(model, pd.Series(0.0, dates[:6]), horizon=3).to_frame()
    assert frame.index.equals(dates[6:])
    np.testing.assert_allclose(frame["sd"] ** 2, [13, 21, 22], rtol=1e-4)


def test_an_input_tells_a_market_its_holidays_but_not_its_weekends():
    column = pd.Series(np.arange(70.0), DAYS).drop(DAYS[21])
    y = column[column.index.day_of_week < 5][:15]
    assert means(shifted(column), y, 3).to_dict() == column[DAYS[22:25]].to_dict()
