"""`DynamicFactor.from_data`, and its estimation by EM."""

import jax
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from benchmarks import nowcast_models
from tests.nowcast import oracle

KEY, from_data = jax.random.key(0), xj.models.DynamicFactor.from_data
Y, QUARTERLY = nowcast_models.simulated_panel(np.random.default_rng(0), 7, 2, 2, 60, missing=0.05)
BLOCKS = {"all": list(Y), "real": ["s0", "s1", "s2", "s5"]}
OPTIONS = {"quarterly": QUARTERLY, "blocks": BLOCKS, "lags": 2}
START = from_data(Y, **OPTIONS)


@pytest.fixture(scope="module")
def fit():
    return xj.estimate(KEY, START, Y)


def height(model, **fields):
    return oracle.condition(model.replace(**fields), Y.to_numpy())[2]


def test_em_climbs_the_exact_likelihood_to_its_top(fit):
    assert fit.method == "EM" and fit.converged and (np.diff(fit.trace) > 0).all()
    np.testing.assert_allclose(fit.trace[[0, -1]], [height(START), height(fit.model)])
    rng = np.random.default_rng(0)
    for name, mask in fit.free.items():
        value = np.asarray(getattr(fit.model, name))
        step = 0.01 * value * mask * rng.normal(size=mask.shape)
        step = (step + step.T) / 2 if name == "factor_cov" else step
        up, down = (height(fit.model, **{name: value + s}) for s in (step, -step))
        curvature = 2 * fit.log_likelihood - up - down
        assert curvature > 0 and (up - down) ** 2 / (8 * curvature) < 0.005, name


def test_blocks_stay_apart_and_results_have_the_names_of_the_data(fit):
    model, table = fit.model, fit.to_frame()
    assert (np.asarray(model.loadings)[:, 1] != 0).tolist() == [n in BLOCKS["real"] for n in Y]
    assert ((np.asarray(model.factor_transition) != 0) == np.tile(np.eye(2), 2)).all()
    assert model.factor_cov[0, 1] == 0
    np.testing.assert_array_equal(model.mean, START.mean)
    np.testing.assert_allclose(model.mean, Y.mean())
    assert {"loadings[s5, real]", "factor_transition[all, all lag 2]"} < set(table.index)
    assert fit.num_parameters == len(table) - 2  # each factor's scale
    assert len(fit.summary()) == len(table)
    names = model._state_names()
    assert names[:5] == ("all", "real", "all lag 1", "real lag 1", "s5 monthly")
    assert names[-7:] == tuple(Y) and len(names) == len(model.linear_form().initial_mean)
    with pytest.raises(xj.UnsupportedModelError, match="no profiles"):
        fit.profile("loadings[s5, real]")


def test_units_and_the_order_of_columns_do_not_matter(fit):
    units = pd.Series(10.0 ** np.array([-6, 0, 3, 8, 1, -7, 9]), Y.columns)
    y = (Y + 100) * units
    other = xj.estimate(KEY, from_data(y, **OPTIONS), y.iloc[:, ::-1])
    expected = fit.log_likelihood - (Y.count() * np.log(units)).sum()
    np.testing.assert_allclose(other.log_likelihood, expected, atol=1e-3, rtol=0)
    loadings = np.asarray(other.model.loadings) / units.to_numpy()[:, None]
    np.testing.assert_allclose(loadings, fit.model.loadings, atol=0.01)


def test_fields_that_are_not_free_stay_and_plain_em_is_slower(fit):
    free = {name: mask for name, mask in fit.free.items() if name != "idiosyncratic_ar"}
    start = START.replace(idiosyncratic_ar=np.zeros(7))
    white = xj.estimate(KEY, start, Y, free=free, method=xj.EM())
    assert not white.model.idiosyncratic_ar.any() and white.converged
    assert white.trace[0] < white.log_likelihood < fit.log_likelihood
    with pytest.warns(xj.ReliabilityWarning, match="after 20 iterations .* Raise max_iterations"):
        plain = xj.estimate(KEY, START, Y, method=xj.EM(accelerate=False), max_iterations=20)
    assert not plain.converged and plain.trace[0] < plain.log_likelihood < fit.trace[20]


def test_a_repeated_series_is_named():
    y = Y.assign(s4=2 * Y["s3"].where(Y["s4"].notna()))
    with pytest.warns(xj.ReliabilityWarning, match="reproduce the series s3, s4 exactly"):
        xj.estimate(KEY, from_data(y, **OPTIONS), y)


def test_the_start_has_the_principal_components():
    y = np.random.default_rng(0).normal(size=(200, 4)) @ np.triu(np.ones((4, 4)))
    values, vectors = np.linalg.eigh(np.corrcoef(y.T))
    expected = np.abs(vectors * values[None] ** 0.5)[:, :1:-1] * y.std(axis=0)[:, None]
    np.testing.assert_allclose(np.abs(from_data(y, num_factors=2).loadings), expected * 200 / 201)


def test_a_series_that_overlaps_no_other():
    y = Y.copy()
    y.iloc[45:, 1:], y.iloc[:48, 0] = np.nan, np.nan
    start = from_data(y, **OPTIONS)
    assert np.abs(start.loadings[0]).max() < y["s0"].std()
    fit = xj.estimate(KEY, start, y)
    np.testing.assert_allclose(fit.log_likelihood, oracle.condition(fit.model, y.to_numpy())[2])


def test_blocks_may_be_a_table_and_series_may_go_by_position():
    table = pd.DataFrame({b: Y.columns.isin(own) * 1 for b, own in BLOCKS.items()}, Y.columns)
    models = [
        from_data(Y, **OPTIONS | {"blocks": table.iloc[::-1]}),
        from_data(Y.to_numpy(), lags=2, quarterly=[5, 6], blocks=table.to_numpy()),
        from_data(Y.drop(Y.index[30]), **OPTIONS).replace(loadings=START.loadings),
    ]
    for model in models:
        assert (model.quarterly, model.blocks) == (START.quarterly, START.blocks)
        np.testing.assert_allclose(model.loadings, START.loadings)
    more = from_data(Y, **OPTIONS, num_factors={"all": 2, "real": 1})
    assert more._state_names()[:3] == ("all 1", "all 2", "real")


def test_quarters_dated_by_their_first_month_get_a_warning():
    with pytest.warns(xj.ReliabilityWarning, match=r"s5 has a value at .* \.shift\(2\)"):
        from_data(Y.assign(s5=Y["s5"].shift(-2)), **OPTIONS)


@pytest.mark.parametrize(
    ("y", "changes", "message"),
    [
        (Y, {"quarterly": ["gdp"]}, "quarterly names 'gdp', but no series has that name"),
        (Y, {"quarterly": "s0"}, "quarterly series s0 has values at step .* and step"),
        (Y.iloc[2::3], {}, "needs a row for each month"),
        (Y, {"blocks": {"real": ["s0", "s1"]}}, "No block has the series s2, s3"),
        (Y, {"blocks": {"a": list(Y), "b": list(Y)}}, "'a' and 'b' have the same series"),
        (Y, {"blocks": ["s0", "s1"]}, "blocks must map each block to its series"),
        (Y, {"num_factors": 5}, "too many for the 4 series of the block 'real'"),
        (Y, {"num_factors": {"all": 1}}, "Give a number for each"),
        (Y, {"lags": 0}, "lags must be at least 1"),
        (Y, {"lags": 30}, "60 rows, which are too few"),
        (Y.assign(s1=1.0), {}, "s1 is constant"),
        (Y.assign(s1=np.nan), {}, "s1 has only 0 values"),
        (Y["s0"], {}, "a column for each series"),
    ],
)
def test_from_data_names_the_fault(y, changes, message):
    with pytest.raises(ValueError, match=message):
        from_data(y, **OPTIONS | changes)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (START.replace(factor_cov=np.diag([1.0, 0])), {}, "factor_cov is singular"),
        (START.replace(factor_cov=np.eye(2) + 0.1), {}, "zero covariance with the rest"),
        (START.replace(loadings=np.zeros((7, 2))), {}, "All loadings are zero"),
        (START, {"free": ["mean"], "method": xj.EM()}, "EM cannot estimate mean"),
        (START, {"method": xj.EM(num_particles=10)}, "takes only accelerate and tolerance"),
    ],
)
def test_em_names_the_fault(model, options, message):
    with pytest.raises(ValueError, match=message):
        xj.estimate(KEY, model, Y, **options)


def test_other_models_still_need_free():
    with pytest.raises(TypeError, match=r"needs free=.*sigma_x"):
        xj.estimate(KEY, xj.models.LocalLevel(1.0, 1.0), np.arange(5.0))
