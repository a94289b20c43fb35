"""The shared networks against exact answers. The bounds are demands on small fits."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.compiling import assert_compiles_once

KEY, STEPS = jax.random.key(0), 20
VOLATILITY = xj.models.StochasticVolatility(0.0, 0.9, 0.5)
GRID = xj.Grid(num_points=120, bounds=(-9, 9))
NEURAL = xj.estimators.Neural(hidden=(24, 24), num_updates=1000, batch_size=64)
RECURRENT = xj.estimators.Recurrent(memory_size=12, hidden=(16,), num_updates=2500, batch_size=64)


def series(model, steps=STEPS, count=40):
    return np.array(xj.simulate(jax.random.key(1), model, steps, count)[1])


def error(predictions, mean, cov):
    return np.sqrt(np.mean((np.ravel(predictions) - np.ravel(mean)) ** 2 / np.ravel(cov)))


def one_at_a_time(predictor, y, **options):
    return jax.lax.scan(predictor.update, predictor.start(**options), jnp.asarray(y))[1]


@pytest.mark.slow
def test_a_windowed_fixed_lag_smoother_of_a_model_that_changes_with_time(tmp_path):
    model, method = xj.models.Kitagawa(), xj.XMC(estimator=NEURAL, window=5)
    states, y = xj.simulate(jax.random.key(1), model, 8, 2000)
    options = {"lag": 1, "loss": "absolute", "quantiles": (0.1, 0.9)}
    xj.save(tmp_path / "fit", xj.fit_predictor(KEY, model, 8, "smooth", method=method, **options))
    predictor = xj.load(tmp_path / "fit")
    median, low, high = np.moveaxis(predictor.predict(y), 1, 0)
    assert (low <= median).all() and (median <= high).all()
    assert abs(np.mean((low < states) & (states < high)) - 0.8) < 0.04
    assert np.median(np.abs(median - states)) < 0.45  # the states' sd is about 9
    online = one_at_a_time(predictor, y[0])
    np.testing.assert_allclose(online[1:].T, predictor.predict(y[0])[:, :-1], atol=1e-4)
    changed = predictor.predict(y[0].at[1].add(3.0)) != predictor.predict(y[0])
    assert np.flatnonzero(changed.any(axis=0)).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_one_recurrent_filter_serves_any_length_gaps_and_parameters():
    prior = {"mu": dist.Normal(0.0, 2.0), "sigma": dist.Uniform(0.2, 0.8)}
    method = xj.XMC(estimator=RECURRENT, steady_after=STEPS, missing_rate=0.1)
    predictor = xj.fit_predictor(KEY, VOLATILITY, 60, prior=prior, method=method)

    @jax.jit
    def predict(model, y):
        return predictor.predict(y, model=model)

    for mu, sigma in ((-3.0, 0.3), (2.0, 0.7)):
        model = VOLATILITY.replace(mu=mu, sigma=sigma)
        y = series(model, 60, 10)
        y[:, [0, 7, 8, 9, 41]] = np.nan
        exact = jax.vmap(lambda y, model=model: GRID.filter(model, y))(y)
        assert error(predict(model, y), exact.mean, exact.cov) < 0.18  # over keys, 0.10 ± 0.02
    assert_compiles_once(lambda m: predictor.predict(y, model=m), model, model.replace(mu=1.5))
    online = one_at_a_time(predictor, y[0], model=model)
    np.testing.assert_allclose(online, predict(model, y)[0], atol=1e-4)
    assert predictor.covers(model) and not predictor.covers(model.replace(sigma=0.9))
    with pytest.warns(xj.ReliabilityWarning, match=r"sigma = 0\.9 is outside the region"):
        predictor.start(model=model.replace(sigma=0.9))
    with pytest.raises(ValueError, match=r"phi is 0\.5, not 0\.9.*named in prior="):
        predictor.predict(y, model=model.replace(phi=0.5))
    assert predictor.report.saving == pytest.approx(2 / 3)

    near = np.random.default_rng(0).normal(size=(2, 100))
    refined = predictor.refine(KEY, model, {"mu": 2 + near[0] / 5, "sigma": 0.7 + near[1] / 50})
    errors = [error(p.predict(y, model=model), exact.mean, exact.cov) for p in (refined, predictor)]
    assert errors[0] < errors[1] and not refined.covers(model.replace(mu=-3.0))


@pytest.mark.slow
def test_a_diffuse_start_does_not_defeat_a_recurrent_smoother_or_forecaster():
    model, y = xj.models.LocalLevel(38.329, 122.877), xj.datasets.nile().to_numpy(float)[:STEPS]
    method, exact = xj.XMC(estimator=RECURRENT), xj.kalman_smoother(model, y)
    smoother = xj.fit_predictor(KEY, model, STEPS, "smooth", method=method)
    assert smoother.report.linear_start
    assert error(smoother.predict(y), exact.mean, exact.cov) < 0.08
    forecaster, exact = (
        xj.fit_predictor(KEY, model, STEPS, "forecast", method=method),
        xj.kalman_filter(model, y),
    )
    online = one_at_a_time(forecaster, y)
    assert error(online, exact.mean, exact.cov) < 0.08
    np.testing.assert_allclose(online, forecaster.predict(np.append(y, np.nan))[1:], rtol=1e-5)


class Panel(xj.StateSpaceModel):
    """Ten unlike volatilities, with the columns of y in reverse order."""

    def initial(self):
        return distrax.Normal(self.mu, 0.5 / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, t):
        return distrax.Normal(self.mu + self.phi * (x - self.mu), 0.5)

    def observation(self, x, t):
        return distrax.Normal(0.0, jnp.exp(x / 2)[::-1])

    mu, phi = np.linspace(-3, 3, 10), np.linspace(0.5, 0.95, 10)


@pytest.mark.slow
def test_many_unlike_targets_share_one_network(tmp_path):
    method, y = xj.XMC(estimator=RECURRENT), series(Panel(), count=20)
    xj.save(
        tmp_path / "fit", xj.fit_predictor(KEY, Panel(), STEPS, target=range(1, 10), method=method)
    )
    predictor = xj.load(tmp_path / "fit")
    predictions = predictor.predict(y)
    for i in (1, 9):
        alone = xj.models.StochasticVolatility(Panel.mu[i], Panel.phi[i], 0.5)
        exact = jax.vmap(lambda y, alone=alone: GRID.filter(alone, y))(y[..., 9 - i])
        assert error(predictions[..., i - 1], exact.mean, exact.cov) < 0.2
    np.testing.assert_allclose(one_at_a_time(predictor, y[0]), predictions[0], atol=1e-4)
    assert predictor.to_frame(y[0]).columns[0] == ("x1", "mean")


@pytest.mark.slow
def test_the_likelihood_and_its_gradient_are_near_the_exact_ones(tmp_path):
    prior = {"mu": dist.Normal(0.0, 2.0), "phi": dist.Uniform(0.5, 0.95)}
    y = 3 * series(VOLATILITY)[0]
    y[4] = np.nan
    fitted = xj.fit_likelihood(
        KEY, VOLATILITY, y=y, prior=prior, method=xj.XMC(estimator=RECURRENT)
    )
    xj.save(tmp_path / "fit", fitted)

    def at(method):
        def log_likelihood(mu):
            return method.log_likelihood(KEY, VOLATILITY.replace(mu=mu), y)

        return jax.vmap(jax.value_and_grad(log_likelihood))(jnp.array([-0.5, 0.5, 2.0]))

    (values, slopes), (exact, exact_slopes) = at(xj.load(tmp_path / "fit")), at(GRID)
    np.testing.assert_allclose(values, exact, atol=0.5)
    np.testing.assert_allclose(slopes, exact_slopes, atol=0.4)
    assert "approximate" in repr(fitted)


@pytest.mark.slow
def test_the_likelihood_of_counts_is_a_mass():
    class Counts(xj.models.StochasticVolatility):
        def observation(self, x, t):
            return dist.Poisson(jnp.exp(1 + x / 2))

    model = Counts(0.0, 0.9, 0.5)
    fitted = xj.fit_likelihood(KEY, model, num_steps=STEPS, method=xj.XMC(estimator=RECURRENT))
    y = series(model, count=20).astype(float)
    ours, exact = (
        jax.vmap(lambda y, m=m: m.log_likelihood(KEY, model, y))(y) for m in (fitted, GRID)
    )
    assert abs(np.mean(ours - exact)) < 0.03 * STEPS


@pytest.mark.slow
def test_a_variance_is_filtered_well_where_it_is_small():
    model = VOLATILITY.replace(phi=0.95)
    y = series(model, 6, 200)
    predictor = xj.fit_predictor(KEY, model, 6, target=jnp.exp, method=xj.XMC(estimator=NEURAL))
    exact = jax.vmap(lambda y: GRID.filter(model, y))(y)
    masses = np.asarray(exact.density) / np.sum(exact.density, axis=-1, keepdims=True)
    mean, square = (masses @ np.exp(power * exact.points[0]) for power in (1, 2))
    assert predictor.predict(y).min() >= 0
    assert error(predictor.predict(y), mean, square - mean**2) < 0.2


@pytest.mark.slow
def test_random_gaps_under_a_wide_start():
    model = xj.models.LocalLevel(38.329, 122.877)
    method, y = xj.XMC(estimator=RECURRENT, missing_rate=0.1), series(model, 6, 200)
    y[:20, 2] = np.nan
    exact = jax.vmap(lambda y: xj.kalman_filter(model, y))(y)
    predictor = xj.fit_predictor(KEY, model, 6, method=method)
    assert error(predictor.predict(y), exact.mean, exact.cov) < 0.12
    np.testing.assert_allclose(one_at_a_time(predictor, y[0]), predictor.predict(y[0]), atol=0.1)
    with pytest.raises(xj.ReliabilityWarning, match="Narrow the initial law"):
        xj.fit_predictor(KEY, model.replace(initial_var=1e10), 6, method=method)
