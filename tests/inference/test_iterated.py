import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.inference import walks

pytestmark = pytest.mark.slow

KEY, FREE, FAR = jax.random.key(0), ["sigma", "start"], {"sigma": 0.5, "start": 1.0}
SMALL = xj.IF2(num_particles=500, num_starts=4)
SIZES = [(40, SMALL), (200, None)]


def assert_near_the_maximum(fit, panel):
    top, sigma, start = walks.maximum(panel)
    reached = walks.log_likelihood(panel, fit.model.sigma, fit.model.start)
    assert top - reached < 0.3
    slack = 0.5 if fit.approximate else 0.0  # for the learned density's own error
    assert abs(fit.log_likelihood - reached) < 4 * fit.log_likelihood_se + slack
    heights = [walks.log_likelihood(panel, sigma, start + step) for step in (-0.2, 0, 0.2)]
    # The two estimates are nearly uncorrelated.
    assert fit.standard_errors["start"] == pytest.approx(
        0.2 / np.sqrt(-np.diff(heights, 2)[0]), 0.3
    )


@pytest.mark.parametrize(("length", "method"), SIZES)
def test_the_estimate_and_its_profile_agree_with_quadrature(length, method):
    y = walks.series(length)
    fit = xj.estimate(KEY, walks.Counts(**FAR), y, free=FREE, method=method)
    assert (fit.method, fit.converged, fit.approximate) == ("IF2", True, False)
    assert_near_the_maximum(fit, [y])
    profile, exact = fit.profile("sigma"), walks.interval([y])
    np.testing.assert_allclose(profile.interval, exact, atol=0.2 * np.ptp(exact))
    assert profile.cutoff > 1.92 and profile.plot().get_xlabel() == "sigma"


@pytest.mark.parametrize(("length", "method"), SIZES)
def test_so_do_those_of_a_panel(length, method):
    panel = [walks.series(length // part, part).copy() for part in (2, 3, 6)]
    panel[0][3] = np.nan
    fit = xj.estimate(KEY, walks.Counts(**FAR), xj.Panel(panel), free=FREE, method=method)
    assert fit.num_observations == sum(map(len, panel)) - 1
    assert_near_the_maximum(fit, panel)


@pytest.mark.parametrize(("length", "method"), SIZES)
def test_an_observation_without_a_density_is_learned(length, method):
    y = walks.series(length)
    fit = xj.estimate(KEY, walks.SimulatedCounts(**FAR), y, free=FREE, method=method)
    assert fit.approximate and type(fit.model) is walks.SimulatedCounts
    assert_near_the_maximum(fit, [y])


class Reported(xj.StateSpaceModel):
    """A known number of whom a share is reported, by a law that can only be simulated."""

    share: float = 0.1
    constraints = {"share": dist.constraints.unit_interval}

    def initial(self):
        return dist.Poisson(50.0)

    def transition(self, x, t):
        return dist.Poisson(50.0)

    def observation(self, x, t):
        return xj.Implicit(lambda key: xj.random.binomial(key, x, self.share, dtype=int))


def test_a_parameter_of_the_learned_law_is_followed_far_from_its_start():
    y = np.random.default_rng(0).poisson(50 * 0.5, 40)  # a thinned Poisson count is one too
    fit = xj.estimate(KEY, Reported(), y, free=["share"], method=SMALL)
    assert abs(fit.model.share - y.mean() / 50) < 0.75 * np.sqrt(y.mean() / 40) / 50


class Boxed(xj.StateSpaceModel):
    level: float = 1.0
    squared: bool = False

    def initial(self):
        return dist.Normal(0.0, 0.3)

    def transition(self, x, t):
        return xj.Implicit(lambda key: 0.3 * xj.random.normal(key))

    def observation(self, x, t):
        centre = x + jnp.where(self.squared, self.level**2, self.level)
        return dist.Uniform(centre - 0.5, centre + 0.5)


Y = 4 + np.random.default_rng(0).normal(0, 0.3, 20)


def test_a_search_recovers_from_a_start_where_every_particle_fails():
    with pytest.raises(ValueError, match="weight zero at step 0"):
        xj.particle_filter(KEY, Boxed(), Y)
    fit = xj.estimate(KEY, Boxed(), Y, free=["level"], method=SMALL)
    assert abs(fit.model.level - Y.mean()) < fit.standard_errors["level"]


def test_a_parameter_that_does_nothing_costs_only_its_own_standard_error():
    class Spare(Boxed):
        spare: float = 1.0
        constraints = {"spare": dist.constraints.positive}

    with pytest.warns(xj.ReliabilityWarning, match="in spare is not identified"):
        fit = xj.estimate(KEY, Spare(4.0), Y, free=["level", "spare"], method=SMALL)
    assert np.isnan(fit.standard_errors["spare"]) and 0.05 < fit.standard_errors["level"] < 0.15


def test_a_step_at_which_they_always_fail_is_named():
    y = np.where(np.arange(20) == 7, 400.0, Y)
    with pytest.raises(ValueError, match=r"Every particle fails at step (0|7),"):
        xj.estimate(KEY, Boxed(4.0), y, free=["level"], method=SMALL, max_iterations=8)


def test_starts_that_end_at_separate_maxima_warn():
    method = xj.IF2(num_particles=500, starts={"level": [-2.1, -1.9, 1.9, 2.1]})
    with pytest.warns(xj.ReliabilityWarning, match=r"starts disagree.*separate maxima"):
        fit = xj.estimate(KEY, Boxed(squared=True), Y, free=["level"], method=method)
    assert not fit.converged and abs(fit.model.level) == pytest.approx(2, 0.05)


def test_a_search_that_is_cut_short_warns():
    model = walks.Counts(sigma=0.002, start=-3.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = xj.estimate(KEY, model, walks.series(40), free=FREE, method=SMALL, max_iterations=2)
    assert not fit.converged and any("max_iterations" in str(w.message) for w in caught)


@pytest.mark.quick
def test_bad_options_are_named():
    with pytest.raises(ValueError, match="arrays of one length"):
        xj.IF2(starts={"a": [1, 2], "b": [1]})
    with pytest.raises(ValueError, match="start, which is not free"):
        xj.estimate(
            KEY, walks.Counts(), [1, 2], free=["sigma"], method=xj.IF2(starts={"start": [1]})
        )
    model = xj.PathModel(lambda key, n, p: Boxed().simulate_path(key, n), params=1.0)
    with pytest.raises(xj.UnsupportedModelError, match="Markov"):
        xj.estimate(KEY, model, [1, 2], free=["params"], method=xj.IF2())
