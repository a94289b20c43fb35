"""Forecasts against statsmodels and dense conditioning, and what they ask of their inputs."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import xmcjax as xj
from tests.compiling import assert_compiles_once
from tests.kalman import dense
from tests.predictive import cases
from tests.predictive.cases import KEY, NILE, Y

pytestmark = pytest.mark.slow


@pytest.mark.quick
@pytest.mark.parametrize("gaps", [False, True])
def test_the_nile_agrees_with_statsmodels(gaps):
    flow, peer = cases.nile(gaps)
    exact = peer.get_forecast(5)
    found = xj.forecast(KEY, NILE, flow, horizon=5, num_draws=20_000)
    steps = np.minimum.outer(np.arange(5), np.arange(5))
    noise = NILE.sigma_y**2
    cov = exact.var_pred_mean[steps] - noise * (1 - np.eye(5))
    dense.assert_drawn_from(found.observations, exact.predicted_mean, cov)
    dense.assert_drawn_from(found.states, exact.predicted_mean, cov - noise * np.eye(5))
    table = found.to_frame(quantiles=[0.975])
    assert list(table.index) == list(range(1971, 1976))
    error = 0.019 * exact.se_mean  # the standard error of that quantile
    assert (np.abs(table["97.5%"] - exact.conf_int()[:, 1]) < 4 * error).all()
    ax = found.plot(num_past=10)
    assert [len(line.get_xdata()) for line in ax.lines] == [10, 5]
    assert ax.lines[1].get_xdata()[0] == 1971 and ax.get_ylabel() == flow.name
    plt.close("all")


@pytest.mark.parametrize("lags", [0, 2])
def test_qians_form_agrees_with_dense_conditioning(lags):
    rng = np.random.default_rng(0)
    model = dense.random_model(rng, xj.FlexibleLinear, 7, 2, 2, lags=lags, diffuse=[0])
    y = rng.normal(size=(7, 2))
    y[3, 0] = y[4, 1] = y[5:] = np.nan
    found = xj.forecast(KEY, model, y[:5], horizon=2, num_draws=4000)
    for draws, of_y in ((found.states, False), (found.observations, True)):
        exact = dense.condition(model, y, 2, of_observations=of_y)
        dense.assert_drawn_from(draws, exact.mean[5:], exact.joint_cov[10:, 10:])


def test_intercepts_see_the_values_that_are_drawn():
    class Squares(xj.FlexibleLinear):
        def intercepts(self, y, t):
            return 0.0, y[t - 1] ** 2

    found = xj.forecast(KEY, Squares(0, 0, 0, 0, 0, 1), [0.5, 1.0], horizon=2, num_draws=4000)
    first, second = np.asarray(found.observations)[..., 0].T
    dense.assert_drawn_from(np.stack([first - 1, second - first**2], 1), np.zeros(2), np.eye(2))


@pytest.mark.parametrize(
    ("model", "method", "name"),
    [
        (cases.Level(), None, "Grid"),
        (cases.NamedLevel(), None, "FFBS"),
        (cases.Level(), xj.SPDK(), "SPDK"),
        (cases.Level(), xj.FFBS(kind="guided"), "FFBS"),
        (cases.one_regime(), None, "RaoBlackwell"),
        (cases.SimulatedLevel(), None, "XMC"),
        (xj.PathModel(cases.level_path), None, "XMC"),
        (cases.stored(), None, "XMC"),
    ],
)
def test_each_way_to_write_a_level_has_its_forecast(model, method, name):
    found = xj.forecast(KEY, model, Y, horizon=2, num_draws=1000, method=method)
    mean, cov = cases.level_given(np.append(Y, [np.nan] * 2))
    dense.assert_drawn_from(found.observations, mean[-2:], cov[-2:, -2:])
    assert found.method == name and list(found.to_frame(states=True).index) == [6, 7]
    # Least squares on normal simulations reads no density, so only the joint fit is approximate.
    assert found.approximate == (not isinstance(model, xj.StateSpaceModel))
    if isinstance(model, cases.NamedLevel):
        assert (found.states["count"] == np.array([[6, 7]])).all()


def test_a_transition_sees_the_last_value_and_then_the_drawn_ones():
    found = xj.forecast(KEY, cases.Feedback(), Y[:2], horizon=2, num_draws=2000)
    mean, cov = cases.feedback_given(np.append(Y[:2], [np.nan] * 2))
    dense.assert_drawn_from(found.observations, mean[-2:], cov[-2:, -2:])


@pytest.mark.parametrize("with_paths", [True, False])
def test_each_draw_of_a_posterior_keeps_its_own_parameters(with_paths):
    model = xj.LinearGaussian(0.0, 0.0, 1.0, 0.0, 1.0, 1.0, transition_offset=0.0)
    drifts = np.arange(8.0)
    index, paths = np.arange(8), None
    if with_paths:
        index = np.array([1, 4, 6])
        states = drifts[index, None, None] * np.arange(6)[None, :, None]
        paths = xj.Paths(jnp.asarray(states), observations=Y[:, None])
    posterior = SimpleNamespace(
        params={"transition_offset": drifts}, paths=paths, path_index=index, approximate=False
    )
    found = xj.forecast(KEY, model, Y, horizon=2, num_draws=24, posterior=posterior)
    own = np.sort(np.tile(drifts[index], 24 // len(index)))
    np.testing.assert_allclose(np.sort(found.states[..., 0], 0), np.outer(own, [6, 7]), atol=1e-4)


def test_a_posterior_forecast_mixes_the_exact_ones():
    model, grid = xj.models.LocalLevel(1.0, 1.0, initial_var=1.0), np.linspace(0.205, 2.995, 280)
    options = {"prior": {"sigma_x": dist.Uniform(0.2, 3.0)}, "method": xj.Kalman()}
    posterior = xj.sample_posterior(KEY, model, Y, num_samples=500, **options)

    def exact(sd):
        own = model.replace(sigma_x=sd)
        law = xj.kalman_forecast(own, Y, horizon=3).observations
        square = law.cov[-1, 0, 0] + law.mean[-1, 0] ** 2
        return xj.Kalman().log_likelihood(None, own, Y), square

    log_weights, squares = jax.vmap(exact)(grid)
    found = xj.forecast(KEY, model, Y, horizon=3, num_draws=4000, posterior=posterior)
    drawn, size = found.observations[:, -1] ** 2, float(posterior.ess["sigma_x"])
    assert abs(drawn.mean() - jax.nn.softmax(log_weights) @ squares) < 4 * drawn.std() / size**0.5
    filled = xj.impute(KEY, model, Y, posterior=posterior)
    assert filled.method == "posterior" and filled.observations[:, 2].std() > 1
    with pytest.raises(ValueError, match="method= would go unused"):
        xj.forecast(KEY, model, Y, horizon=1, posterior=posterior, method=xj.Kalman())
    with pytest.raises(ValueError, match="sigma_x, which is no field of Level"):
        xj.forecast(KEY, cases.Level(), Y, horizon=1, posterior=posterior)


class Regression(xj.LinearModel):
    design: xj.TimeVarying
    shift: xj.TimeVarying

    def linear_form(self):
        rows = jnp.asarray(self.design.values)[: len(self.shift.values)]
        offsets = xj.TimeVarying(rows @ jnp.array([1.0, 10.0]) + self.shift.values[: len(rows)])
        return xj.LinearGaussian(0.0, 0.0, 0.0, 0.0, 0.0, 1e-8, observation_offset=offsets)


@pytest.mark.quick
def test_future_inputs_are_matched_by_their_labels_and_named_if_absent():
    dates = pd.date_range("2020-01-01", periods=5, freq="MS")
    design = pd.DataFrame({"a": [0.0, 0, 0, 1, 2], "b": [0.0, 0, 0, 3, 4]}, dates)
    y, zeros = pd.Series(0.0, dates[:3]), xj.TimeVarying(np.zeros(3))
    short, long = (Regression(xj.TimeVarying(rows), zeros) for rows in (design[:3], design))

    def mean(model, **inputs):
        found = xj.forecast(KEY, model, y, horizon=2, num_draws=2, inputs=inputs).to_frame()
        assert found.index.equals(dates[3:])
        return found["mean"].round(2).tolist()

    assert mean(long, shift=100) == [131, 142]
    assert mean(short, design=design.iloc[::-1, ::-1], shift=[100, 200]) == [131, 242]
    assert mean(long, design=np.ones((2, 2)), shift=0) == [11, 11]
    for inputs, message in [
        ({}, r"Regression.design and Regression.shift for 2 steps after y, from 2020-04-01 to"),
        ({"design": 0}, r"needs Regression.shift for .* inputs=\{'shift': ...\}"),
        ({"desing": 0}, "no input 'desing' .* It has design, shift"),
        ({"design": design[:4], "shift": 0}, "no row for 2020-05-01"),
        ({"design": design[["a"]], "shift": 0}, "has no column b"),
        ({"design": 0, "shift": [1]}, r"shape \(1,\), but 2 steps after y call for \(2,\)"),
        ({"design": 0, "shift": [1, np.nan]}, "shift contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            mean(short, **inputs)


def test_a_plain_array_that_is_read_past_its_end_is_named():
    class Driven(cases.Level):
        push: jax.Array = None

        def observation(self, x, t):
            return dist.Normal(x + self.push[t], 1.0)

    with pytest.raises(ValueError, match=r"needs Driven\.push for 2 steps"):
        xj.forecast(KEY, Driven(push=np.zeros(6)), Y, horizon=2)


def test_it_composes_with_jit_and_vmap():
    def mean(y):
        return xj.forecast(KEY, NILE, y, horizon=1, num_draws=10).observations.mean()

    found = jax.jit(jax.vmap(mean))(np.stack([Y, Y + 1000]))
    np.testing.assert_allclose(found[1] - found[0], 1000, rtol=1e-4)


def test_a_forecast_that_overflows_is_an_error():
    with pytest.raises(ValueError, match="After y, LinearGaussian simulates NaN or infinite"):
        xj.forecast(KEY, xj.LinearGaussian(0.0, 1.0, 10.0, 1.0, 1.0, 1.0), Y, horizon=400)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (xj.models.ARMA(ar=[0.5, 0.2], ma=[0.3]), "Kalman"),
        (cases.Level(), "Grid"),
        (cases.NamedLevel(), "FFBS"),
    ],
)
def test_a_longer_series_compiles_nothing(model, name):
    y = np.sin(np.arange(8.0))
    found = assert_compiles_once(lambda n: xj.forecast(KEY, model, y[:n], horizon=1), 6, 7, 8)
    assert {one.method for one in found} == {name}


def test_a_factor_model_agrees_with_its_plain_form():
    rng = np.random.default_rng(0)
    model = xj.models.DynamicFactor(rng.normal(size=(3, 1)), [[0.8]], [[1.0]], 0.4, 0.5)
    y = rng.normal(size=(6, 3))
    y[5, 1] = np.nan
    exact = xj.kalman_forecast(model.linear_form(), y, horizon=2).observations
    found = xj.forecast(KEY, model, y, horizon=2, num_draws=4000)
    for step in range(2):
        dense.assert_drawn_from(found.observations[:, step], exact.mean[step], exact.cov[step])


def test_a_long_series_holds_no_whole_paths():
    model, y = xj.models.ARMA(ar=[0.5, 0.2], ma=[0.3]), np.zeros(20_000, np.float32)
    program = jax.jit(lambda y: xj.forecast(KEY, model, y, horizon=1).observations).lower(y)
    assert program.compile().memory_analysis().temp_size_in_bytes < 100 * len(y)
