"""The networks on models that are not Gaussian, against the grid and enumeration.

Weighted results are held to their standard errors. The bounds on unweighted error and on ESS are
demands on these small fits.
"""

import itertools

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import xmcjax as xj
from tests.toys import Regimes, assert_mean, without_densities
from xmcjax.learning import blocks

pytestmark = pytest.mark.slow

KEY, DRAWS = jax.random.key(0), 5000
SMALL = xj.estimators.Recurrent(memory_size=12, hidden=(16,), num_updates=800, batch_size=64)


def error(paths, model, y, grid):
    exact = grid.smoother(model, y)
    return np.sqrt(np.mean((paths.mean() - exact.mean[:, 0]) ** 2 / exact.cov[:, 0, 0]))


def assert_valid_weights(paths, model, y, log_likelihood, least_share):
    weighted = xj.reweight(model, y, paths)
    assert weighted.ess > least_share * DRAWS
    standard_error = np.sqrt(1 / float(weighted.ess) - 1 / DRAWS)
    assert abs(weighted.log_likelihood - log_likelihood) < 5 * standard_error + 1e-4


@pytest.fixture(scope="module")
def kitagawa():
    model = xj.models.Kitagawa()
    y = np.array(xj.simulate(jax.random.key(1), model, 8)[1][0])
    y[5] = np.nan
    method = xj.XMC(num_paths=30_000, focus=True, measure_error=False)
    sampler = xj.fit_sampler(KEY, without_densities(model), y=y, method=method)
    return model, y, sampler


def test_focused_networks_find_several_modes_from_simulators_alone(kitagawa):
    model, y, sampler = kitagawa
    assert sampler.report.estimator == "MDN" and sampler.report.bandwidth
    paths, grid = (
        sampler.sample(KEY, y, num_draws=DRAWS),
        xj.Grid(num_points=2800, bounds=(-22, 22)),
    )
    assert error(paths, model, y, grid) < 0.08
    assert_valid_weights(paths, model, y, grid.smoother(model, y).log_likelihood, 0.5)


def test_networks_are_flat_beyond_the_simulated_range(kitagawa):
    _, y, sampler = kitagawa
    steps = sampler.conditionals_at(y)
    near, far = (steps.draw(KEY, 3, jnp.full(50, following))[1] for following in (1e3, 1e4))
    np.testing.assert_allclose(near, far, atol=1e-4)  # only the linear start moves the draws


def test_few_and_many_draws_come_from_one_law(kitagawa):
    _, y, sampler = kitagawa
    paths = sampler.sample(KEY, y, num_draws=DRAWS)
    np.testing.assert_allclose(
        sampler.log_prob(paths.states[:9], y), paths.log_density[:9], atol=5e-3
    )


def test_a_focused_sampler_is_calibrated_near_its_series_and_refuses_another(kitagawa):
    model, y, sampler = kitagawa
    assert xj.calibrate(KEY, model, sampler).coverage() == pytest.approx(
        0.8, abs=5 * 0.4 / 200**0.5
    )
    with pytest.raises(ValueError, match="fitted for another series"):
        sampler.replace().sample(KEY, y + 1, num_draws=DRAWS)


class Variance(xj.StateSpaceModel):
    """A positive state."""

    def initial(self):
        return distrax.Transformed(distrax.Normal(0.0, 1.2), distrax.Lambda(jnp.exp))

    def transition(self, x, t):
        return distrax.Transformed(distrax.Normal(0.8 * jnp.log(x), 0.72), distrax.Lambda(jnp.exp))

    def observation(self, x, t):
        return distrax.Normal(0.0, jnp.sqrt(x))


def test_one_recurrent_fit_serves_any_gaps_and_steps_beyond_its_own(tmp_path):
    method = xj.XMC(estimator=SMALL, missing_rate=0.2, steady_after=10)
    xj.save(tmp_path / "fit", xj.fit_sampler(KEY, Variance(), num_steps=16, method=method))
    sampler = xj.load(tmp_path / "fit")
    assert sampler.report.steady_step == 8
    in_logs, grid = (
        xj.models.StochasticVolatility(0.0, 0.8, 0.72),
        xj.Grid(num_points=200, bounds=(-8, 8)),
    )
    for seed, gaps in enumerate([[], [0, 6, 7, 8, 15]]):
        y = np.array(xj.simulate(jax.random.key(seed), Variance(), 16)[1][0])
        y[gaps] = np.nan
        paths = sampler.sample(KEY, y, num_draws=DRAWS)
        assert paths.states.min() > 0
        assert error(paths.replace(states=jnp.log(paths.states)), in_logs, y, grid) < 0.15
        assert_valid_weights(paths, Variance(), y, grid.smoother(in_logs, y).log_likelihood, 0.6)


MOVES = np.array([[0.8, 0.2, 0.0], [0.0, 0.6, 0.4], [0.3, 0.0, 0.7]])
REGIMES = Regimes(MOVES, 0.8)


@pytest.mark.parametrize("focus", [None, True])
def test_a_discrete_state_gets_a_mass_function(focus):
    y = np.array([0.1, 1.4, 2.2, 1.0, -0.3])
    every = np.array(list(itertools.product(range(3), repeat=5)))
    joint = MOVES[every[:, :-1], every[:, 1:]].prod(axis=1) / 3
    joint *= np.prod(np.exp(-0.5 * ((y - every) / 0.8) ** 2) / (0.8 * np.sqrt(2 * np.pi)), axis=1)
    sampler = xj.fit_sampler(KEY, REGIMES, y=y, method=xj.XMC(num_paths=30_000, focus=focus))
    mass = np.exp(sampler.log_prob(every, y))
    assert mass.sum() == pytest.approx(1, abs=1e-4)
    assert np.abs(mass - joint / joint.sum()).sum() / 2 < 0.05
    paths = sampler.sample(KEY, y, num_draws=DRAWS)
    assert paths.states.dtype == np.int32
    # Kept paths follow the posterior itself, and fitted draws the fitted mass function.
    assert_mean(paths.states, (joint / joint.sum() if paths.log_density is None else mass) @ every)
    assert_valid_weights(paths, REGIMES, y, np.log(joint.sum()), 0.9)


def test_the_plain_form_reaches_a_steady_state(monkeypatch):
    monkeypatch.setattr(blocks, "CPU_WIDTH", 3)  # several steps at once, as on an accelerator
    model, y = xj.models.StochasticVolatility(0.0, 0.5, 1.0), np.linspace(-2, 2, 12)
    estimator = xj.estimators.MDN(hidden=(16,), num_updates=(800,))
    method = xj.XMC.paper(estimator=estimator, window=3, num_paths=30_000, steady_tolerance=0.02)
    sampler = xj.fit_sampler(KEY, model, num_steps=12, method=method)
    assert (sampler.report.steady_step, sampler.report.saving) == (10, pytest.approx(7 / 12))
    paths, grid = sampler.sample(KEY, y, num_draws=DRAWS), xj.Grid(num_points=200, bounds=(-8, 8))
    assert_valid_weights(paths, model, y, grid.smoother(model, y).log_likelihood, 0.5)


def test_dependent_noises_in_a_path_model():
    def simulator(key, num_steps):
        # y[t] reveals the size of the next state, so the past alone says nothing of it.
        x, noise = jax.random.normal(key, (2, num_steps))
        return x, jnp.abs(jnp.roll(x, 1)) + 0.1 * noise

    y = np.array([0.5, 1.5, 0.7, 1.0])
    paths = xj.smooth(
        KEY, xj.PathModel(simulator), y, num_draws=DRAWS, method=xj.XMC(estimator=SMALL)
    )
    sizes = np.abs(paths.states[:, :-1])
    np.testing.assert_allclose(np.median(sizes, axis=0), y[1:] / 1.01, atol=0.05)  # half an sd


class Arrivals(xj.StateSpaceModel):
    def initial(self):
        return dist.Poisson(6.0)

    def transition(self, x, t):
        return dist.Poisson(3.0 + 0.5 * x)

    def observation(self, x, t):
        return dist.Normal(x, 2.0)


@pytest.fixture
def quick():
    return xj.XMC(estimator=xj.estimators.MDN(num_updates=(600,)), num_paths=20_000)


def test_counts_as_states_in_float64(float64, quick):
    y, counts = np.array([2.0, 7.5]), np.arange(40)
    joint = stats.poisson.pmf(counts[None], 3 + 0.5 * counts[:, None])
    joint *= (stats.poisson.pmf(counts, 6) * stats.norm.pdf(y[0], counts, 2))[:, None]
    joint *= stats.norm.pdf(y[1], counts, 2)[None]
    paths = xj.smooth(KEY, Arrivals(), y, num_draws=DRAWS, method=quick)
    assert paths.states.dtype.kind == "i" and paths.states.min() >= 0
    assert_valid_weights(paths, Arrivals(), y, np.log(joint.sum()), 0.8)


def test_a_value_that_no_path_comes_near_is_named(quick):
    model = xj.models.Kitagawa()  # x[0] is near 0, so y[0] is too; later y reach 20
    with pytest.warns(xj.ReliabilityWarning) as caught:
        xj.fit_sampler(KEY, model, y=[12.0, 5.0], method=quick)
    assert any("At step 0" in str(warning.message) for warning in caught)
    nothing = xj.smooth(KEY, model, [np.nan, np.nan], num_draws=DRAWS, method=quick)
    assert_mean(nothing.states, [0, 8 * np.cos(2.4)], 20_000)
