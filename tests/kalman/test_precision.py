"""In float32 the answer is that of float64, or a warning says that it is not."""

import jax
import numpy as np
import pytest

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
    y = np.zeros(length)
    y[50:-50] = np.nan
    found = xj.kalman_smoother(model, y, parallel=parallel)
    with jax.enable_x64(True):
        exact = jax.device_get(xj.kalman_smoother(model, y))
    sd = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))
    assert np.abs((found.cov - exact.cov) / sd[:, None] / sd[..., None]).max() < 0.01
    assert np.abs((found.lag_cov - exact.lag_cov) / sd[:-1, None] / sd[1:, :, None]).max() < 0.01
    if model is TREND and length == 1000:
        assert found.cov[949, 0, 0] == pytest.approx(3.3115, abs=2e-3)


Y = [0.3, 0.5, 0.4, 0.9, 1.1, 1.0]


def test_a_root_near_one_warns():
    with pytest.warns(xj.ReliabilityWarning, match=r"ARMA\.ar has a root.*jax_enable_x64"):
        xj.Kalman().log_likelihood(None, xj.models.ARMA(ar=[1.998, -0.998001]), Y)


@pytest.mark.slow
@pytest.mark.parametrize("ar", [[0.999], [1.8, -0.81], [1.9, -0.9025], [1.96, -0.9604]])
def test_a_root_that_does_not_warn_keeps_its_digits(ar):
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
