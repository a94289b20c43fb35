import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.optimize

import xmcjax as xj
from benchmarks.epidemics import errors
from tests.inference import walks
from xmcjax.parameters.iterated.surface import fit_surface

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
    fit = xj.estimate(
        KEY, walks.Counts(**FAR), xj.Panel([*panel, [np.nan]]), free=FREE, method=method
    )
    assert fit.num_observations == sum(map(len, panel)) - 1
    assert_near_the_maximum(fit, panel)


def test_an_observation_without_a_density_is_learned():
    y = walks.series(40)
    fit = xj.estimate(KEY, walks.SimulatedCounts(**FAR), y, free=FREE, method=SMALL)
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


def test_without_a_budget_it_restarts(monkeypatch):
    monkeypatch.setattr("xmcjax.parameters.iterated.method.NUM_PASSES", 6)
    model, y = walks.Counts(sigma=0.01, start=-1.0), walks.series(40)
    fit = xj.estimate(KEY, model, y, free=FREE, method=SMALL)
    assert fit.converged and fit.num_iterations == len(fit.trace) > 6
    assert_near_the_maximum(fit, [y])


def test_a_noisy_filter_gets_more_particles_unless_their_number_is_given(monkeypatch):
    monkeypatch.setattr("xmcjax.parameters.iterated.method._PARTICLES", 125)
    for module in ("method", "reporting"):
        monkeypatch.setattr(f"xmcjax.parameters.iterated.{module}.MAX_NOISE", 0.3)
    given = {"model": walks.Counts(**FAR), "y": walks.series(40), "free": FREE}
    fit = xj.estimate(KEY, **given, method=xj.IF2(num_starts=4))
    assert_near_the_maximum(fit, [given["y"]])
    with pytest.warns(xj.ReliabilityWarning, match="With 125 particles"):
        xj.estimate(KEY, **given, method=xj.IF2(num_starts=4, num_particles=125))


def profile_root(model, y, top, other, bounds):
    """√(2 × the exact profile's fall from `top`), which is 1.96 at the end of an interval."""
    found = scipy.optimize.minimize_scalar(
        lambda value: -errors.law_of(model.replace(**{other: value}), len(y)).logpdf(y),
        bounds=bounds,
    )
    return np.sqrt(2 * (errors.law_of(top, len(y)).logpdf(y) + found.fun))


def test_with_no_process_noise_the_errors_and_the_profile_are_the_exact_ones():
    """The data are so precise that the last walk is many standard errors wide."""
    model, free = errors.Decay(0.95, 0.0, 500.0), ["phi", "start"]
    y = errors.law_of(model, 20).rvs(random_state=0)
    estimates, exact, _ = errors.exact(model, y, free)
    fit = xj.estimate(KEY, model.replace(phi=0.9, start=400.0), y, free=free, method=SMALL)
    found, ours = fit.to_frame().to_numpy().T
    assert np.all(np.abs(found - estimates) < 0.05 * exact)
    np.testing.assert_allclose(ours, exact, rtol=0.03)
    for end in fit.profile("phi").interval:
        root = profile_root(model.replace(phi=end), y, fit.model, "start", (490, 510))
        assert root == pytest.approx(1.96, abs=0.05)


def test_a_noise_on_its_bound_gets_a_profile_interval():
    model, free = errors.Decay(0.8, 0.3), ["phi", "sigma"]
    y = errors.law_of(model, 40).rvs(random_state=4)
    _, exact, gain = errors.exact(model, y, free)
    with pytest.warns(xj.ReliabilityWarning, match="sigma is on the boundary"):
        fit = xj.estimate(KEY, model, y, free=free, method=SMALL)
    assert gain < 1e-4 and fit.standard_errors["phi"] == pytest.approx(exact[0], 0.05)
    low, high = fit.summary().loc["sigma", ["2.5%", "97.5%"]]
    root = profile_root(model.replace(sigma=high), y, fit.model, "phi", (0, 1))
    assert low == 0 and root == pytest.approx(1.96, abs=0.15)


@pytest.mark.quick
def test_the_curvature_of_a_skewed_noisy_surface_is_that_at_its_top():
    """The log-likelihood of a normal law's log sd, from three values of mean square 1."""
    rng, noise = np.random.default_rng(0), 0.1

    def evaluate(u):
        return (-u - np.exp(-2 * u) / 2) + rng.normal(0, noise / 3**0.5, (len(u), 3))

    given = np.array([0.2]), np.array([0.05]), np.array([1.5]), noise
    fits = [fit_surface(evaluate, rng, *given) for _ in range(40)]
    tops, sds = np.array([(fit.point[0], fit.cov[0, 0] ** 0.5) for fit in fits]).T * 6**0.5
    assert abs(tops.mean()) < 0.04 and sds.mean() == pytest.approx(1, abs=0.05)


class Drifting(xj.StateSpaceModel):
    sigma_x: float = 0.5
    sigma_y: float = 0.5
    drift: float = 0.1
    constraints = dict.fromkeys(["sigma_x", "sigma_y"], dist.constraints.positive)

    def initial(self):
        return dist.Normal(0.0, 3.0)

    def transition(self, x, t):
        return xj.Implicit(lambda key: x + self.drift + self.sigma_x * xj.random.normal(key))

    def observation(self, x, t):
        return dist.Normal(x, self.sigma_y)


@pytest.mark.parametrize("drift", [0.0, 0.1])
def test_a_series_without_noise_has_no_maximum(drift):
    y = 2 + drift * np.arange(20)
    with pytest.raises(ValueError, match=r"unbounded.*sigma_x, sigma_y"):
        xj.estimate(KEY, Drifting(drift=drift), y, free=["sigma_x", "sigma_y"], method=SMALL)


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
