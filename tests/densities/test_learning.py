"""Learned densities against the true ones.

A divergence is the mean of log p − log q over draws from p. A shift of 0.1 standard deviations
gives 0.005, which is the demand on each element here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import xmcjax as xj
from tests.toys import without_densities
from xmcjax.core.laws import draw, observed_log_density
from xmcjax.densities import frames, structure, training

pytestmark = pytest.mark.slow

KEY, STEPS, MOST = jax.random.key(0), 8, 0.005
GRID = xj.Grid(num_points=200, bounds=(-7, 7))
CORRELATION = 0.5 + 0.5 * np.eye(3)


def observed_by(simulate):
    class Factor(xj.StateSpaceModel):
        def initial(self):
            return dist.Normal(0.0, 1.0)

        def transition(self, x, t):
            return dist.Normal(0.8 * x, 0.6)

        def observation(self, x, t):
            return xj.Implicit(lambda key: simulate(key, x, t))

    return Factor()


class Shifted(xj.StateSpaceModel):
    """`level` only shifts a law, and `power` changes its shape."""

    level: float = 0.0
    power: float = 1.0

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(0.8 * x, 0.6)

    def observation(self, x, t):
        def simulate(key):
            noise = jax.random.logistic(key)
            return self.level + x + jnp.sign(noise) * jnp.abs(noise) ** self.power

        return xj.Implicit(simulate)


class Logistic(Shifted):
    def observation(self, x, t):
        return dist.Logistic(self.level + x, 1.0)


def series(model):
    return np.array(xj.simulate(jax.random.key(1), model, STEPS)[1][0], float)


def assert_near(model, y, log_density, elements=1, seen=...):
    """At smoothed states; with `seen`, on the law of those elements alone."""
    learned = xj.learn_densities(KEY, model, y=y)
    x = xj.smooth(KEY, learned, y, method=GRID, num_draws=4000).states.ravel()
    t = np.tile(np.arange(STEPS), 4000)
    simulate = jax.vmap(lambda key, x, t: draw(key, model.observation(x, t)))
    values = np.array(simulate(jax.random.split(KEY, len(x)), x, t))
    if seen is not ...:
        values[:, ~seen] = np.nan
    each = jax.vmap(lambda x, t, v: observed_log_density(learned.observation(x, t), v))
    gaps = log_density(values, np.asarray(x, float), t) - jax.jit(each)(x, t, values)
    error = 5 * stats.sem(gaps)
    assert -error < gaps.mean() < MOST * elements + error  # below 0, it would not sum to 1


@pytest.fixture(scope="module")
def shifted():
    y = series(Shifted())
    return xj.learn_densities(KEY, Shifted(), y=y), y


def test_the_likelihood_is_near_the_true_one_for_any_shift(shifted):
    learned, y = shifted
    for level in (0.0, 0.7):
        ours, true = (GRID.filter(m.replace(level=level), y) for m in (learned, Logistic()))
        assert abs(ours.log_likelihood - true.log_likelihood) < 0.02 * STEPS**0.5
        assert ours.approximate and not true.approximate


def test_it_draws_from_the_true_simulators_under_the_same_name(shifted):
    learned, y = shifted
    np.testing.assert_array_equal(series(learned), y)
    assert isinstance(learned, Shifted) and type(learned).__name__ == "Shifted"


def test_results_say_that_they_are_approximate(shifted):
    learned, y = shifted
    assert xj.particle_filter(KEY, learned, y, num_particles=500).approximate
    paths = xj.smooth(KEY, learned, y, method=GRID)
    assert paths.approximate and xj.reweight(learned, y, paths).approximate
    assert not xj.reweight(Logistic(), y, paths).approximate


def test_estimates_and_posteriors_are_near_the_true_ones_and_approximate(shifted):
    (learned, y), prior = shifted, {"level": dist.Normal(0.0, 1.0)}
    ours, true = (
        xj.estimate(KEY, m, y, free=["level"], method=GRID) for m in (learned, Logistic())
    )
    assert abs(ours.model.level - true.model.level) < 0.1 * true.standard_errors["level"]
    assert ours.approximate and not true.approximate
    posterior = xj.sample_posterior(KEY, learned, y, prior=prior, method=GRID, num_paths=8)
    assert posterior.approximate and posterior.paths.approximate


def test_a_field_that_changes_the_shape_is_held(shifted):
    learned, y = shifted
    with pytest.warns(xj.ReliabilityWarning, match="not learned for this value of power"):
        GRID.filter(learned.replace(power=1.3), y)
    with pytest.raises(ValueError, match="one value of power"):
        xj.estimate(KEY, learned, y, free=["power"], method=GRID)
    with pytest.raises(ValueError, match="one value of power"):
        xj.sample_posterior(KEY, learned, y, prior={"power": dist.Gamma(9.0, 9.0)}, method=GRID)
    with pytest.raises(ValueError, match="densities are learned"):
        xj.sample_posterior(KEY, learned, y, prior={"level": dist.Normal()}, exact=True)


def test_a_prior_teaches_it_the_field():
    class Counts(Shifted):
        def observation(self, x, t):
            return xj.Implicit(lambda key: jax.random.poisson(key, jnp.exp(self.level + x)))

    class Known(Shifted):
        def observation(self, x, t):
            return dist.Poisson(jnp.exp(self.level + x))

    y = series(Counts(level=1.0))
    learned = xj.learn_densities(KEY, Counts(level=1.0), y=y, prior={"level": dist.Uniform(0, 2)})
    for level in (0.3, 1.7):
        ours, true = (GRID.filter(m.replace(level=level), y) for m in (learned, Known()))
        assert abs(ours.log_likelihood - true.log_likelihood) < 0.1 * STEPS**0.5
    with pytest.warns(xj.ReliabilityWarning, match="not learned for this value of level"):
        GRID.filter(learned.replace(level=3.0), y)


def test_counts_with_exposures():
    exposure = np.geomspace(1, 300, STEPS)
    model = observed_by(
        lambda k, x, t: jax.random.poisson(k, jnp.asarray(exposure)[t] * jnp.exp(x))
    )
    assert_near(
        model, series(model), lambda v, x, t: stats.poisson.logpmf(v, exposure[t] * np.exp(x))
    )


def test_censored_columns():
    def log_density(values, x, _):
        law = stats.norm(x[:, None] + [-0.5, 0.5], 0.6)
        return np.where(values > 0, law.logpdf(values), law.logcdf(0)).sum(axis=1)

    def simulate(key, x, _):
        return jnp.maximum(x + jnp.array([-0.5, 0.5]) + 0.6 * jax.random.normal(key, (2,)), 0)

    assert_near(observed_by(simulate), series(observed_by(simulate)), log_density, 2)


def test_dependent_heavy_tails_with_a_missing_cell():
    law = dist.MultivariateStudentT(4.0, jnp.zeros(3), np.linalg.cholesky(CORRELATION))
    model = observed_by(lambda key, x, _: jnp.exp(x / 2) * law.sample(key))
    (y, seen), pair = (series(model), np.array([False, True, True])), CORRELATION[1:, 1:]
    y[::2, 0] = np.nan

    def log_density(values, x, _):
        standard = values[:, seen] * np.exp(-x / 2)[:, None]
        return stats.multivariate_t.logpdf(standard, shape=pair, df=4) - x

    assert_near(model, y, log_density, 2, seen)


def test_the_stable_likelihood_of_500_steps_is_within_1():
    model = xj.models.StableSV(alpha=1.677, beta=-0.061, mu=1.91, phi=0.994, sigma=0.165)
    y, grid = xj.simulate(KEY, model, 500)[1][0], xj.Grid(num_points=500, bounds=(-8, 12))
    learned = xj.learn_densities(KEY, without_densities(model), y=y)
    assert abs(grid.log_likelihood(KEY, learned, y) - grid.log_likelihood(KEY, model, y)) < 1


def test_a_law_without_noise_is_refused_by_name_and_step():
    model = observed_by(lambda key, x, t: 2 * x)
    with pytest.raises(xj.UnsupportedModelError, match=r"Factor\.observation: at step 0"):
        xj.learn_densities(KEY, model, y=series(model))


def test_a_series_that_no_simulation_comes_near_is_named(shifted):
    y = shifted[1].copy()
    y[5] = 1e4
    with pytest.warns(xj.ReliabilityWarning, match=r"step 5.*Shifted\.observation"):
        xj.learn_densities(KEY, Shifted(), y=y)


def test_it_cannot_be_traced(shifted):
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda key: xj.learn_densities(key, Shifted(), y=shifted[1]))(KEY)


@pytest.mark.parametrize("side", [-1, 1])
def test_censored_values_are_filled_from_the_law_beneath(side):
    rng, size = np.random.default_rng(0), 20_000
    design = np.stack([np.ones(size), np.sort(rng.normal(size=size))], axis=1)[None]
    full = design @ [0.3 * side, 1.0] + 0.5 * rng.normal(size=size)
    sides = side * (side * full > 0)
    filled, _ = frames.uncensored(rng, np.where(sides, 0.0, full), sides, design)
    assert np.all(side * filled[sides != 0] >= 0)
    slopes, squares, *_ = np.linalg.lstsq(design[0], filled[0])
    # The fit reads 8,192 rows, of which 40% are seen; its errors are about 0.015.
    np.testing.assert_allclose(
        [*slopes, (squares[0] / size) ** 0.5], [0.3 * side, 1, 0.5], atol=0.06
    )


def test_only_columns_that_look_alike_share_a_shape():
    rng = np.random.default_rng(0)
    z = rng.logistic(size=(20_000, 2)) / 1.8
    assert not np.ptp(training.fit_shapes(z)[0], axis=1).any()
    z[:, 1] = rng.laplace(size=len(z)) / 1.4
    assert np.ptp(training.fit_shapes(z)[0], axis=1).any()


def test_a_conserved_total_is_found():
    rng = np.random.default_rng(0)
    first, second = rng.multinomial(30, [0.2, 0.3, 0.5], (2, 4000)).astype(float)
    relations = structure.find_relations(first, second, 1e-7)
    np.testing.assert_array_equal(relations, [[0, 0, 0], [0, 0, 0], [1, 1, 1]])


def test_a_positive_law_keeps_its_slope_near_zero():
    """A value near 0 says little of a Weibull law's scale, but a blurred edge would say much."""
    model = observed_by(lambda key, x, t: jax.random.weibull_min(key, 1.0, 1.3) * jnp.exp(x))
    learned, y = xj.learn_densities(KEY, model, y=series(model)), np.geomspace(1e-3, 0.1, 50)
    slopes = jax.vmap(jax.grad(lambda x, v: learned.observation(x, 0).log_prob(v)), (None, 0))
    np.testing.assert_allclose(slopes(0.0, y), 1.3 * (y**1.3 - 1), atol=0.5)
