import jax
import numpy as np
import pytest

from xmcjax.learning.regression import fit_regression, fit_scaler

SIZE = 20_000
fit = jax.jit(lambda target, covariates: fit_regression(target, covariates, robust=True))
plain_fit = jax.jit(lambda target, covariates: fit_regression(target, covariates, robust=False))


@pytest.fixture(autouse=True)
def _full_precision():
    """As the library's programs ask for."""
    with jax.default_matmul_precision("highest"):
        yield


def single(*rows):
    return np.stack(rows).astype(np.float32)


@pytest.mark.parametrize("seed", range(4))
def test_collinear_float32_covariates_give_the_float64_fit(seed):
    level, a, b, c, d = np.random.default_rng(seed).normal(size=(5, SIZE))
    covariates = single(1e4 * level + a, 1e4 * level + b, 0 * a + 7)
    target = single(1e4 * level + a + c, 1e-6 * (b + c + d))
    design = np.vstack([np.ones(SIZE), covariates[:2]]).T
    exact = (design @ np.linalg.lstsq(design, target.T.astype(float))[0]).T
    result, scale = fit(target, covariates), (target - exact).std(axis=1, keepdims=True)
    assert np.abs((result.mean(covariates) - exact) / scale).max() < 0.02  # rounding is 0.004
    z = result.whiten(target, covariates)
    np.testing.assert_allclose(np.cov(z), np.eye(2), atol=2e-3)
    assert np.abs((result.colour(z, covariates) - target) / scale).max() < 0.02


@pytest.mark.parametrize("level", [0, 3, 20, 1e3])
def test_many_covariates_give_the_float64_fit_whether_or_not_they_are_collinear(level):
    rng = np.random.default_rng(0)
    covariates = single(*(rng.normal(size=(70, 2000)) + level * rng.normal(size=(1, 2000))))
    covariates[5] = 7
    target = single(covariates[0] - covariates[1] + rng.normal(size=2000), 1e3 * covariates[2])
    target[1] += rng.normal(size=2000) * max(level, 1)
    design = np.vstack([np.ones(2000), np.delete(covariates, 5, axis=0)]).T
    exact = (design @ np.linalg.lstsq(design, target.T.astype(float))[0]).T
    errors = plain_fit(target, covariates).mean(covariates) - exact
    assert np.abs(errors / (target - exact).std(axis=1, keepdims=True)).max() < 0.01


def test_exact_dependence_is_found():
    a, b, c = np.random.default_rng(0).normal(size=(3, SIZE))
    assert fit(single(a + c, 2 * c - b), single(a, b, 0 * a)).free.tolist() == [True, False]
    assert fit(single(0 * a + 3, c), single(a, b, 0 * a)).free.tolist() == [False, True]


def test_heavy_tails_do_not_move_the_fit_or_the_scale():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, SIZE))
    noise = rng.standard_cauchy(SIZE)
    result = fit(single(3 * a + noise, b), single(a, c, 0 * a))
    # Clipped at about 100, Cauchy noise has an sd of about 10.
    assert abs(result.coefficients[0, 0] - 3) < 5 * 10 / np.sqrt(SIZE)
    noise[5] = 1e30
    scaler = fit_scaler(single(noise, 0 * a + 2), robust=True)
    assert 1 / 30 < scaler.inverse_scale[0] < 1 and scaler.inverse_scale[1] == 0
