import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import xmcjax as xj
from tests.switching.enumeration import enumerate_regimes, random_model
from xmcjax.methods.switching.model import system_of
from xmcjax.methods.switching.results import SmoothedRegimes
from xmcjax.parameters.em_statistics import collect, expected_log_density

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
FREE = ["transition_offset", "observation_cov", "regime_transition"]
TRUTH = xj.SwitchingLinear(
    initial_probs=[0.5, 0.5],
    regime_transition=[[0.95, 0.05], [0.1, 0.9]],
    initial_mean=0.0,
    initial_cov=1.0,
    transition_matrix=[0.0, 0.0],
    transition_cov=[0.1, 0.1],
    observation_matrix=[1.0, 1.0],
    observation_cov=[0.3, 0.8],
    transition_offset=[1.0, -1.0],
)
START = TRUTH.replace(
    regime_transition=[[0.8, 0.2], [0.2, 0.8]], observation_cov=[1, 1], transition_offset=[0.4, -2]
)


def gap(model):
    """Caps the drifts' gap. The cap is read from a field that plays no part, to share programs."""
    return model.initial_mean + 9 - (model.transition_offset[0] - model.transition_offset[1])


@pytest.fixture(scope="module")
def y():
    y = np.array(xj.simulate(KEY, TRUTH, 300)[1][0, :, 0])
    y[0] = y[40:45] = np.nan
    return y


def fit(y, model=START, max_iterations=None, progress=None, **options):
    method = xj.EM(num_particles=8, constraint=gap, **options)
    return xj.estimate(
        KEY, model, y, free=FREE, method=method, max_iterations=max_iterations, progress=progress
    )


def hamilton(theta, y):
    """The log-likelihood's terms; exact, since the state of this model forgets its past."""
    means, variances, (p, q) = np.reshape(theta, (3, 2))
    probs, terms, variances = np.array([0.5, 0.5]), [], variances + 0.1
    for value in y:
        density = np.exp(-((value - means) ** 2) / variances / 2) / np.sqrt(2 * np.pi * variances)
        joint = probs if np.isnan(value) else probs * density
        terms.append(np.log(joint.sum()))
        probs = joint / joint.sum() @ [[p, 1 - p], [1 - q, q]]
    return np.array(terms)


def flat(fields):
    return np.concatenate([fields[FREE[0]], fields[FREE[1]], np.diagonal(fields[FREE[2]])])


def exact_maximum(y, **options):
    bounds = [(None, None)] * 2 + [(1e-3, None)] * 2 + [(0.01, 0.999)] * 2
    start = flat(vars(TRUTH))
    return minimize(lambda t: -hamilton(t, y).mean(), start, bounds=bounds, tol=1e-10, **options).x


@pytest.fixture(scope="module")
def exact(y):
    theta = exact_maximum(y)
    scores = [(hamilton(theta + h, y) - hamilton(theta - h, y)) / 2e-6 for h in 1e-6 * np.eye(6)]
    return theta, np.sqrt(np.diagonal(np.linalg.inv(np.inner(scores, scores))))


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"m_step": "cma"}])
def test_it_finds_the_exact_maximum(y, exact, options):
    if "m_step" in options:
        pytest.importorskip("cma")
    found, (theta, errors) = fit(y, **options), exact
    assert found.converged and len(found.trace) == found.num_iterations + 1
    assert np.all(np.abs(flat(vars(found.model)) - theta) < 0.25 * errors)
    np.testing.assert_allclose(flat(found.standard_errors), errors, rtol=0.15)
    assert found.trace[-1] > found.trace[0] + 20
    assert found.log_likelihood == pytest.approx(hamilton(theta, y).sum(), abs=1.5)


def test_its_profile_interval_is_the_exact_one(y, exact):
    start = TRUTH.replace(observation_cov=exact[0][2:4])
    found = xj.estimate(KEY, start, y, free=["transition_offset"])

    def height(first):
        def loss(second):
            return -hamilton(np.r_[first, second, exact[0][2:4], 0.95, 0.9], y).sum()

        return -minimize(loss, [-1.0]).fun

    top = height(found.model.transition_offset[0])
    for end in found.profile("transition_offset[0]").interval:
        assert np.sqrt(2 * (top - height(end))) == pytest.approx(1.96, abs=0.4)


def test_a_start_next_to_a_boundary_is_not_taken_for_a_maximum(y, exact):
    found = fit(y, START.replace(observation_cov=[1e-10, 1]))
    assert np.all(np.abs(flat(vars(found.model)) - exact[0]) < 0.25 * exact[1])


def test_a_constraint_that_binds_is_kept_and_reported(y, exact):
    start = START.replace(initial_mean=-7.5, transition_offset=[0.5, -0.5])
    with pytest.warns(xj.ReliabilityWarning, match="constraint binds"):
        found = fit(y, start)
    limit = {"type": "ineq", "fun": lambda theta: 1.5 - theta[0] + theta[1]}
    theta = exact_maximum(y, constraints=limit)
    assert found.converged and 0 < gap(found.model) < 0.01
    first, second = found.standard_errors["transition_offset"]
    assert first == pytest.approx(second)  # since their difference is fixed
    # Over keys, an estimate has an sd of 0.11 standard errors.
    assert np.all(np.abs(flat(vars(found.model)) - theta) < 0.45 * exact[1])


def test_stopping_early_warns_and_progress_shows(y, capsys):
    with pytest.warns(xj.ReliabilityWarning, match="EM stopped after 1 iterations"):
        found = fit(y, max_iterations=1, progress=True)
    assert not found.converged
    assert "EM" in capsys.readouterr().err


def test_a_search_that_stops_short_goes_on_and_an_empty_series_adds_nothing(y, exact, monkeypatch):
    monkeypatch.setattr("xmcjax.parameters.em._ITERATIONS", 4)
    found = fit(xj.Panel([[np.nan], y]))
    assert found.converged and found.num_iterations > 4
    assert np.all(np.abs(flat(vars(found.model)) - exact[0]) < 0.25 * exact[1])


def test_a_constant_series_has_no_maximum(y):
    with pytest.raises(ValueError, match=r"unbounded.*observation_cov"):
        fit(0 * y, START.replace(observation_matrix=[0.0, 0.0]), max_iterations=30)


def test_the_objective_has_the_gradient_of_the_likelihood(float64):
    """Fisher's identity, for every field, on exact moments with gaps and impossible moves."""
    model = random_model(8, 2, regime_transition=np.array([[0.7, 0.3], [0.0, 1.0]]))
    rng = np.random.default_rng(0)
    y = rng.normal(size=(5, 3))
    y[1, 0] = y[3] = np.nan
    e = enumerate_regimes(model, y)
    first = [enumerate_regimes(model.replace(initial_probs=p), y) for p in np.eye(2)]
    smoothed = SmoothedRegimes(
        *(e.regime_probs, e.mean, e.cov, e.log_likelihood, y, None),
        np.concatenate([[[f.mean[0] for f in first]], e.pair_mean[..., 2:]]),
        np.concatenate([[[f.cov[0] for f in first]], e.pair_cov[..., 2:, 2:]]),
        *(e.pair_probs, e.pair_mean, e.pair_cov),
    )
    statistics = collect(smoothed)
    gradient = jax.jit(jax.grad(lambda m: expected_log_density(system_of(m), statistics)[0]))(model)
    for name, value in vars(model).items():
        step = 1e-6 * value * rng.normal(size=value.shape)
        step = step + step.mT if name.endswith("cov") else step
        up, down = (
            enumerate_regimes(model.replace(**{name: value + s}), y).log_likelihood
            for s in (step, -step)
        )
        assert np.sum(getattr(gradient, name) * step) == pytest.approx((up - down) / 2, rel=1e-5)


def test_bad_problems_are_refused(y):
    with pytest.raises(ValueError, match=r"constraint falls to -2\.4 at the model's own values"):
        fit(y, START.replace(initial_mean=-9.0))
    with pytest.raises(TypeError, match="for a > b, return a - b"):
        xj.estimate(KEY, START, y, free=FREE, method=xj.EM(constraint=lambda m: gap(m) > 0))
    with pytest.raises(xj.UnsupportedModelError, match="transition_cov is singular"):
        fit(y, START.replace(transition_cov=[0.1, 0.0]))
    with pytest.raises(ValueError, match="m_step must be one of 'gradient', 'cma'"):
        xj.EM(m_step="newton")


def test_two_copies_of_a_series_halve_the_variances(y, exact):
    found = fit(xj.Panel([y, y]))
    assert np.all(np.abs(flat(vars(found.model)) - exact[0]) < 0.25 * exact[1])
    np.testing.assert_allclose(flat(found.standard_errors), exact[1] / np.sqrt(2), rtol=0.2)
