"""`xj.backtest` against closed forms, and against later data that it must not see."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import xmcjax as xj
from tests.kalman import dense
from tests.toys import without_densities
from xmcjax.tasks import scores

KEY, NILE = jax.random.key(0), xj.datasets.nile().astype(float)
MODEL = xj.models.LocalLevel(38.3, 122.9, 1100.0, 200.0**2)
FORECAST = ["mean", "sd", "lower", "upper"]
ALPHAS = np.array([0.02, 0.05, *np.arange(1, 10) / 10])


class Sales(xj.StateSpaceModel):
    """Counts that follow an input, which is a plain array."""

    heat: np.ndarray

    def initial(self):
        return dist.Normal(1.0, 0.3)

    def transition(self, x, t):
        return dist.Normal(0.2 + 0.8 * x, 0.2)

    def observation(self, x, t):
        return dist.Poisson(jnp.exp(x + self.heat[t]))


def regression(z):
    return xj.LinearGaussian(1100, 1e4, 1, 1500, 1, 15_000, None, xj.TimeVarying(z))


def by_definition(law, actual):
    """The CRPS as an integral, and the WIS as the weighted sum of Bracher et al. (2021)."""
    below = integrate.quad(lambda x: law.cdf(x) ** 2, law.ppf(1e-12), actual)[0]
    above = integrate.quad(lambda x: law.sf(x) ** 2, actual, law.isf(1e-12))[0]
    low, high = law.ppf(ALPHAS / 2), law.isf(ALPHAS / 2)
    intervals = (
        high - low + 2 / ALPHAS * (np.maximum(low - actual, 0) + np.maximum(actual - high, 0))
    )
    wis = (abs(actual - law.median()) / 2 + ALPHAS / 2 @ intervals) / (len(ALPHAS) + 0.5)
    return below + above, wis, law.logpdf(actual), law.ppf(0.1) <= actual <= law.isf(0.1)


def test_the_nile_has_the_scores_of_its_closed_forms():
    model = xj.models.LocalLevel(38.3, 122.9, diffuse=True)
    table = xj.backtest(KEY, model, NILE, start=1880, horizon=3).table
    assert len(table) == 88 * 3 and tuple(table.iloc[-1][["origin", "date"]]) == (1967, 1970)
    filtered = xj.kalman_filter(model, NILE).to_frame()
    for row in table.iloc[::29].itertuples():
        mean, sd = filtered.loc[row.origin, ["mean", "sd"]]
        law = stats.norm(mean, np.sqrt(sd**2 + row.horizon * 38.3**2 + 122.9**2))
        assert (row.mean, row.actual) == pytest.approx((mean, NILE[row.origin + row.horizon]))
        found = row.crps, row.wis, row.log_score, row.covered
        np.testing.assert_allclose(found, by_definition(law, row.actual), rtol=1e-6)


@pytest.mark.slow
def test_several_columns_with_feedback_and_gaps_are_conditioned_rightly():
    rng = np.random.default_rng(2)
    model = dense.random_model(rng, xj.FlexibleLinear, 8, 2, 2, lags=1)
    y, known = (
        dense.random_series(rng, 8, 2),
        [n for n, a in vars(model).items() if hasattr(a, "values")],
    )
    found = xj.backtest(KEY, model, y, start=3, horizon=2, known=known)
    for i, origin in enumerate(range(3, 6)):
        seen = np.where(np.arange(8)[:, None] <= origin, y, np.nan)
        exact, later = (
            dense.condition(model, seen, 2, of_observations=True),
            origin + np.arange(1, 3),
        )
        np.testing.assert_allclose(found.scores.mean[i], exact.mean[later], atol=1e-8)
        np.testing.assert_allclose(found.scores.sd[i] ** 2, exact.cov[later].diagonal(0, 1, 2))
    assert found.table["crps"].isna().equals(found.table["actual"].isna())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method", "start"),
    [
        (MODEL, xj.FFBS(), 1900),
        (MODEL, xj.Grid(), 1900),
        (MODEL, xj.Ensemble(linear=True), 1900),
        (without_densities(MODEL), xj.Ensemble(), 1900),
        (MODEL, xj.HMC(), 1968),
    ],
    ids=["FFBS", "Grid", "Ensemble", "no density", "origin by origin"],
)
def test_draws_give_the_exact_scores(model, method, start):
    options = {"start": start, "horizon": 2}
    found = xj.backtest(KEY, model, NILE, num_draws=4000, method=method, **options).table
    exact = xj.backtest(KEY, MODEL, NILE, **options).table
    for name, atol in {"mean": 6, "sd": 4, "crps": 4, "wis": 4, "log_score": 0.07}.items():
        assert (found[name] - exact[name]).abs().mean() < atol, name


def test_scores_of_draws_are_those_of_their_law():
    rng, actual = np.random.default_rng(0), np.array([3.0, 9.0, np.nan])
    found = scores.of_draws(rng.gamma(4.0, size=(3, 40_000)), actual, (0.1, 0.9))
    for i in (0, 1):
        own = found.crps[i], found.wis[i], found.log_score[i], found.covered[i]
        np.testing.assert_allclose(own, by_definition(stats.gamma(4.0), actual[i]), atol=0.08)
    assert np.isnan([found.crps[2], found.wis[2], found.log_score[2], found.covered[2]]).all()
    counts = scores.of_draws(rng.poisson(3.0, (2, 40_000)), np.array([2.0, 30.0]), (0.1, 0.9))
    assert counts.log_score[0] == pytest.approx(stats.poisson(3.0).logpmf(2), abs=0.04)
    assert -np.inf < counts.log_score[1] < np.log(1 / 40_000)


def assert_blind(run, y, origin):
    """Forecasts up to the `origin` stay as they are when all that came later changes."""
    before, after = (
        run(np.where(np.arange(len(y)) > origin, own, y)).table for own in (y, y[::-1])
    )
    early = before["origin"] <= origin
    pd.testing.assert_frame_equal(before[early][FORECAST], after[early][FORECAST], check_exact=True)
    assert early.any() and (before[~early]["mean"] != after[~early]["mean"]).any()


def test_later_data_do_not_come_in_through_an_input():
    y = NILE.to_numpy()

    def run(y, **options):
        return xj.backtest(KEY, regression(y - 1100), y, start=60, horizon=2, **options)

    with pytest.warns(UserWarning, match=r"Pass known=\['observation_offset'\]"):
        assert_blind(run, y, 70)
    assert (
        run(y, known=["observation_offset"]).table["crps"].mean()
        < 35
        < run(y, known=[]).table["crps"].mean()
    )


def test_later_data_do_not_come_in_through_a_default_start_or_an_estimate():
    y, model = 1e4 * NILE.to_numpy()[:30], xj.models.LocalLevel(4e5, 1e6)
    assert_blind(lambda y: xj.backtest(KEY, model, y, start=1), y, 3)
    options = {"start": 19, "free": ["sigma_y"], "refit_every": 5}
    assert_blind(lambda y: xj.backtest(KEY, model, y, **options), y, 24)
    refits, alone = (
        xj.backtest(KEY, model, y, **options),
        xj.estimate(KEY, model, y[:25], free=["sigma_y"]),
    )
    assert list(refits.estimates) == [19, 24]
    assert refits.estimates[24].sigma_y == pytest.approx(alone.model.sigma_y, rel=1e-3)
    later = xj.backtest(KEY, refits.estimates[24], y, start=24)
    np.testing.assert_allclose(refits.scores.mean[5:], later.scores.mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_learned", "known", "start"),
    [(False, [], 12), (True, ["heat"], 12), (True, [], 20)],
    ids=["a grid", "a learned density", "a density that reads an input"],
)
def test_later_data_do_not_come_in_through_what_is_fitted(is_learned, known, start):
    class Simulated(Sales):
        def observation(self, x, t):
            law = super().observation(x, t)
            return xj.Implicit(lambda key: jnp.log(law.rate) + 0.4 * jax.random.logistic(key))

    first = np.random.default_rng(0).poisson(3.0, 24) * (0.3 if is_learned else 1.0)

    def run(y):
        model = (Simulated if is_learned else Sales)((first if known else y) / 10)
        model = xj.learn_densities(KEY, model, y=y) if known else model
        found = xj.backtest(KEY, model, y, start=start, horizon=2, known=known)
        assert found.approximate == is_learned and (is_learned or found.method == "Grid")
        return found

    assert_blind(run, first, max(start, 16))


def test_an_input_that_is_read_ahead_must_be_known():
    class Early(Sales):
        def observation(self, x, t):
            return super().observation(x, t + 1)

    with pytest.raises(ValueError, match="reads heat ahead of its step"):
        xj.backtest(KEY, Early(np.zeros(11)), np.ones(10), start=5)


def test_dates_name_the_rows_and_the_plot():
    y = NILE.set_axis(pd.date_range("2000-01-01", periods=100, freq="MS")).rename("flow")
    found = xj.backtest(KEY, MODEL, y, start="2005", horizon=3)
    first = found.table.iloc[0]
    assert (str(first["origin"].date()), str(first["date"].date())) == ("2005-12-01", "2006-01-01")
    assert list(found.summary().index) == [("flow", 1), ("flow", 2), ("flow", 3)]
    missed = found.plot(horizon=1).lines[-1].get_ydata()
    assert list(missed) == list(found.table.query("horizon == 1 and covered == 0")["actual"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 50}, "start must be a label of y from 1871 to 1969.*got 50"),
        ({"start": 1969, "horizon": 2}, "from 1871 to 1968"),
        ({"start": 1900, "known": ["z"]}, "'z', which is no field of LocalLevel. It has no inputs"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        xj.backtest(KEY, MODEL, NILE, **options)
