import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import xmcjax as xj
from xmcjax.xmc.planning.lag_order import find_order

PERIOD, STEPS = 17, 19


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", [1, 4, 30])
def test_an_autoregression_shows_its_order(seed, order):
    shocks = np.random.default_rng(seed).standard_t(4, (4096, 70, 2))
    x = lfilter([1], [1, *[0] * (order - 1), -0.7], shocks[..., 0])
    assert find_order(np.stack([x, x + shocks[..., 1], 0 * x], axis=2)) == order


def seasonal(key, num_steps):
    effects, shocks, noise = jax.random.normal(key, (3, num_steps))
    x = effects[jnp.arange(num_steps) % PERIOD] + 0.2 * shocks
    return x, x + noise


@pytest.mark.slow
def test_the_default_window_reaches_a_season_back():
    key, model, method = jax.random.key(0), xj.PathModel(seasonal), xj.XMC(num_paths=20_000)
    season = np.arange(STEPS) % PERIOD
    prior = (season[:, None] == season[None]) + 0.04 * np.eye(STEPS)
    gain = prior @ np.linalg.inv(prior + np.eye(STEPS))
    cov, y = prior - gain @ prior, np.random.default_rng(0).normal(size=STEPS)
    y[1] = 2.0  # the last step shares its season, and nothing with the steps between
    filtered = xj.fit_predictor(key, model, STEPS, method=method).predict(y)[-1]
    assert abs(filtered - (gain @ y)[-1]) < 5 * np.sqrt(cov[-1, -1] * 20 / 20_000)
    draws = xj.smooth(key, model, y, num_draws=10_000, method=method).states
    assert abs(np.corrcoef(draws[:, 1], draws[:, -1])[0, 1] - cov[1, -1] / cov[1, 1]) < 0.02
