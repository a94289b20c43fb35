"""What an ensemble chooses for itself, and what it leaves alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from xmcjax.methods.ensemble.settings import EnsembleSettings

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


class Flow(xj.StateSpaceModel):
    """Lorenz-96 with 36 states and no noise. A tuned textbook filter errs by 0.17 to 0.2."""

    def initial(self):
        return dist.Normal(2 + 4 * jnp.sin(jnp.arange(36.0)), 1.0)

    def transition(self, x, t):
        def velocity(x):
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

        return xj.Implicit(lambda key: xj.dynamics.runge_kutta(velocity, x, 0.05, 1))

    def observation(self, x, t):
        return dist.Normal(x, 1.0)


def rmse(mean, truth):
    return np.sqrt(np.mean((mean - truth)[50:] ** 2))


@pytest.fixture
def runs(monkeypatch):
    """The settings of every run that is made."""
    made, run = [], EnsembleSettings.run
    monkeypatch.setattr(EnsembleSettings, "run", lambda s, *a: made.append(s) or run(s, *a))
    return made


def test_few_members_follow_a_chaotic_flow_by_their_own_choices(runs):
    truth, y = (part[0] for part in xj.simulate(KEY, Flow(), 200))
    result = xj.ensemble_filter(KEY, Flow(), y, num_members=10, iterations=1)
    assert rmse(result.mean, truth) < 0.27
    assert result.options["inflation"] > 1 and result.options["localisation"] > 1
    assert "10 members, the linear update, inflation 1." in repr(result)

    runs.clear()
    given = {"num_members": 10, "inflation": 1.03, "iterations": 1}
    assert xj.ensemble_filter(KEY, Flow(), y, **given).options.items() > given.items()
    assert len(runs) > 1
    assert all((s.remedies.inflation, s.remedies.chosen.factor) == (1.03, 1) for s in runs)


def test_with_no_options_it_follows_that_flow():
    truth, y = (part[0] for part in xj.simulate(KEY, Flow(), 80))
    paths = xj.smooth(KEY, Flow(), y, method=xj.Ensemble(), num_draws=200)
    assert "the linear update" in paths.note
    assert rmse(paths.mean(), truth) < 0.17


LEVEL = xj.LinearGaussian(0.0, 1.0, 1.0, 0.01, 1.0, 1.0)


def test_an_easy_model_takes_one_run(runs):
    y = xj.simulate(KEY, LEVEL, 100)[1][0]
    assert xj.ensemble_filter(KEY, LEVEL, y).options["inflation"] == 1
    assert len(runs) == 1


def test_inflation_does_not_make_up_for_a_model_that_misfits(runs):
    # y wanders five times as fast as the model says, so more spread would forecast it better.
    y = xj.simulate(KEY, xj.LinearGaussian(0.0, 1.0, 1.0, 0.25, 1.0, 1.0), 100)[1][0]
    with pytest.warns(xj.ReliabilityWarning, match="lost track of y"):
        result, exact = xj.ensemble_filter(KEY, LEVEL, y), xj.kalman_filter(LEVEL, y)
    assert any(s.remedies.chosen.factor > 1 for s in runs)
    assert result.options["inflation"] == 1 and not result.options["adaptive"]
    assert np.mean(result.cov / exact.cov) == pytest.approx(1, abs=0.1)


def test_tapers_are_not_sought_under_jit():
    with pytest.raises(xj.UnsupportedModelError, match=r"\.tune\(key, model, y\)"):
        jax.jit(lambda y: xj.ensemble_filter(KEY, LEVEL, y, localisation=True))(np.zeros(3))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda y: xj.Ensemble().tune(KEY, LEVEL, y))(np.zeros(3))
