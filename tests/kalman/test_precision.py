"""The answer is that of float64, with nothing to enable; and in float32 it is nearly so."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import xmcjax as xj
from xmcjax.runtime import devices

TREND = xj.models.IntegratedRandomWalk(1.0, 1.0)
LAGGED = xj.FlexibleLinear(
    0.0, np.eye(2), [[1.0, 1.0], [0.0, 1.0]], np.diag([0.1, 1.0]), [[0.5, 0.0]], 1.0,
    lagged_state_matrix=[[0.5, 0.0]], cross_cov=[[0.1], [0.3]],
)  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "length", "parallel"),
    [(TREND, 1000, False), (TREND, 4000, False), (LAGGED, 1000, False), (TREND, 1000, True)],
)
def test_the_end_of_a_long_gap(model, length, parallel):
    y = np.zeros(length, np.float32)
    y[50:-50] = np.nan
    found = xj.kalman_smoother(model, y, parallel=parallel)
    with jax.enable_x64(True):
        exact = jax.device_get(xj.kalman_smoother(model, y))
    sd = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))
    assert np.abs((found.cov - exact.cov) / sd[:, None] / sd[..., None]).max() < 0.01
    assert np.abs((found.lag_cov - exact.lag_cov) / sd[:-1, None] / sd[1:, :, None]).max() < 0.01
    if model is TREND and length == 1000:
        assert found.cov[949, 0, 0] == pytest.approx(3.3115, abs=2e-3)


Y = np.float32([0.3, 0.5, 0.4, 0.9, 1.1, 1.0])
KEY = jax.random.key(0)


def far_series(level, sigma_x, sigma_y, length):
    rng = np.random.default_rng(1)
    return level + sigma_x * rng.normal(size=length).cumsum() + sigma_y * rng.normal(size=length)


def log_density_of_changes(y, sigma_x, sigma_y):
    """The diffuse log-likelihood of a local level, from the normal law of its differences."""
    size = len(y) - 1
    beside = np.eye(size, k=1) + np.eye(size, k=-1)
    cov = (sigma_x**2 + 2 * sigma_y**2) * np.eye(size) - sigma_y**2 * beside
    return stats.multivariate_normal(cov=cov).logpdf(np.diff(y)) - np.log(2 * np.pi) / 2


@pytest.mark.parametrize(("level", "sds"), [(1e6, (0.01, 1.0)), (5.4e6, (0.02, 0.05))])
def test_a_level_far_from_zero(level, sds):
    model, y = xj.models.LocalLevel(*sds, diffuse=True), far_series(level, *sds, 300)
    exact, near = log_density_of_changes(y, *sds), xj.kalman_smoother(model, y - level)
    assert xj.Kalman().log_likelihood(None, model, y) == pytest.approx(exact, abs=1e-4)
    table = xj.kalman_smoother(model, y).to_frame()
    np.testing.assert_allclose(table - [level, 0, level, level, level], near.to_frame(), atol=1e-7)
    assert not jax.config.jax_enable_x64

    value, slope = jax.jit(jax.value_and_grad(lambda m: xj.Kalman().log_likelihood(None, m, y)))(
        model
    )
    assert value.dtype == np.float32 and value == pytest.approx(exact, abs=0.01)
    above, below = (log_density_of_changes(y, sds[0] + h, sds[1]) for h in (1e-5, -1e-5))
    assert slope.sigma_x == pytest.approx((above - below) / 2e-5, rel=0.01)


@pytest.mark.slow
def test_traced_float32_data_are_centred():
    y = (1e6 + 3 * np.arange(400) + far_series(0, 0.01, 1.0, 400)).astype(np.float32)
    model = xj.models.IntegratedRandomWalk(0.001, 1.0, diffuse=True)
    exact, found = xj.kalman_smoother(model, np.float64(y)), jax.jit(xj.kalman_smoother)(model, y)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)
    assert np.abs(found.mean - exact.mean)[:, 0].max() < 0.07  # float32's spacing is 0.06


@pytest.mark.slow
def test_draws_forecasts_and_residuals_keep_the_digits():
    level, model = 5.4e6, xj.models.LocalLevel(0.02, 0.05, diffuse=True)
    y = pd.Series(far_series(level, 0.02, 0.05, 40))
    y[7] = np.nan
    for verb in (xj.smooth, xj.impute, lambda *given: xj.forecast(*given, horizon=2)):
        far, near = (verb(KEY, model, data).to_frame() for data in (y, y - level))
        np.testing.assert_allclose(far - [level, 0, level, level, level], near, atol=1e-6)
    far, near = (xj.residuals(KEY, model, data).values for data in (y, y - level))
    np.testing.assert_allclose(far, near, atol=1e-5)


class Position(xj.StateSpaceModel):
    start: float

    def initial(self):
        return dist.Normal(self.start, 1.0)

    def transition(self, x, t):
        return dist.Normal(x, 0.02)

    def observation(self, x, t):
        return dist.Normal(x, 0.05)


@pytest.mark.slow
def test_any_method_keeps_the_digits_that_float32_would_lose():
    y = far_series(5.4e6, 0.02, 0.05, 30)
    exact = xj.kalman_filter(xj.models.LocalLevel(0.02, 0.05, 5.4e6, 1.0), y)
    found = xj.particle_filter(KEY, Position(5.4e6), y)
    assert np.abs(found.mean - exact.mean).max() < 0.01  # the filter's sd is 0.03
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.3)
    last = xj.smooth(KEY, Position(5.4e6), y).to_frame().iloc[-1]
    assert last["mean"] == pytest.approx(exact.mean[-1, 0], abs=0.004)


@pytest.mark.slow
def test_a_chain_keeps_the_digits_and_resumes_in_its_own_precision():
    y, model = far_series(5.4e6, 0.02, 0.05, 60), xj.models.LocalLevel(0.02, 0.05, diffuse=True)
    options = {"prior": {"sigma_x": dist.Uniform(0.001, 0.1)}, "num_samples": 200}
    first = xj.sample_posterior(KEY, model, y, **options)
    found = xj.sample_posterior(KEY, model, y, resume=first, **options)
    grid = np.linspace(0.001, 0.1, 200)
    weights = np.exp([log_density_of_changes(y, sd, 0.05) for sd in grid])
    row = found.to_frame().loc["sigma_x"]
    assert abs(row["mean"] - weights @ grid / weights.sum()) < 4 * row["standard_error"]
    assert 0.01 < found.paths.to_frame()["sd"].mean() < 0.04


@pytest.mark.slow
def test_known_values_come_back_unchanged():
    y = np.array([123456789.0, np.nan, 23456789.1])
    model = xj.models.LocalLevel(1e8, 1e7, initial_mean=1e8, initial_var=1e16)
    for method in (None, xj.FFBS()):
        drawn = xj.impute(KEY, model, y, method=method).observations
        assert (drawn[:, ::2] == y[::2]).all() and np.isfinite(drawn).all()


def test_an_undefined_offset_is_no_gap():
    def log_likelihood(offset):
        model = xj.LinearGaussian(0.0, 1.0, 0.5, 1.0, 1.0, 1.0, observation_offset=offset)
        return xj.Kalman().log_likelihood(None, model, Y)

    found = jax.jit(jax.vmap(log_likelihood))(np.array([0.0, np.nan]))
    assert np.isfinite(found[0]) and np.isnan(found[1])


def test_summaries_keep_the_digits_beside_a_whole_part():
    level = 5.4e6 + np.array([[0.01], [0.03]])
    frame = xj.Paths({"jump": np.zeros((2, 1), int), "level": level}).to_frame()
    np.testing.assert_allclose(frame["level"].iloc[0, :2] - [5.4e6, 0], [0.02, 0.01], atol=1e-8)


def test_a_precise_sensor_keeps_its_noise_in_float32():
    found = xj.kalman_filter(xj.models.LocalLevel(1.0, 1e-6, diffuse=True), Y)
    assert found.cov.dtype == np.float32
    np.testing.assert_allclose(np.sqrt(found.cov), 1e-6, rtol=0.02)


@pytest.mark.slow
def test_a_root_near_one_is_computed_in_float64():
    model = xj.models.ARMA(ar=[1.998, -0.998001])
    with jax.enable_x64(True):
        exact = float(xj.Kalman().log_likelihood(None, model, Y))
    assert xj.Kalman().log_likelihood(None, model, Y) == pytest.approx(exact, abs=1e-9)
    with pytest.warns(xj.ReliabilityWarning, match=r"ARMA\.ar has a root.*jax_enable_x64"):
        jax.eval_shape(lambda y: xj.Kalman().log_likelihood(None, model, y), Y)


@pytest.mark.slow
@pytest.mark.parametrize("ar", [[0.999], [1.8, -0.81], [1.9, -0.9025], [1.96, -0.9604]])
def test_a_root_keeps_its_digits_in_either_precision(ar):
    found = xj.Kalman().log_likelihood(None, xj.models.ARMA(ar=ar), Y)
    with jax.enable_x64(True):
        exact = float(xj.Kalman().log_likelihood(None, xj.models.ARMA(ar=ar), Y))
    assert found == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_a_search_in_float32_converges_to_the_same_estimate(monkeypatch):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    y = np.cumsum(rng.normal(size=2000)) + 2 * rng.normal(size=2000)
    model, free = xj.models.LocalLevel(0.5, 1.0), ["sigma_x", "sigma_y"]
    exact = xj.estimate(key, model, y, free=free).to_frame()
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(devices, "on_cpu", lambda: True)
    found = xj.estimate(key, model, y, free=free)
    assert found.converged
    np.testing.assert_allclose(found.to_frame(), exact, rtol=0.01)
