import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import xmcjax as xj
from tests.compiling import assert_compiles_once
from tests.toys import MEAN, Walk, Y, assert_mean

KEY, QUICK = jax.random.key(0), xj.XMC(num_paths=20_000)


@pytest.fixture(scope="module")
def sampler():
    return xj.fit_sampler(KEY, Walk(), num_steps=3, method=QUICK)


def test_the_choice_is_reported(sampler):
    assert "Linear, since the simulations are jointly normal" in str(sampler.report)
    entropies = 0.5 * np.log(2 * np.pi * np.e * np.array([1 / 3, 3 / 8, 8 / 13]))
    np.testing.assert_allclose(sampler.report.validation_losses, entropies, atol=5 / 4000**0.5)


def test_one_fit_serves_a_batch_of_series(sampler):
    draw = jax.jit(jax.vmap(lambda y: sampler.sample(KEY, y, num_draws=5000).states))
    states = draw(np.stack([Y, -0.5 * Y]))
    assert_mean(states[0], MEAN, 20_000, 10)
    assert_mean(states[1], -0.5 * MEAN, 20_000, 10)


def test_other_series_and_keys_compile_nothing(sampler):
    def draw(case):
        return sampler.sample(case[0], case[1], num_draws=50)

    assert_compiles_once(draw, (KEY, Y), (jax.random.key(1), list(-Y)), (KEY, Y[::-1, None]))
    with pytest.raises(AssertionError, match="compiled again"):
        assert_compiles_once(lambda count: sampler.sample(KEY, Y, num_draws=count), 50, 51)


def test_log_prob_is_the_density_of_the_draws(sampler):
    paths = sampler.sample(KEY, Y, num_draws=50)
    np.testing.assert_allclose(sampler.log_prob(paths.states, Y), paths.log_density, atol=1e-4)
    np.testing.assert_allclose(
        sampler.log_prob(paths.states[3], Y), paths.log_density[3], atol=1e-4
    )
    with pytest.raises(ValueError, match="a path has shape"):
        sampler.log_prob(paths.states[:, :2], Y)


def test_a_series_that_it_was_not_fitted_for(sampler):
    with pytest.raises(ValueError, match=r"4 steps.*fitted for 3"):
        sampler.sample(KEY, [1, 2, 3, 4])
    with pytest.raises(ValueError, match="missing at step 1"):
        sampler.sample(KEY, [1, np.nan, 3])
    traced = jax.jit(lambda y: sampler.sample(KEY, y, num_draws=50).states)
    assert np.isnan(traced(jnp.array([1, np.nan, 3]))).all()
    with pytest.warns(xj.ReliabilityWarning, match="outside what the model simulates"):
        sampler.sample(KEY, 100 * Y, num_draws=50)


@pytest.mark.slow
def test_calibration_passes_the_right_model_and_fails_a_wrong_one(sampler):
    right = xj.calibrate(KEY, Walk(), sampler, num_series=600)
    assert right.coverage(0.8) == pytest.approx(0.8, abs=5 * 0.4 / 600**0.5)
    np.testing.assert_allclose(right.histogram(5), 0.2, atol=5 * 0.4 / 600**0.5)
    assert len(right.plot().patches) == 20
    plt.close("all")
    with pytest.warns(xj.ReliabilityWarning, match="not calibrated"):
        wrong = xj.calibrate(KEY, Walk(scale=1.5), sampler, num_series=600)
    assert wrong.coverage(0.8) < 0.7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xj.fit_sampler(KEY, Walk()), "Pass y="),
        (lambda: xj.fit_sampler(KEY, Walk(), y=Y, num_steps=2), "Pass only one"),
        (
            lambda: jax.jit(lambda y: xj.fit_sampler(KEY, Walk(), y=y))(Y),
            "cannot be fitted under jit",
        ),
        (lambda: xj.fit_sampler(KEY, Walk(), num_steps=3, method=xj.XMC(focus=True)), "any series"),
        (lambda: xj.XMC(window=0), "window"),
        (lambda: xj.XMC(estimator="mdn"), "estimator"),
        (lambda: xj.XMC(support=(1, 0)), "support"),
        (lambda: xj.XMC(validation_share=1), "validation_share"),
        (lambda: xj.estimators.MDN(hidden=(0,)), "hidden"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_a_float32_fit_runs_in_float64(sampler):
    with jax.enable_x64(True):
        states = sampler.sample(KEY, Y, num_draws=5000).states
        assert states.dtype == np.float64
        assert_mean(states, MEAN, 20_000, 20)
