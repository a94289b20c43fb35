import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.lowering import needs_cpu

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
Y = np.array([1.0, 2.0, 3.0])
METHODS = {
    "mcmc": xj.FFBS(num_particles=2000, num_runs=24),
    "exact": xj.FFBS(num_particles=700, num_runs=24, backward="exact"),
    "auxiliary": xj.FFBS(num_particles=700, num_runs=24, mcmc_steps=3, kind="auxiliary"),
}


def model_b(transitions=(1.0, 1.0), variance=1.0, offset=0.0):
    return xj.LinearGaussian(0.0, 1.0, xj.TimeVarying(transitions), variance, 1.0, 1.0, 0.0, offset)


CASES = {
    "B": (model_b(), Y, np.array([12, 23, 31]) / 13),
    "missing": (model_b(), np.array([1, np.nan, 3]), np.array([6, 11, 16]) / 7),
    "all missing": (model_b(), np.full(3, np.nan), np.zeros(3)),
    "offset": (model_b(offset=100.0), Y + 100, np.array([12, 23, 31]) / 13),
    "asymmetric": (model_b((2.0, -0.5)), Y, np.array([37 / 70, 38 / 35, 43 / 35])),
    "singular": (model_b(variance=0.0), Y, np.full(3, 1.5)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", METHODS)
def test_paths_have_the_joint_law_of_kalman(name, case):
    model, y, mean = CASES[case]
    paths = xj.smooth(KEY, model, y, num_draws=12_001, method=METHODS[name])
    exact = xj.kalman_smoother(model, y)
    assert paths.states.shape == (12_001, 3, 1)

    def moments(x):
        z = x[:, 0] - mean
        return z, z**2, z[1:] * z[:-1]

    expected = 0.0, exact.cov.ravel(), exact.lag_cov.ravel()
    found = zip(paths.mean(moments), expected, paths.standard_error(moments), strict=True)
    for value, wanted, error in found:
        assert np.all(np.abs(value - wanted) < 5 * error) and np.all(error < 0.08)
    assert abs(paths.log_likelihood - exact.log_likelihood) < 5 * paths.log_likelihood_se + 1e-5
    if case == "singular":
        assert np.ptp(np.asarray(paths.states), axis=1).max() == 0


@pytest.mark.parametrize("case", CASES)
def test_marginal_smoother_agrees_with_kalman(case):
    model, y, mean = CASES[case]
    result = METHODS["exact"].smoother(KEY, model, y)
    assert np.all(np.abs(result.mean[:, 0] - mean) < 5 * result.standard_error()[:, 0])
    cov = xj.kalman_smoother(model, y).cov
    np.testing.assert_allclose(result.cov, cov, rtol=5 * np.sqrt(4 / result.ess.min()))
    np.testing.assert_allclose(np.exp(result.log_weights).sum(axis=1), 1, rtol=1e-4)


def test_kitagawa_agrees_with_the_grid_and_backward_steps_undo_the_collapse_of_ancestry():
    model = xj.models.Kitagawa(sigma_x=3.0)
    y = xj.simulate(KEY, model, 40)[1][0]
    exact = xj.Grid(num_points=500, bounds=(-35, 35)).smoother(model, y)
    paths = xj.smooth(KEY, model, y, num_draws=24 * 500, method=METHODS["mcmc"])
    z = (paths.mean() - exact.mean[:, 0]) / paths.standard_error()
    assert np.sqrt(np.mean(z**2)) < 1.6
    assert abs(paths.log_likelihood - exact.log_likelihood) < 5 * paths.log_likelihood_se
    assert len(np.unique(paths.states[:500, 0])) > 100


@needs_cpu
def test_exact_sampling_never_holds_all_pairs():
    def draw(key):
        method = xj.FFBS(num_particles=20_000, backward="exact")
        return xj.smooth(key, xj.models.Kitagawa(), Y, num_draws=20_000, method=method).states

    memory = jax.jit(draw).lower(KEY).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.02 * 4 * 20_000**2


def test_paths_that_share_few_ancestors_get_a_warning():
    model = xj.LinearGaussian([0, 0], np.eye(2), np.eye(2), np.diag([1, 0]), [[1, 0]], 0.1)
    y = xj.simulate(KEY, model, 200)[1][0]
    with pytest.warns(xj.ReliabilityWarning) as caught:
        paths = xj.smooth(KEY, model, y, method=xj.FFBS(num_particles=1000))
    assert any("paths start from effectively" in str(w.message) for w in caught)
    with pytest.raises(ValueError, match="num_runs"):
        paths.standard_error()


@pytest.mark.quick
def test_one_step_in_float64(float64):
    model = xj.models.LocalLevel(1.0, 1.0, initial_var=1.0)
    paths = xj.smooth(KEY, model, [2.0], num_draws=4000, method=xj.FFBS())
    assert paths.states.dtype == np.float64
    assert abs(paths.mean()[0] - 1) < 5 * np.sqrt(0.5 / 4000 + 0.5 / 4000)


def test_refusals_name_what_is_missing():
    class Simulated(xj.models.Kitagawa):
        def observation(self, x, t):
            return xj.Implicit(lambda key: x + jax.random.normal(key))

    with pytest.raises(xj.UnsupportedModelError, match=r"density of Simulated\.observation"):
        xj.smooth(KEY, Simulated(), Y, method=xj.FFBS())
    with pytest.raises(xj.UnsupportedModelError, match="diffuse"):
        xj.smooth(KEY, xj.models.LocalLevel(1, 1, diffuse=True), Y, method=xj.FFBS())
    with pytest.raises(ValueError, match="backward must be one of"):
        xj.FFBS(backward="rejection")


def test_a_collapse_in_the_middle_of_the_paths_warns():
    """The filter keeps some weight at each step, and the first steps have no data to thin them."""

    class Many(xj.StateSpaceModel):
        def initial(self):
            return dist.Normal(jnp.zeros(10), 1.0)

        def transition(self, x, t):
            return dist.Normal(jnp.where(t < 3, 0.0, 0.95) * x, jnp.where(t < 3, 1.0, 0.3))

        def observation(self, x, t):
            return dist.Normal(x, 1.5)

    y = np.array(xj.simulate(KEY, Many(), 40)[1][0])
    y[:3] = np.nan
    with pytest.warns(xj.ReliabilityWarning, match="pass through effectively"):
        xj.smooth(KEY, Many(), y, method=xj.FFBS(num_particles=1000, mcmc_steps=4))
