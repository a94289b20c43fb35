"""Predictions of bounded and discrete targets are values that those can take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import xmcjax as xj
from tests.toys import Regimes
from xmcjax.xmc.approximations.values import infer_values, nearest_possible, within_bounds

KEY, REGIMES = jax.random.key(0), Regimes(0.7 * np.eye(3) + 0.1, 0.3)


def test_each_kind_of_target_is_recognised():
    rng, shape = np.random.default_rng(0), (2000, 3)
    kinds = (
        rng.normal(size=shape),
        rng.exponential(size=shape),
        rng.uniform(size=shape),
        rng.poisson(6, shape),
        rng.choice([-0.5, 0.25, 2], shape),
    )
    elements = infer_values(np.stack(kinds, axis=2))
    values = jnp.array([[-0.7] * 5, [1.6] * 5, [np.inf] * 5])
    np.testing.assert_allclose(
        within_bounds(elements, values), [[-0.7, 0, 0, 0, -0.5], [1.6, 1.6, 1, 1.6, 1.6], values[2]]
    )
    np.testing.assert_allclose(
        nearest_possible(elements, values), [[-0.7, 0, 0, 0, -0.5], [1.6, 1.6, 1, 2, 2], values[2]]
    )
    assert infer_values(kinds[0][..., None]) == ()


@pytest.mark.slow
def test_the_mode_and_quantiles_of_a_regime_are_regimes(tmp_path):
    method = xj.XMC(estimator=xj.estimators.Linear(), num_paths=2000, window=1)
    fitted = xj.fit_predictor(KEY, REGIMES, 2, loss="mode", quantiles=[0.1], method=method)
    xj.save(tmp_path / "fit", fitted)
    states, y = xj.simulate(jax.random.key(1), REGIMES, 2, 1000)
    predictions = xj.load(tmp_path / "fit").predict(y)
    assert set(np.unique(predictions)) == {0, 1, 2}
    assert np.mean(predictions[:, 0] == states) > 0.85  # rounding y gives 0.94
    assert fitted.update(fitted.start(), y[0, 0])[1].tolist() == predictions[0, :, 0].tolist()


@pytest.mark.parametrize(
    ("target", "error", "message"),
    [
        (np.exp, TypeError, "jax.numpy"),
        (lambda x: {"x": x}, TypeError, "one array"),
        (jnp.log, ValueError, "its target.* simulates NaN"),
    ],
)
def test_a_faulty_target_is_blamed(target, error, message):
    with pytest.raises(error, match=message):
        xj.fit_predictor(KEY, xj.models.LocalLevel(1.0, 1.0), 2, target=target)
