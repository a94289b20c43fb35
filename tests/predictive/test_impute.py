"""Imputations against dense conditioning and known conditional laws."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import xmcjax as xj
from tests.kalman import dense
from tests.predictive import cases
from tests.predictive.cases import KEY, Y
from tests.toys import assert_mean

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("cls", "lags"),
    [
        (xj.LinearGaussian, 0),
        (xj.FlexibleLinear, 0),
        (xj.FlexibleLinear, 2),
    ],
)
def test_cells_of_dependent_columns_agree_with_dense_conditioning(cls, lags):
    rng = np.random.default_rng(1)
    model = dense.random_model(rng, cls, 5, 2, 2, lags=lags, diffuse=[0])
    y = pd.DataFrame(dense.random_series(rng, 5, 2), range(2001, 2006), ["a", "b"])
    found = xj.impute(KEY, model, y, num_draws=2000)
    for draws, of_y in ((found.states, False), (found.observations, True)):
        exact = dense.condition(model, y.to_numpy(), 2, of_observations=of_y)
        dense.assert_drawn_from(draws, exact.mean, exact.joint_cov)
    means = found.to_frame().xs("mean", axis=1, level=1)
    pd.testing.assert_frame_equal(means.where(y.notna()), y, check_dtype=False)
    assert len(found.plot("b").lines[1].get_xdata()) == y["b"].isna().sum()
    with pytest.raises(ValueError, match=r"no column 'c'. It has a, b"):
        found.plot("c")
    plt.close("all")


def test_a_factor_model_fills_its_ragged_edge():
    rng = np.random.default_rng(0)
    model = xj.models.DynamicFactor(rng.normal(size=(3, 1)), 0.7, 1.0, 0.4, 0.5)
    y = dense.random_series(rng, 5, 3)
    y[-1, 1:] = np.nan
    form = jax.tree.map(np.asarray, model.linear_form()).replace(initial_mean=np.zeros(4))
    exact = dense.condition(form, np.vstack([y, np.full((2, 3), np.nan)]), 4, of_observations=True)
    filled = xj.impute(KEY, model, y, num_draws=2000).observations
    dense.assert_drawn_from(filled, exact.mean[:5], exact.joint_cov[:15, :15])
    later = xj.forecast(KEY, model, y, horizon=2, num_draws=2000).observations
    dense.assert_drawn_from(later, exact.mean[5:], exact.joint_cov[15:, 15:])


@pytest.mark.parametrize(
    ("model", "given"),
    [
        (cases.Level(), cases.level_given),
        (cases.NamedLevel(), cases.level_given),
        (cases.one_regime(), cases.level_given),
        (cases.Feedback(), cases.feedback_given),
        (xj.PathModel(cases.level_path), cases.level_given),
    ],
)
def test_each_form_of_a_model_fills_a_gap(model, given):
    found = xj.impute(KEY, model, Y, num_draws=1000)
    dense.assert_drawn_from(found.observations, *given(Y))


def known_states(y, states, **params):
    """A posterior whose every draw has this path."""
    paths = xj.Paths(jnp.asarray(states)[None], observations=y)
    params = {name: np.array([value]) for name, value in params.items()}
    return SimpleNamespace(params=params, paths=paths, path_index=[0], approximate=False)


def test_a_gap_that_the_transition_sees_is_drawn_given_the_next_state():
    y = np.array([np.nan, 0.0])
    posterior = known_states(y, [1.0, 3.0], sd=1.0)
    found = xj.impute(KEY, cases.Feedback(), y, num_draws=500, posterior=posterior)
    dense.assert_drawn_from(found.observations[:, 0], 1.75, np.array([[0.5]]))
    assert found.approximate
    with pytest.warns(xj.ReliabilityWarning, match="gap at step 0 is filled from simulations"):
        far = known_states(y, [1.0, 30.0], sd=1.0)
        xj.impute(KEY, cases.Feedback(), y, num_draws=500, posterior=far)
    with pytest.raises(ValueError, match="holds no paths for this y"):
        xj.impute(KEY, cases.Feedback(), y + 1, posterior=posterior)


def test_cells_of_a_multinomial_share_what_is_left():
    class Votes(cases.Level):
        def observation(self, x, t):
            return dist.Multinomial(20, jnp.array([0.5, 0.4, 0.1]))

    y = np.array([[8, np.nan, np.nan]])
    found = xj.impute(KEY, Votes(), y, posterior=known_states(y, [0.0], sd=1.0)).observations[:, 0]
    assert (found.sum(axis=1) == 20).all()
    assert_mean(np.stack([found[:, 1], (found[:, 1] - 9.6) ** 2], axis=1), [9.6, 12 * 0.8 * 0.2])


def test_a_dict_of_laws_fills_each_column_exactly():
    class Two(cases.Level):
        def observation(self, x, t):
            return {"level": dist.Normal(x, 1.0), "count": dist.Poisson(jnp.exp(x))}

    found = xj.impute(KEY, Two(), pd.DataFrame({"count": [np.nan], "level": [1.0]}))
    assert_mean(found.observations[:, 0, 1], np.exp(0.5 + 0.25))
    assert not found.approximate and found.to_frame()["level", "sd"].item() == 0


def test_a_simulator_of_paths_takes_each_parameter_from_a_posterior():
    y, model = np.array([0.0, np.nan]), xj.PathModel(cases.level_path, params=1.0)
    sds = np.linspace(0.5, 3, 200)
    posterior = SimpleNamespace(params={"params": sds}, paths=None, path_index=[], approximate=True)
    found = xj.impute(KEY, model, y, posterior=posterior).observations[:, 1]
    assert_mean(found**2, 1.5 + np.mean(sds**2))


def test_what_cannot_be_filled_is_refused():
    model = xj.models.StructuralPoisson(level_sd=0.1, exposure=[1.0, np.nan, 2.0])
    with pytest.raises(ValueError, match=r"exposure contains NaN.* needed there too"):
        xj.impute(KEY, model, [1, np.nan, 3])
    with pytest.raises(xj.UnsupportedModelError, match="only simulates whole paths"):
        xj.impute(KEY, xj.PathModel(cases.level_path), Y, method=xj.FFBS())
