"""The gradient of the exact log-likelihood, against differences of the dense oracle."""

import jax
import numpy as np
import pytest

import xmcjax as xj
from tests.kalman import dense

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (xj.LinearGaussian, {"diffuse": (0, 2)}),
        (xj.FlexibleLinear, {"lags": 1, "presample": True}),
    ],
)
def test_the_gradient_in_each_field_and_in_y(cls, options):
    rng = np.random.default_rng(0)
    model, y = dense.random_model(rng, cls, 6, 4, 2, **options), dense.random_series(rng, 6, 2)
    gradient = jax.jit(jax.grad(lambda pair: xj.Kalman().log_likelihood(None, *pair)))((model, y))
    paths, structure = jax.tree.flatten_with_path((model, y))
    for i, ((path, leaf), slope) in enumerate(zip(paths, jax.tree.leaves(gradient), strict=True)):
        name, step = jax.tree_util.keystr(path), 1e-6 * rng.normal(size=leaf.shape)
        if "_cov" in name and "cross" not in name:
            step += step.mT
        ends = (
            structure.unflatten(
                [a + sign * step if i == j else a for j, (_, a) in enumerate(paths)]
            )
            for sign in (1, -1)
        )
        above, below = (dense.condition(*pair, 4).log_likelihood for pair in ends)
        expected = pytest.approx((above - below) / 2, rel=1e-5, abs=1e-11)
        assert np.sum(slope * step) == expected, name


def test_second_derivatives_where_the_noise_is_singular():
    y = np.random.default_rng(1).normal(size=(7, 1))

    def model_at(u):
        return xj.LinearGaussian(
            initial_mean=np.zeros(2),
            initial_cov=u[1] * np.diag([0.0, 50.0]),
            transition_matrix=np.diag([1.0, 0.0]) + u[0] * np.array([[0, 1.0], [0, 1.0]]),
            transition_cov=u[1] * np.diag([0.0, 1.0]),
            observation_matrix=np.ones((1, 2)),
            observation_cov=np.zeros((1, 1)),
            diffuse=(0,),
        )

    point, steps = np.array([0.6, 1.3]), 1e-4 * np.eye(2)

    def exact(shift):
        return dense.condition(model_at(point + shift), y, 2).log_likelihood

    expected = [
        [exact(a + b) - exact(a - b) - exact(b - a) + exact(-a - b) for a in steps] for b in steps
    ]
    found = jax.jit(jax.hessian(lambda u: xj.Kalman().log_likelihood(None, model_at(u), y)))(point)
    np.testing.assert_allclose(found, np.array(expected) / 4e-8, rtol=1e-4)
