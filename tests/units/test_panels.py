"""`xj.PerUnit` under the verbs and under `xj.estimate`."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import xmcjax as xj
from tests.units import towns
from tests.units.towns import Town
from xmcjax.core.panels.stack import check_data, length_groups
from xmcjax.parameters.panels.arrow import Quadratics, invert, newton_step

KEY = jax.random.key(0)
NAMES = ["York", "Bath", "Hull"]
SERIES = towns.simulate([30, 18, 24], [0, 5, -3], 1.0)
PANEL = xj.Panel(dict(zip(NAMES, SERIES, strict=True)))
LEVELS = xj.PerUnit({"Hull": -3.0, "York": 0.0, "Bath": 5.0})


@pytest.mark.parametrize(
    "levels",
    [LEVELS, xj.PerUnit([0, 5, -3]), xj.PerUnit(pd.Series({"Bath": 5, "Hull": -3, "York": 0}))],
)
def test_values_are_matched_by_name_or_else_by_position(levels):
    models = PANEL.models(jax.tree.map(lambda a: a, Town(levels, 1.0)))
    assert [float(models[name].level) for name in NAMES] == [0, 5, -3]


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (Town(xj.PerUnit([1, 2]), 1.0), PANEL, "values for 2 units, but the panel has 3"),
        (Town(xj.PerUnit({"York": 1}), 1.0), PANEL, "no value for the unit 'Bath'"),
        (Town(LEVELS, 1.0), SERIES[0], "so y must be an xj.Panel"),
        (Town(0.0, xj.PerUnit([-1, 1, 1])), PANEL, "series 'York' of the panel: Town.noise must"),
    ],
)
def test_a_field_that_does_not_suit_the_panel_is_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        xj.smooth(KEY, model, y)


def test_a_few_long_series_do_not_pad_the_many_short_ones():
    lengths = np.array([20] * 150 + [5000] + list(range(200, 300, 5)))
    groups = length_groups(lengths)
    assert sum(count for count, _ in groups) == len(lengths) and len(groups) <= 4
    assert sum(count * steps for count, steps in groups) < 1.15 * lengths.sum()
    assert length_groups(np.arange(90, 100)) == ()


def test_groups_come_back_in_the_order_of_the_series():
    lengths = [3, 900, 4, 2, 800]
    panel = xj.Panel([np.full(n, i + 1.0) for i, n in enumerate(lengths)])
    model, data, _ = check_data(Town(xj.PerUnit(np.arange(5.0)), 1.0), panel)
    assert len(data.groups) == 2
    run = jax.jit(lambda data: data.map(lambda _, own, y, n: y + 10 * own.level, KEY, model))
    np.testing.assert_array_equal(np.nansum(run(data), (1, 2)), (11 * np.arange(5) + 1) * lengths)


def test_the_arrow_gives_the_dense_step_and_covariance():
    rng, own = np.random.default_rng(0), np.array([True, False, True, False])
    roots, slopes = rng.normal(size=(5, 4, 9)), 0.01 * rng.normal(size=(5, 4))
    places = np.where(own, 2 + 2 * np.arange(5)[:, None] + [0, 0, 1, 0], [0, 0, 0, 1])
    spread, curvatures = np.eye(12)[places], roots @ roots.mT
    cov = np.linalg.inv((spread.mT @ curvatures @ spread).sum(axis=0))
    local, active = Quadratics(np.zeros(5), slopes, curvatures), np.ones((5, 4), bool)
    step = newton_step(local, own, active, np.ones((5, 4)))
    dense = cov @ np.einsum("kdn,kd->n", spread, slopes)
    np.testing.assert_allclose(step.together + step.apart, dense[places], rtol=1e-5)
    found = invert(curvatures, own, active, 1e-8)
    np.testing.assert_allclose(found.within, spread @ cov @ spread.mT, rtol=1e-8)


@pytest.fixture(scope="module")
def fit():
    panel = xj.Panel({"Ely": [np.nan]} | PANEL.series)
    return xj.estimate(KEY, Town(xj.PerUnit(1.0), 3.0), panel, free=["level", "noise"])


def height(u):
    return towns.log_likelihood(SERIES, u[:3], u[3])


def test_estimates_and_their_covariance_are_those_of_the_dense_likelihood(fit):
    top, value, cov = towns.maximum(height, [0, 5, -3, 1])
    table = fit.summary()
    assert list(table.index) == [*(f"level[{name}]" for name in NAMES), "noise"]
    assert fit.converged and fit.num_parameters == 4 and fit.model.level["Ely"] == 1
    np.testing.assert_allclose(table["estimate"], top, atol=1e-3)
    np.testing.assert_allclose(fit.cov, cov, atol=2e-5)
    np.testing.assert_allclose(fit.log_likelihood, value, atol=1e-5)


@pytest.mark.parametrize(("field", "held"), [("level[Bath]", 1), ("noise", 3)])
def test_a_profile_falls_by_the_cutoff_at_its_ends(fit, field, held):
    rest = np.delete(fit.to_frame()["estimate"].to_numpy(), held)
    for end in fit.profile(field).interval:
        top = scipy.optimize.minimize(lambda u, end=end: -height(np.insert(u, held, end)), rest)
        assert abs(fit.log_likelihood + top.fun - 1.9207) < 0.01


def test_a_mask_holds_some_units():
    panel = xj.Panel({"Ely": [np.nan]} | PANEL.series)
    free = {"level": xj.PerUnit(dict.fromkeys(panel.series, True) | {"York": False}), "noise": True}
    found = xj.estimate(KEY, Town(xj.PerUnit(1.0), 3.0), panel, free=free)
    top = towns.maximum(lambda u: height(np.append(1, u)), [5, -3, 1])[0]
    np.testing.assert_allclose(found.to_frame()["estimate"], top, atol=1e-3)
    assert found.model.level["York"] == 1


@pytest.mark.slow
def test_a_unit_on_its_bound_gets_a_profile_interval():
    series = [*SERIES[:2], 0.3 * np.sin(np.arange(24) / 3)]
    with pytest.warns(xj.ReliabilityWarning, match=r"noise\[2\] is on the boundary"):
        found = xj.estimate(
            KEY, Town(xj.PerUnit([0, 5, 0]), xj.PerUnit(1.0)), xj.Panel(series), free="noise"
        )
    low, high = found.summary().loc["noise[2]", ["2.5%", "97.5%"]]
    fall = towns.log_likelihood(series[2:], [0], [1e-6]) - towns.log_likelihood(
        series[2:], [0], [high]
    )
    assert low == 0 and abs(fall - 1.9207) < 0.02


@pytest.mark.slow
def test_a_unit_that_is_fitted_exactly_has_no_maximum():
    model = xj.models.LocalLevel(xj.PerUnit(1.0), xj.PerUnit(1.0), 0.0, 100.0)
    with pytest.raises(ValueError, match="series 1 of the panel: The likelihood is unbounded"):
        xj.estimate(
            KEY, model, xj.Panel([SERIES[0], np.full(30, 7.0)]), free=["sigma_x", "sigma_y"]
        )


@pytest.mark.slow
def test_the_likelihood_and_its_gradient_add_over_the_units(float64):
    def value(levels):
        return xj.Kalman().log_likelihood(None, Town(xj.PerUnit(levels), 1.0), PANEL)

    levels = np.array([0.1, 5, -3])
    np.testing.assert_allclose(value(levels), height([*levels, 1]), atol=1e-8)
    slopes = [
        np.linalg.solve(towns.covariance(len(y), 1), y - a).sum()
        for y, a in zip(SERIES, levels, strict=True)
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(levels), slopes, atol=1e-8)


@pytest.mark.slow
def test_series_of_many_lengths_are_each_smoothed_under_their_own_model_and_dates():
    lengths, levels = [5, 9, 6, 8, 7], 10.0 * np.arange(5)
    series = [
        pd.Series(y, pd.date_range(f"200{i}", periods=len(y), freq="MS"))
        for i, y in enumerate(towns.simulate(lengths, levels, 1.0))
    ]
    model, panel = Town(xj.PerUnit(levels), 1.0), xj.Panel(series)
    paths = xj.smooth(KEY, model, panel, num_draws=4000)
    for own, y, level in zip(paths, series, levels, strict=True):
        cov = towns.covariance(len(y), 1.0)
        exact = (cov - np.eye(len(y))) @ np.linalg.solve(cov, y - level)
        assert own.to_frame().index.equals(y.index)
        np.testing.assert_allclose(own.mean().ravel(), exact, atol=4 * 0.5 / 4000**0.5)
    exact = towns.log_likelihood(series, levels, 1.0)
    np.testing.assert_allclose(paths.log_likelihood, exact, atol=1e-8)
    checked = xj.residuals(KEY, model, panel)
    np.testing.assert_allclose(checked.log_likelihood, exact, atol=1e-8)
    assert checked.to_frame().index.equals(paths.to_frame().index)


@pytest.mark.slow
def test_a_filter_goes_on_and_forecasts_for_each_unit():
    model = Town(LEVELS, 1.0)
    early = xj.filter(KEY, model, xj.Panel({name: PANEL.series[name][:16] for name in NAMES[1:]}))
    later = xj.filter(KEY, model, PANEL, resume=early)
    assert [own.resumed_at for own in later.values()] == [0, 16, 16]
    np.testing.assert_allclose(later.log_likelihood, height([0, 5, -3, 1]), atol=1e-8)
    means = xj.forecast(KEY, model, later, horizon=12).to_frame()["mean"]
    np.testing.assert_allclose(means.groupby("unit", sort=False).last(), [0, 5, -3], atol=0.15)


@pytest.mark.slow
def test_a_backtest_estimates_from_all_units_up_to_each_date():
    series = [pd.Series(y, 2000 + i * 4 + np.arange(len(y))) for i, y in enumerate(SERIES)]
    model = Town(xj.PerUnit([0, 5, -3]), 2.0)
    found = xj.backtest(KEY, model, xj.Panel(series), start=2022, free="noise")
    top = towns.maximum(
        lambda u: towns.log_likelihood([y.loc[:2022] for y in series], [0, 5, -3], u), [1]
    )
    assert list(found) == [0, 2] and found.table.groupby("unit")["origin"].min().eq(2022).all()
    np.testing.assert_allclose(found[2].estimates[14].noise, top[0], atol=1e-3)


@pytest.mark.slow
def test_a_panel_is_simulated_by_name():
    _, drawn = xj.simulate(KEY, Town(LEVELS, 1.0), 10, 400)
    assert list(drawn) == ["Hull", "York", "Bath"]
    np.testing.assert_allclose([np.mean(y) for y in drawn.values()], [-3, 0, 5], atol=0.1)
    assert xj.simulate(KEY, Town(LEVELS, 1.0), xj.Panel({"Bath": np.zeros(10)}), 400)[1][
        "Bath"
    ].shape == (400, 10, 1)


@pytest.mark.slow
def test_iterated_filtering_finds_the_exact_maximum_and_its_errors():
    method, start = xj.IF2(num_particles=400, num_starts=2), Town(xj.PerUnit([1, 4, -2]), 2.0)
    found = xj.estimate(KEY, start, PANEL, free=["level", "noise"], method=method)
    top, value, cov = towns.maximum(height, [0, 5, -3, 1])
    table, sds = found.to_frame(), np.sqrt(np.diagonal(cov))
    assert found.converged and np.all(np.abs(table["estimate"] - top) < 0.3 * sds)
    np.testing.assert_allclose(table["standard_error"], sds, rtol=0.2)
    assert abs(found.log_likelihood - value) < 0.1 + 4 * found.log_likelihood_se
