import jax
import numpy as np
import pytest

import xmcjax as xj
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.planning import tuning
from xmcjax.xmc.planning.pilot import run_pilot
from xmcjax.xmc.planning.sampler import make_plan

pytestmark = pytest.mark.slow

VOLATILITY = xj.models.StochasticVolatility(0.0, 0.9, 0.3)


@pytest.mark.parametrize(
    ("model", "given", "estimator", "focused"),
    [
        (xj.models.LocalLevel(1.0, 1.0), True, "Linear", False),
        (VOLATILITY, True, "MDN", True),
        (VOLATILITY, False, "Recurrent", False),
        (xj.models.Kitagawa(), False, "MDN", False),
        (xj.PathModel(VOLATILITY.simulate_path), True, "Recurrent", False),
    ],
)
def test_the_default_suits_the_model(model, given, estimator, focused):
    pilot = run_pilot(jax.random.key(0), model, 8)
    y = pilot.observations[0] if given else None
    plan = make_plan(xj.XMC(), pilot, y, Gaps(np.ones((8, 1), bool)))
    assert (type(plan.estimator).__name__, plan.problem.design.focused) == (estimator, focused)
    assert plan.tuning_steps == (6, 7)


def test_the_last_step_is_tuned_apart_and_sees_further_back(monkeypatch):
    """In a local level with little state noise, only the last step gains from old observations."""
    monkeypatch.setattr(tuning, "tune", lambda key, start, *_: (start._replace(window=2), 1))
    model, y = xj.models.LocalLevel(0.05, 1.0, initial_var=1.0), np.zeros(4)
    method = xj.XMC.paper(
        estimator=xj.estimators.MDN(hidden=(8,), num_components=1, num_updates=(300,)),
        window=None, num_paths=20_000, tuning_trials=1, measure_error=False,
    )  # fmt: skip
    sampler = xj.fit_sampler(jax.random.key(0), model, num_steps=4, method=method)
    assert sampler.report.window == 2 and "a window of 4 for the last" in sampler.report.reason
    x = np.zeros((1, 4))
    same, moved = (sampler.conditionals.log_prob(x, v[:, None]) for v in (y, 2 * np.eye(4)[0]))
    assert (same != moved).ravel().tolist() == [True, True, False, True]
