"""Hamiltonian chains against the Kalman smoother and the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.lowering import needs_cpu
from tests.toys import Regimes, without_densities
from xmcjax.methods.hmc.convergence import measure

pytestmark = pytest.mark.slow

KEY, DRAWS = jax.random.key(0), 4096
Y = np.array([0.5, 2.0, np.nan, 1.0, 3.0, 0.2])


class Seen(xj.StateSpaceModel):
    """With `fold` at 1, y does not tell the state's sign."""

    fold: float = 0.0
    noise: float = 1.0

    def initial(self):
        return dist.Normal(0.0, 2.0)

    def transition(self, x, t):
        return dist.Normal(0.9 * x, 0.5)

    def observation(self, x, t):
        return dist.StudentT(8.0, x + self.fold * (jnp.abs(x) - x), self.noise)


class Positive(Seen):
    def initial(self):
        return dist.LogNormal(0.0, 0.7)

    def transition(self, x, t):
        return dist.LogNormal(0.7 * jnp.log(x), 0.5)


def assert_moments(paths, mean, variance):
    """Each chain is one observation."""
    states = np.asarray(paths.states, float).reshape(64, -1, *np.shape(mean))
    for values, exact in ((states, mean), ((states - mean) ** 2, variance)):
        by_chain = values.mean(axis=1)
        np.testing.assert_array_less(abs(by_chain.mean(axis=0) - exact), 5 * by_chain.std(0) / 8)


@pytest.mark.parametrize(
    ("model", "bounds"),
    [(Seen(), (-9, 9)), (Positive(), (0.004, 16))],
)
def test_it_agrees_with_the_grid(model, bounds):
    exact = xj.Grid(num_points=2000, bounds=bounds).smoother(model, Y)
    paths = xj.smooth(KEY, model, Y, method=xj.HMC(), num_draws=DRAWS)
    assert_moments(paths, np.asarray(exact.mean[:, 0]), exact.cov[:, 0, 0])
    assert paths.states.min() > min(bounds[0], 0) and not paths.approximate


def test_it_agrees_with_kalman_in_twelve_dimensions():
    class Wide(xj.StateSpaceModel):
        def initial(self):
            return dist.Normal(jnp.zeros(12), 100.0)

        def transition(self, x, t):
            return dist.Normal(x, 0.1)

        def observation(self, x, t):
            return dist.Normal(x, 1.0)

    y, level = np.add.outer(Y, np.arange(12.0)), xj.models.LocalLevel(0.1, 1.0, initial_var=1e4)
    exact = [xj.kalman_smoother(level, column) for column in y.T]
    moments = np.hstack([e.mean for e in exact]), np.hstack([e.cov[:, 0] for e in exact])
    assert_moments(xj.smooth(KEY, Wide(), y, method=xj.HMC(), num_draws=DRAWS), *moments)


def test_chains_in_different_modes_warn():
    with pytest.warns(xj.ReliabilityWarning, match="chains disagree.*Longer runs did not help"):
        xj.smooth(KEY, Seen(fold=1.0, noise=0.2), 4 + Y / 10, method=xj.HMC(), num_draws=DRAWS)


@needs_cpu
def test_chains_that_have_not_converged_run_on_unless_their_budget_is_given(monkeypatch):
    model, y = Seen(noise=0.05), Y + 50 * (np.arange(6) == 3)  # the ensemble follows the outlier
    monkeypatch.setattr("xmcjax.methods.hmc.method.MAX_LEAPFROG_STEPS", 2)
    with pytest.warns(xj.ReliabilityWarning, match="Raise num_warmup"):
        xj.smooth(KEY, model, y, method=xj.HMC(num_warmup=48), num_draws=DRAWS)
    exact = xj.Grid(num_points=2000, bounds=(-9, 9)).smoother(model, y)
    paths = xj.smooth(KEY, model, y, method=xj.HMC(), num_draws=DRAWS)
    assert_moments(paths, np.asarray(exact.mean[:, 0]), exact.cov[:, 0, 0])


def test_it_names_what_the_model_lacks():
    for model, lack in (
        (Regimes(np.eye(3), 1.0), "continuous"),
        (without_densities(Seen()), "dens"),
    ):
        with pytest.raises(xj.UnsupportedModelError, match=lack):
            xj.smooth(KEY, model, Y, method=xj.HMC())
    with pytest.raises(ValueError, match="num_chains"):
        xj.HMC(num_chains=2)


def test_the_checks_tell_noise_from_memory_and_drift():
    rng = np.random.default_rng(0)
    fresh = rng.normal(size=(32, 50, 2, 64))
    sound = measure(fresh)
    assert sound.noise == pytest.approx((32 * 64) ** -0.5, rel=0.05) and sound.r_hat < 1.02
    assert measure(fresh + rng.normal(size=(50, 2, 64))).memory == pytest.approx(0.5, abs=0.05)
    late = 0.3 * (np.arange(32) >= 16)[:, None, None, None]
    assert measure(fresh + late).drift == pytest.approx(0.3, abs=0.03)
