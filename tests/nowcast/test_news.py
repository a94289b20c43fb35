"""`xj.news`, against dense conditioning."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from tests.kalman import dense
from tests.nowcast import oracle
from tests.nowcast.test_mixed_frequency import MODEL, Y
from xmcjax.core.values.labels import Labels
from xmcjax.tasks.news.vintages import align_vintages, find_step

MONTHS = pd.date_range("2016-01", periods=12, freq="MS")
NAMES = ["sales", "gdp", "jobs", "prices", "wages", "orders"]
AFTER = pd.DataFrame(Y, MONTHS, NAMES)
BEFORE = AFTER.iloc[:-1].copy()
BEFORE.iloc[-1, 0], BEFORE.iloc[5, 1], BEFORE.iloc[-2, 3] = np.nan, 0.5, -1.0


def assert_news(found, expect, old, new, cell):
    """`expect(y)` gives the mean of every value of y; a weight is the effect of adding 1."""
    had, has = ~np.isnan(old), ~np.isnan(new)
    revised, rows = np.where(had, new, np.nan), []
    for place in map(tuple, np.argwhere((had | has) & (old != new))):
        if not had[place]:
            kind, y, pair = "release", new, (expect(revised)[place], new[place])
        elif has[place]:
            kind, y, pair = "revision", revised, (old[place], new[place])
        else:
            kind, y = "withdrawal", old
            pair = old[place], expect(np.where(has, old, np.nan))[place]
        moved = y.copy()
        moved[place] += 1
        rows.append((kind, *pair, expect(moved)[cell] - expect(y)[cell]))
    table, expected = found.table, pd.DataFrame(rows)
    assert table["kind"].tolist() == expected[0].tolist() and table["kind"].nunique() == 3
    np.testing.assert_allclose(
        table[["forecast", "actual", "weight"]], expected[[1, 2, 3]], atol=1e-8
    )
    np.testing.assert_allclose([found.before, found.after], [expect(y)[cell] for y in (old, new)])
    np.testing.assert_allclose(table["impact"].sum(), found.after - found.before, atol=1e-10)


@pytest.fixture(scope="module")
def news():
    return xj.news(MODEL, BEFORE.iloc[:, ::-1], AFTER, target="gdp", date="2017Q1")


def test_a_factor_model_after_its_data(news):
    old, new = (y.reindex(pd.date_range("2016-01", "2017-03", freq="MS")) for y in (BEFORE, AFTER))
    assert (news.target, news.date) == ("gdp", pd.Timestamp("2017-03-01"))
    assert news.table.index[0] == (pd.Timestamp("2016-06-01"), "gdp")
    assert_news(
        news, lambda y: oracle.condition(MODEL, y)[0][:, -6:], old.values, new.values, (14, 1)
    )


def test_an_element_of_the_state():
    found = xj.news(MODEL, BEFORE, AFTER, target="x0")
    np.testing.assert_allclose(found.after, oracle.condition(MODEL, Y)[0][-1, 0])
    np.testing.assert_allclose(found.table["impact"].sum(), found.after - found.before)


@pytest.mark.parametrize(
    ("cls", "options"),
    [(xj.LinearGaussian, {"diffuse": [0]}), (xj.FlexibleLinear, {"lags": 1})],
    ids=["diffuse", "feedback"],
)
def test_any_linear_model_with_correlated_noise(cls, options):
    rng = np.random.default_rng(0)
    model, new = dense.random_model(rng, cls, 7, 2, 3, **options), rng.normal(size=(7, 3))
    old = new.copy()
    old[5:], old[4, 1], old[1, 0], new[3, 2], new[6, :2] = np.nan, np.nan, 0.3, np.nan, np.nan

    def expect(y):
        return dense.condition(model, y, 2, of_observations=True).mean

    assert_news(xj.news(model, old[:5], new, target=1, date=6), expect, old, new, (6, 1))


def test_one_series_needs_no_target():
    y, model = xj.datasets.nile(), xj.models.LocalLevel(38.0, 123.0, diffuse=True)
    found = xj.news(model, y.iloc[:-1], y, date=1975)
    # By 1970 the filter is in its steady state, whose gain has a closed form.
    ratio = (38.0 / 123.0) ** 2
    np.testing.assert_allclose(found.table["weight"], (np.sqrt(ratio**2 + 4 * ratio) - ratio) / 2)
    np.testing.assert_allclose(found.table["forecast"], found.before)


def test_the_plot_leads_from_one_nowcast_to_the_other(news):
    for count, last in ((12, None), (3, "others")):
        ax = news.plot(max_series=count)
        bars = sorted(ax.patches, key=lambda bar: bar.get_y())
        starts, widths = np.array([(bar.get_x(), bar.get_width()) for bar in bars]).T
        np.testing.assert_allclose(np.r_[starts, news.after], np.r_[news.before, starts + widths])
        assert last is None or (len(bars) == 3 and last in ax.get_yticklabels()[-2].get_text())
    same = xj.news(MODEL, AFTER, AFTER, target="gdp")
    assert same.table.empty and same.before == same.after and "the same" in repr(same)
    assert not same.plot().patches
    plt.close("all")


@pytest.mark.parametrize(
    ("index", "date", "step"),
    [
        (MONTHS, "2016Q4", 11),
        (MONTHS[:-1], "2016Q4", 11),
        (MONTHS, "2016-03-31", 2),
        (MONTHS, pd.Timestamp("2017-02-01"), 13),
        (MONTHS + pd.offsets.MonthEnd(), pd.Timestamp("2016-03-01"), 2),
        (MONTHS.to_period("M"), pd.Period("2018"), 35),
        (MONTHS.strftime("%Y-%m-%d"), "2016Q2", 5),
        (MONTHS.tz_localize("Asia/Tokyo"), "2016-05", 4),
        (pd.date_range("2016-01-01", periods=12), "2016-01-14", 13),
        (pd.Index(range(1990, 2002), name="year"), 2003, 13),
        (pd.RangeIndex(12), 20, 20),
        (pd.Index(list("abc")), "b", 1),
    ],
)
def test_dates(index, date, step):
    assert find_step(date, Labels(index), len(index))[0] == step


def test_a_rolling_window_and_a_new_series_are_aligned():
    old, new = align_vintages(AFTER.iloc[:-1, 1:], AFTER.iloc[1:])
    assert old.index.equals(MONTHS) and new.index.equals(MONTHS) and list(old) == NAMES
    assert old["sales"].isna().all() and new.iloc[0].isna().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": "gnp"}, "target must be a column of y .* The columns are sales, gdp"),
        ({"target": None}, "target must be a column"),
        ({"date": "2015Q1"}, "neither a row of the data"),
        ({"date": "soon"}, "neither a row of the data"),
        ({"date": 3}, "date must be one of those"),
        ({"after": AFTER.drop(columns="jobs")}, "series jobs, which after lacks"),
        ({"before": BEFORE.reset_index(drop=True)}, "share no date"),
        ({"before": Y, "after": Y[:5]}, "Pass the earlier vintage first"),
        ({"before": Y[:, :2], "after": Y}, "before has 2 series, but after has 6"),
        ({"model": xj.models.Kitagawa(), "before": [1.0], "after": [1.0, 2], "date": 1}, "linear"),
    ],
)
def test_errors_name_the_fault(changes, message):
    given = {"model": MODEL, "before": BEFORE, "after": AFTER, "target": "gdp", "date": "2017Q1"}
    with pytest.raises((ValueError, TypeError), match=message):
        xj.news(**given | changes)
