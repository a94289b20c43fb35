"""The default start of the trend models says nothing, whatever the unit of y."""

import jax
import numpy as np
import pytest

import xmcjax as xj

pytestmark = pytest.mark.slow

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
Y = 18_000 + 300 * RNG.normal(size=60).cumsum() + 2000 * RNG.normal(size=60)


@pytest.mark.parametrize("cls", [xj.models.LocalLevel, xj.models.IntegratedRandomWalk])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_the_states_are_as_under_a_flat_start(cls, unit):
    model, y = cls(300 * unit, 2000 * unit), np.r_[np.nan, Y[1:]] * unit
    flat = xj.kalman_smoother(model.replace(diffuse=True), y)
    sd = np.sqrt(np.diagonal(flat.cov, axis1=1, axis2=2))
    for found in (xj.kalman_smoother(model, y), jax.jit(xj.kalman_smoother)(model, y)):
        assert np.abs((found.mean - flat.mean) / sd).max() < 0.005
        np.testing.assert_allclose(found.cov[:, 0, 0], flat.cov[:, 0, 0], rtol=0.005)


def test_a_start_that_is_given_is_kept():
    given = xj.kalman_filter(xj.models.LocalLevel(300.0, 2000.0, initial_var=1e7), Y)
    assert given.mean[0, 0] == pytest.approx(Y[0] * 1e7 / (1e7 + 2000**2))


@pytest.mark.parametrize("y", [Y, xj.Panel([Y[:30], Y[30:] - 18_000])], ids=["series", "panel"])
def test_estimates_are_as_under_a_flat_start(y):
    model, free = xj.models.LocalLevel(300.0, 2000.0), ["sigma_x", "sigma_y"]
    found, flat = (xj.estimate(KEY, m, y, free=free) for m in (model, model.replace(diffuse=True)))
    np.testing.assert_allclose(found.to_frame(), flat.to_frame(), rtol=0.01)
    assert found.model.initial_var is model.initial_var  # so that it suits the next series too


def test_a_fit_takes_the_model_that_it_was_fitted_with():
    model, method = xj.models.LocalLevel(300.0, 2000.0), xj.XMC(num_paths=20_000)
    sampler = xj.fit_sampler(KEY, model, y=Y[:3], method=method)
    flat = xj.kalman_smoother(model.replace(diffuse=True), Y[:3])
    found = sampler.sample(KEY, Y[:3], model=model).mean()
    assert np.abs(found - flat.mean[:, 0]).max() < 0.2 * np.sqrt(flat.cov.min())


def test_a_free_start_stays_one_for_all_series():
    model, panel = xj.models.LocalLevel(300.0, 2000.0), xj.Panel([Y[:30], Y[30:] + 5000])
    assert (
        15_000 < xj.estimate(KEY, model, panel, free=["initial_mean"]).model.initial_mean < 25_000
    )
