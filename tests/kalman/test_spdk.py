import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import xmcjax as xj
from tests.kalman import dense
from tests.toys import assert_mean

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
Y = np.array([1.0, 2.0, 3.0])
DRAWS = 20_000


def model_b(transitions=(1.0, 1.0), variance=1.0, offset=0.0, initial=1.0, unit=1.0):
    transitions, variance, initial = xj.TimeVarying(transitions), variance * unit, initial * unit
    return xj.LinearGaussian(0.0, initial, transitions, variance, 1.0, unit, 0.0, offset)


class Robust(xj.StateSpaceModel):
    """Student t noise, whose curvature is negative at an outlier."""

    phi: float = 0.9

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(self.phi * x + 0.3 * jnp.cos(t), 0.3)

    def observation(self, x, t):
        return dist.StudentT(4.0, x, 0.5)


class Panel(xj.SignalModel):
    """Two counts with exposures, from three states of which one has no noise."""

    exposure: xj.TimeVarying

    def signal_form(self):
        return xj.LinearGaussian(
            initial_cov=np.eye(3),
            transition_matrix=[[0.9, 0.2, 0], [-0.3, 0.7, 0], [0, 0, 1]],
            transition_cov=[[0.1, 0.05, 0], [0.05, 0.2, 0], [0, 0, 0]],
            observation_matrix=[[1, 0, 1], [0.5, 1, -1]],
            observation_offset=[0.5, -0.5],
            transition_offset=[0.1, 0, 0],
            diffuse=[2],
        )

    def response(self, signal, t):
        return dist.Poisson(self.exposure[t] * jnp.exp(signal))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (model_b(), Y),
        (model_b(), np.array([1, np.nan, 3])),
        (model_b(), np.array([np.nan, 2, 3])),
        (model_b(), np.full(3, np.nan)),
        (model_b(variance=0.0), Y),
        (model_b(offset=100.0), Y + 100),
        (model_b((2.0, -0.5)), Y),
        (model_b(unit=1e-12), Y * 1e-6),
        (model_b(initial=1e7), Y),
        (model_b(initial=1e12), Y),
    ],
)
@pytest.mark.quick
def test_a_gaussian_model_gets_exact_draws_with_equal_weights(model, y):
    paths = xj.smooth(KEY, model, y, num_draws=DRAWS, method=xj.SPDK())
    exact = xj.kalman_smoother(model, y)
    sd = np.sqrt(exact.cov.ravel())
    np.testing.assert_allclose((paths.mean() - exact.mean)[:, 0] / sd, 0, atol=1e-4)
    np.testing.assert_allclose(paths.log_weights, exact.log_likelihood, atol=3e-4)
    assert paths.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=1e-4)
    z = np.asarray(paths.states - exact.mean[None], float)[..., 0] / sd
    tolerance = 4.5 * np.sqrt(2 / (DRAWS / 2))
    np.testing.assert_allclose(np.mean(z**2, axis=0), 1, atol=tolerance)
    correlations = exact.lag_cov.ravel() / sd[1:] / sd[:-1]
    np.testing.assert_allclose(np.mean(z[:, 1:] * z[:, :-1], axis=0), correlations, atol=tolerance)
    assert (paths.log_density is None) == (model.transition_cov == 0)


SV_RETURNS = np.array([0.5, 0.0, -2.0, np.nan, 0.0, 0.1, 4.0, -0.3])
OUTLIERS = np.array([0.2, 0.5, 3.0, 0.1, np.nan, -0.4, -3.0, 0.3])


@pytest.mark.parametrize(
    ("model", "y", "antithetic"),
    [
        (xj.models.StochasticVolatility(-0.5, 0.9, 0.4), SV_RETURNS, True),
        (Robust(), OUTLIERS, False),
    ],
    ids=["zero curvature", "negative curvature"],
)
def test_weighted_draws_agree_with_the_grid(model, y, antithetic):
    paths = xj.smooth(KEY, model, y, num_draws=DRAWS + 1, method=xj.SPDK(antithetic=antithetic))
    exact = xj.Grid(num_points=300, bounds=(-7, 7)).smoother(model, y)

    def moments(x):
        return jnp.stack([x, (x - exact.mean[:, 0]) ** 2], axis=1)

    gaps = paths.mean(moments) - np.column_stack([exact.mean, exact.cov[:, 0]])
    assert np.all(np.abs(gaps) < 4.5 * paths.standard_error(moments))
    assert abs(paths.log_likelihood - exact.log_likelihood) < 4.5 * paths.log_likelihood_se
    assert paths.ess > DRAWS / 4
    # The draws' density gives the same weights by the general formula.
    np.testing.assert_allclose(
        xj.reweight(model, y, paths).log_weights, paths.log_weights, atol=1e-3
    )


def test_laplace_likelihood_keeps_negative_curvature():
    seen, times = ~np.isnan(OUTLIERS), np.arange(7)

    def cost(x):
        moves = stats.norm.logpdf(x[1:], 0.9 * x[:-1] + 0.3 * np.cos(times), 0.3).sum()
        return -stats.norm.logpdf(x[0]) - moves - stats.t.logpdf(OUTLIERS, 4, x, 0.5)[seen].sum()

    mode, steps = optimize.minimize(cost, np.zeros(8)).x, 1e-3 * np.eye(8)
    hessian = [
        [
            cost(mode + a + b) - cost(mode + a - b) - cost(mode - a + b) + cost(mode - a - b)
            for a in steps
        ]
        for b in steps
    ]
    laplace = -cost(mode) - np.linalg.slogdet(np.array(hessian) / 4e-6 / (2 * np.pi))[1] / 2

    found = xj.SPDK().approximation(Robust(), OUTLIERS)
    assert found.curvature[2] < 0 and found.curvature[4] == 0
    np.testing.assert_allclose(found.mode, mode, atol=1e-4)
    assert found.log_likelihood == pytest.approx(laplace, abs=1e-3)


def test_the_approximating_model_is_that_of_durbin_and_koopman():
    """Kalman's smoother on (z, A) returns the mode, and its likelihood gives Laplace's."""
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 3, (12, 2))
    y = rng.poisson(40 * exposure).astype(float)  # far from the start: full steps would overflow
    y[3], y[5, 0] = np.nan, np.nan
    model = Panel(xj.TimeVarying(exposure))
    found = xj.SPDK().approximation(model, y)

    signal, seen = np.asarray(found.signal, float), ~np.isnan(y)
    rate = exposure * np.exp(signal)
    np.testing.assert_allclose(np.einsum("tii->ti", found.curvature), rate * seen, rtol=1e-4)
    z = signal + (y - rate) / rate
    linear = model.signal_form().replace(observation_cov=xj.TimeVarying(np.eye(2) / rate[:, None]))
    exact = xj.kalman_smoother(linear, z)
    np.testing.assert_allclose(found.mode, exact.mean, atol=1e-3)
    ratios = stats.poisson.logpmf(y, rate) - stats.norm.logpdf(z, signal, rate**-0.5)
    assert found.log_likelihood == pytest.approx(
        float(exact.log_likelihood) + ratios[seen].sum(), abs=5e-3
    )

    with pytest.raises(ValueError, match=r"did not converge.*undefined at step 2"):
        xj.SPDK().approximation(model, np.where(np.arange(12)[:, None] == 2, -1, y))
    with pytest.raises(ValueError, match=r"did not converge.*diffuse"):
        xj.SPDK().approximation(model, np.full_like(y, np.nan))
    with pytest.raises(ValueError, match="whole numbers"):
        xj.SPDK().approximation(model, y + 0.5)


def test_the_simulated_likelihood_is_smooth_and_has_the_right_gradient(float64):
    @jax.jit
    @jax.value_and_grad
    def likelihood(parameters):
        model = xj.models.StochasticVolatility(*parameters)
        return xj.SPDK(likelihood_draws=20, max_iterations=20).log_likelihood(
            KEY, model, SV_RETURNS
        )

    point, steps = np.array([-0.5, 0.9, 0.4]), 1e-5 * np.eye(3)
    differences = [(likelihood(point + h)[0] - likelihood(point - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(likelihood(point)[1], differences, rtol=1e-6)
    # Newton climbs this density's steep side by one unit a step, so 20 steps fall short.
    assert np.isnan(likelihood(np.array([-60, 0.9, 0.4]))[0])


def test_too_few_iterations_are_reported():
    with pytest.raises(ValueError, match=r"did not converge\. Raise max_iterations from 1"):
        xj.SPDK(max_iterations=1).approximation(Robust(), OUTLIERS + 1)


def with_law(name, law):
    return type("Changed", (Robust,), {name: lambda self, x, t: law(x)})()


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (xj.models.Kitagawa(), "not linear in x"),
        (with_law("transition", lambda x: dist.Normal(jnp.where(x > 0, x, x / 2))), "not linear"),
        (with_law("transition", lambda x: dist.Normal(x / 2 + jnp.sign(x))), "not linear"),
        (with_law("transition", lambda x: dist.Normal(x, 1 + x**2)), "variance that depends on x"),
        (
            with_law("transition", lambda x: distrax.Laplace(x, 1.0)),
            "not a distrax or NumPyro normal",
        ),
        (with_law("observation", lambda x: xj.Implicit(lambda key: x)), "Implicit"),
        (xj.PathModel(lambda key, n: (jnp.ones(n), jnp.ones(n))), "only simulates whole paths"),
    ],
)
def test_refusals_say_what_the_model_lacks(model, reason):
    with pytest.raises(xj.UnsupportedModelError, match=reason):
        xj.SPDK().approximation(model, Y)


def test_numpyros_idioms_and_a_gap_in_a_shifted_law():
    class Shifted(xj.StateSpaceModel):
        def initial(self):
            return dist.Normal(0, 1).expand([1]).to_event(1)

        def transition(self, x, t):
            return dist.Normal(x, 1).to_event(1)

        def observation(self, x, t):
            shift = dist.transforms.AffineTransform(1.0, 1.0)
            return dist.TransformedDistribution(dist.LogNormal(x[0], 1.0), shift)

    mode = xj.SPDK().approximation(Shifted(), 1 + np.exp([1, np.nan, 3])).mode
    np.testing.assert_allclose(mode[:, 0], np.array([6, 11, 16]) / 7, rtol=1e-4)


def test_the_few_draws_of_a_chain_are_exact_for_a_linear_model_of_three_states():
    rng, method = np.random.default_rng(0), xj.SPDK()
    model, y = dense.random_model(rng, xj.LinearGaussian, 7, 3, 2), dense.random_series(rng, 7, 2)
    exact, y = dense.condition(model, y, 3), jnp.asarray(y)
    guide = jax.jit(method.guide)(model, y + 1)  # of other data, so that the search has work to do
    values, paths = jax.vmap(lambda key: method.likelihood_and_path(key, model, y, 3, guide))(
        jax.random.split(KEY, 2000)
    )
    np.testing.assert_allclose(values, exact.log_likelihood, atol=2e-3)
    assert_mean(paths, exact.mean)
    assert_mean((paths - exact.mean[None]) ** 2, np.diagonal(exact.cov, axis1=1, axis2=2))
