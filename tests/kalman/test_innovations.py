"""The prediction error decomposition, against dense conditioning on each prefix of y."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xmcjax as xj
from tests.kalman import dense

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]
T, DY = 7, 2


def prefix(y, count):
    return np.where(np.arange(y.size).reshape(y.shape) < count, y, np.nan)


@pytest.mark.parametrize("cls", [xj.LinearGaussian, xj.FlexibleLinear])
def test_each_value_is_predicted_from_those_before_it(cls):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        options = {"lags": 1, "presample": True} if cls is xj.FlexibleLinear else {}
        model = dense.random_model(rng, cls, T, 3, DY, diffuse=[0, 2], **options)
        y = dense.random_series(rng, T, DY)
        found, seen = xj.Kalman()._innovations(model, y), np.flatnonzero(~np.isnan(y))
        exact = np.full(y.size, np.nan)
        for i in seen[2:]:  # the first two determine the diffuse elements
            law = dense.condition(model, prefix(y, i), 3, of_observations=True)
            exact[i] = (y.flat[i] - law.mean.flat[i]) / law.joint_cov[i, i] ** 0.5
        np.testing.assert_allclose(found.standardised.ravel(), exact, atol=1e-7)
        for t in range(seen[1] // DY, T):
            total = dense.condition(model, prefix(y, (t + 1) * DY), 3).log_likelihood
            np.testing.assert_allclose(found.log_terms[: t + 1].sum(), total, atol=1e-7)
        assert (found.log_terms[np.isnan(y).all(axis=1)] == 0).all()


def test_a_factor_model_agrees_with_its_dense_form():
    rng = np.random.default_rng(0)
    model = xj.models.DynamicFactor(rng.normal(size=(3, 1)), 0.7, 1.0, 0.4, 0.5)
    y = dense.random_series(rng, T, 3)
    found, exact = (xj.Kalman()._innovations(m, y) for m in (model, model.linear_form()))
    for part, other in zip(found, exact, strict=True):
        np.testing.assert_allclose(part, other, atol=1e-8)


def test_the_terms_have_the_likelihoods_gradient_while_an_element_stays_diffuse():
    y = np.random.default_rng(0).normal(size=12)
    design = np.stack([np.ones(12), np.ones(12) + (np.arange(12) > 7)], axis=1)[:, None]

    def value(function, scale):
        model = xj.LinearGaussian(
            transition_matrix=np.eye(2),
            transition_cov=jnp.diag(jnp.array([scale, 0])),
            observation_matrix=xj.TimeVarying(design * scale),
            observation_cov=1.0,
            diffuse=True,
        )
        return function(None, model, y).sum()

    def both(function):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda s: value(function, s))))(scales)

    scales = jnp.array([0.3, 2.0])
    np.testing.assert_allclose(both(xj.Kalman().log_terms), both(xj.Kalman().log_likelihood))
