import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xmcjax as xj
from tests.toys import LOG_LIKELIHOOD, MEAN, VARIANCE, Walk, Y, assert_mean, without_densities

KEY = jax.random.key(0)


def proposal(size=40_000, sd=1.0):
    states = np.random.default_rng(0).normal(Y - 0.3, sd, (size, 3))
    log_density = stats.norm(Y - 0.3, sd).logpdf(states).sum(axis=1)
    return xj.Paths(jnp.asarray(states), jnp.asarray(log_density))


@pytest.fixture(scope="module")
def weighted():
    y = pd.Series(Y, pd.date_range("2020-01-01", periods=3), name="price")
    return xj.reweight(Walk(), y, proposal())


def test_weights_correct_a_wrong_proposal(weighted):
    error = 1 / np.sqrt(weighted.ess)
    assert 1000 < weighted.ess < 30_000
    np.testing.assert_allclose(weighted.mean(), MEAN, atol=5 * error)
    np.testing.assert_allclose(weighted.log_likelihood, LOG_LIKELIHOOD, atol=5 * error)
    exact = stats.norm(MEAN, np.sqrt(VARIANCE)).ppf([[0.1], [0.9]])
    np.testing.assert_allclose(weighted.quantile([0.1, 0.9]), exact, atol=5 * 1.4 * error)
    covariance = weighted.mean(lambda x: (x[0] - MEAN[0]) * (x[1] - MEAN[1]))
    np.testing.assert_allclose(covariance, 2 / 13, atol=5 * 0.5 * error)


def test_resampling_keeps_the_weighted_law(weighted):
    resampled = weighted.resample(KEY, num_draws=5000)
    assert resampled.log_weights is None and resampled.log_density is None
    assert_mean(resampled.states, weighted.mean())


def test_summaries_ignore_a_shift_of_the_log_weights(weighted):
    shifted = weighted.replace(log_weights=weighted.log_weights + 500)
    np.testing.assert_allclose(shifted.mean(), weighted.mean(), rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_are_the_same_under_jit(seed):
    rng = np.random.default_rng(seed)
    paths = xj.Paths(
        jnp.asarray(rng.normal(size=(51, 4, 2))), None, jnp.asarray(rng.normal(size=51))
    )
    q = np.array([0.0, 0.13, 0.5, 1.0])
    np.testing.assert_array_equal(jax.jit(lambda p: p.quantile(q))(paths), paths.quantile(q))


def test_frames_and_plots_keep_the_labels(weighted):
    frame = weighted.to_frame()
    assert list(frame.columns) == ["mean", "sd", "10%", "50%", "90%"]
    assert frame.index[0] == pd.Timestamp("2020-01-01")
    np.testing.assert_allclose(frame["sd"], np.sqrt(VARIANCE), atol=5 / np.sqrt(weighted.ess))
    lines = {line.get_label(): line.get_ydata() for line in weighted.plot().lines}
    np.testing.assert_array_equal(lines["price"], Y)
    np.testing.assert_array_equal(lines["median"], frame["50%"])
    vector = xj.Paths(jnp.arange(24.0).reshape(4, 3, 2), observations=1e3 * Y)
    assert vector.to_frame()["x1", "mean"].tolist() == [10, 12, 14]
    assert len(vector.plot()[0].figure.axes) == 3
    plt.close("all")


def test_collapsed_weights_warn():
    with pytest.warns(xj.ReliabilityWarning, match="collapsed"):
        xj.reweight(Walk(), Y, proposal(sd=10.0))


def test_reweight_says_what_is_missing():
    with pytest.raises(xj.UnsupportedModelError, match=r"Hidden\.initial"):
        xj.reweight(without_densities(Walk()), Y, proposal(10))
    with pytest.raises(xj.UnsupportedModelError, match="no density"):
        xj.reweight(Walk(), Y, proposal(10).resample(KEY))
    with pytest.raises(ValueError, match="shape"):
        xj.reweight(Walk(), Y[:2], proposal(10))


def test_quantiles_under_jit_pass_over_draws_with_no_weight():
    paths = xj.Paths(
        np.float32([[-50], [1], [2], [3], [90]]), None, jnp.log(jnp.array([0, 2, 5, 3, 0]))
    )
    for quantile in (paths.quantile, lambda q: jax.jit(lambda p: p.quantile(q))(paths)):
        np.testing.assert_array_equal(quantile(np.array([0, 0.5, 1]))[:, 0], [1, 2, 3])


def test_copies_of_a_path_count_once():
    distinct = xj.Paths(jax.random.normal(jax.random.key(0), (50, 3)))
    origins = np.arange(200) % 50
    copies = xj.Paths(distinct.states[origins], origins=origins)
    assert copies.ess == pytest.approx(50)
    np.testing.assert_allclose(copies.standard_error(), distinct.standard_error(), rtol=0.01)
    assert distinct.resample(jax.random.key(1), num_draws=5000).ess == pytest.approx(50, rel=0.02)
