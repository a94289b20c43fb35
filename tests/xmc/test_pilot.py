import jax
import numpy as np
import pytest

import xmcjax as xj
from xmcjax.xmc.pipeline.predictive_range import fit_predictive_range
from xmcjax.xmc.planning.pilot import Pilot, run_pilot

KEY = jax.random.key(0)


def walk(seed, steps=lambda e: e, noise=lambda e, x: e):
    first, second = np.random.default_rng(seed).normal(size=(2, 4096, 40))
    x = np.cumsum(steps(first), axis=1)
    return Pilot(None, x, (x + noise(second, x))[..., None])


@pytest.mark.parametrize("seed", range(5))
def test_normal_paths_pass(seed):
    pilot = walk(seed)
    assert pilot.gaussian and not pilot.heavy_tails


@pytest.mark.parametrize(
    "changes",
    [
        {"steps": lambda e: e + 0.02 * e**2},
        {"noise": lambda e, x: e + 0.02 * e**3},
        {"noise": lambda e, x: e * np.exp(0.01 * x)},
        {"noise": lambda e, x: e + 0.1 * x**2 * (np.arange(40) == 17)},
    ],
)
def test_slight_departures_from_normality_are_found(changes):
    assert not walk(0, **changes).gaussian


def test_a_wide_model_is_judged_rightly_on_few_paths():
    x, noise = np.random.default_rng(0).normal(size=(2, 64, 300, 64))
    assert Pilot(None, x, x + noise).gaussian
    assert not Pilot(None, x, np.exp(x) * noise).gaussian


def test_a_pilot_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="steady_after"):
        run_pilot(KEY, xj.models.LocalLevel(1.0, 1.0), 2 * 10**9)


def test_heavy_tailed_moves_are_found():
    assert walk(0, steps=np.tan).heavy_tails


def test_only_a_time_invariant_model_settles():
    assert run_pilot(KEY, xj.models.StochasticVolatility(0.0, 0.9, 0.3), 300).settles_by
    assert run_pilot(KEY, xj.models.Kitagawa(), 300).settles_by is None


def test_returns_in_the_wrong_unit_warn():
    model = xj.models.StableSV(1.677, -0.061, 1.91, 0.994, 0.165)
    series = run_pilot(KEY, model, 200).observations
    simulated = fit_predictive_range(series[200:], np.ones((200, 1), bool))
    for y in series[:200]:
        simulated.check(y)  # a warning fails the test
    returns = 100 * np.diff(np.log(xj.datasets.wti().to_numpy()))[400:600, None]
    simulated.check(returns)
    with pytest.warns(xj.ReliabilityWarning, match="unit of y"):
        simulated.check(returns / 100)
