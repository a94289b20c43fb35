import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpyro.distributions import constraints

import xmcjax as xj
from xmcjax.core import ranges
from xmcjax.parameters.free import Parameters

pytestmark = pytest.mark.slow

KEY, FREE = jax.random.key(0), ["sigma_x", "sigma_y"]


def fit_level(y, start=(10, 100), **options):
    return xj.estimate(KEY, xj.models.LocalLevel(*start, diffuse=True), y, free=FREE, **options)


@pytest.mark.parametrize("start", [(10, 100), (1, 1), (1e4, 1e-2), (1e-3, 1e4)])
@pytest.mark.quick
def test_nile(start):
    fit = fit_level(xj.datasets.nile(), start)
    assert fit.converged
    np.testing.assert_allclose([fit.model.sigma_x, fit.model.sigma_y], [38.33, 122.88], atol=0.005)
    assert not jax.config.jax_enable_x64


def test_standard_errors_agree_with_statsmodels():
    y = xj.datasets.nile().to_numpy()
    fit = fit_level(y)
    sd = np.array([fit.model.sigma_y, fit.model.sigma_x])
    peer = sm.tsa.UnobservedComponents(y, "local level", use_exact_diffuse=True)
    peer = peer.smooth(sd**2, cov_type="approx")
    np.testing.assert_allclose(fit.log_likelihood, peer.llf, rtol=0, atol=1e-6)
    errors = fit.to_frame()["standard_error"]
    np.testing.assert_allclose(errors[["sigma_y", "sigma_x"]], peer.bse / (2 * sd), rtol=1e-3)


def test_a_variance_on_the_boundary_is_reported():
    y = np.resize([1.0, -1.0], 100)
    with pytest.warns(xj.ReliabilityWarning, match="sigma_x is on the boundary"):
        fit = fit_level(y, (1, 1))
    assert fit.converged and fit.model.sigma_x < 1e-3
    assert np.isnan(fit.standard_errors["sigma_x"])
    np.testing.assert_allclose(fit.model.sigma_y, y.std(ddof=1), rtol=1e-4)


def test_stopping_early_is_reported():
    with pytest.warns(xj.ReliabilityWarning, match="without reaching a maximum"):
        assert not fit_level(xj.datasets.nile(), (1, 1), max_iterations=2).converged


def test_a_search_that_runs_out_of_iterations_goes_on(monkeypatch):
    monkeypatch.setattr("xmcjax.parameters.estimate._ITERATIONS", 3)
    with pytest.warns(xj.ReliabilityWarning, match="after 3 iterations"):
        fit_level(xj.datasets.nile(), max_iterations=3)
    fit = fit_level(xj.datasets.nile())
    assert fit.converged and fit.num_iterations > 3
    np.testing.assert_allclose([fit.model.sigma_x, fit.model.sigma_y], [38.33, 122.88], atol=0.05)


@pytest.mark.parametrize("level", [0.0, 0.1, 5e6])
def test_a_constant_series_has_no_maximum(level):
    with pytest.raises(ValueError, match=r"unbounded.*sigma_x, sigma_y.*fix the noise"):
        fit_level(np.full(100, level))


def test_a_line_has_none_either_unless_it_has_some_noise():
    line, noise = 0.3 + 0.1 * np.arange(40), 1e-9 * np.random.default_rng(0).normal(size=40)
    model = xj.models.IntegratedRandomWalk(0.0, 1.0, diffuse=True)
    for y in (line, line.astype(np.float32)):
        with pytest.raises(ValueError, match="unbounded"):
            xj.estimate(KEY, model, y, free=["sigma_y"])
    squares = np.polyfit(line, noise, 1, full=True)[1][0]
    fit = xj.estimate(KEY, model, line + noise, free=["sigma_y"])
    assert fit.model.sigma_y == pytest.approx((squares / 38) ** 0.5, 1e-3)


def test_arma_agrees_with_statsmodels():
    y = xj.datasets.nile().to_numpy() / 100
    start = xj.models.ARMA(ar=[0.0], ma=[0.0])
    fit = xj.estimate(KEY, start, y, free=["mean", "ar", "ma", "sigma"])
    peer = sm.tsa.ARIMA(y, order=(1, 0, 1)).fit(cov_type="approx")
    table = fit.to_frame()
    assert peer.llf - 1e-6 < fit.log_likelihood < peer.llf + 1e-3
    np.testing.assert_allclose(table["estimate"][:3], peer.params[:3], atol=2e-3)
    np.testing.assert_allclose(table["standard_error"][:3], peer.bse[:3], rtol=0.01)


class Sample(xj.StateSpaceModel):
    """Independent normal pairs, whose estimates have closed forms."""

    mean: np.ndarray
    cov: np.ndarray
    shift: float = 0.0

    constraints = {"cov": constraints.positive_definite}

    def step_shapes(self):
        return (), (2,)


@dataclasses.dataclass(frozen=True)
class Direct:
    def log_likelihood(self, key, model, y):
        errors = y - (model.mean + model.shift)[None]
        squares = jnp.sum(errors @ jnp.linalg.inv(model.cov) * errors)
        return -(squares + len(y) * jnp.linalg.slogdet(model.cov)[1]) / 2


PAIRS = np.random.default_rng(0).normal(size=(200, 2)) @ [[1e3, 5e-4], [0, 1e-3]] + [1e4, 0]
SAMPLE = Sample(np.zeros(2), np.eye(2))


def test_any_method_with_a_likelihood_at_any_scale():
    fit = xj.estimate(KEY, SAMPLE, PAIRS, free=["mean", "cov"], method=Direct())
    cov = np.cov(PAIRS.T, ddof=0)
    np.testing.assert_allclose(fit.model.cov, cov, rtol=1e-3)
    errors = np.sqrt((np.outer(np.diag(cov), np.diag(cov)) + cov**2) / 200)
    np.testing.assert_allclose(fit.standard_errors["cov"], errors, rtol=1e-3)
    np.testing.assert_allclose(fit.standard_errors["mean"], np.sqrt(np.diag(cov) / 200), rtol=1e-3)


def test_a_column_that_is_fitted_exactly_is_named():
    y = np.column_stack([PAIRS[:, 0] / 1e4, np.full(200, 2.0)])
    with pytest.raises(ValueError, match=r"unbounded.*column 1 of y.*through cov"):
        xj.estimate(KEY, SAMPLE, y, free=["mean", "cov"], method=Direct())


def test_a_ridge_is_reported():
    free = {"mean": True, "shift": True, "cov": "diagonal"}
    y = PAIRS / PAIRS.std(0)
    with pytest.warns(xj.ReliabilityWarning, match="mean, shift is not identified"):
        fit = xj.estimate(KEY, SAMPLE, y, free=free, method=Direct())
    np.testing.assert_allclose(fit.standard_errors["cov"], np.eye(2) * 0.1, rtol=1e-3)


def stable(coefficients):
    return np.abs(np.roots(np.append(1, -coefficients))).max() < 1


@pytest.mark.parametrize(
    ("constraint", "value", "holds"),
    [
        (ranges.covariance, [[[2, 1], [1, 3]]] * 2, lambda v: np.linalg.eigvalsh(v).min() > 0),
        (ranges.stationary, [[0.5, 2], [-0.1, 0.3]], lambda v: max(abs(np.linalg.eigvals(v))) < 1),
        (ranges.stationary, [1.2, -0.5, 0.1], stable),
        (ranges.invertible, [1.2, 0.5], lambda v: stable(-v)),
        (constraints.interval(-1, 1), 0.9, lambda v: abs(v) < 1),
        (
            constraints.simplex,
            [[0.9, 0.1, 0], [0.2, 0.3, 0.5]],
            lambda v: np.allclose(v.sum(1), 1) and v.min() == v[0, 2] == 0,
        ),
    ],
)
def test_transforms_return_to_the_start_and_stay_in_range(float64, constraint, value, holds):
    model = SAMPLE.replace(mean=np.array(value, float))
    parameters = Parameters(model, {"mean": constraint})
    values = jax.jit(lambda u: parameters.values(model, u)["mean"])
    np.testing.assert_allclose(values(parameters.start), value, atol=1e-12)
    for u in np.random.default_rng(0).normal(0, 2, (50, len(parameters.start))):
        assert holds(np.asarray(values(jnp.asarray(u))))


@pytest.mark.parametrize(
    ("model", "free", "message"),
    [
        (SAMPLE, ["sigma"], "no numeric field 'sigma'. Choose from: mean, cov, shift"),
        (SAMPLE, [], "`free` is empty"),
        (SAMPLE, {"mean": [True] * 3}, r"boolean mask of shape \(2,\)"),
        (SAMPLE, {"cov": [[1, 1], [0, 1]]}, "whole blocks"),
        (SAMPLE, {"shift": constraints.positive}, "shift starts on the boundary"),
        (SAMPLE, {"shift": constraints.unit_interval}, "shift starts on the boundary"),
    ],
)
def test_errors(model, free, message):
    with pytest.raises(ValueError, match=message):
        xj.estimate(KEY, model, PAIRS, free=free, method=Direct())


def test_bounds_may_differ_between_elements():
    class Pair(xj.LinearModel):
        mean: np.ndarray

        constraints = {"mean": constraints.interval(np.array([0.0, 10.0]), np.array([1.0, 20.0]))}

    model = Pair([0.5, 12.0])
    parameters = Parameters(model, {"mean": [False, True]})
    np.testing.assert_allclose(parameters.start, [np.log(2 / 8)], rtol=1e-5)
    np.testing.assert_allclose(parameters.values(model, np.zeros(1))["mean"], [0.5, 15])
    with pytest.raises(ValueError, match=r"at least \[ 0\. 10\.\] and at most \[ 1\. 20\.\]"):
        xj.simulate(KEY, Pair([0.5, 5.0]), 1)
