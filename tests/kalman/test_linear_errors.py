import distrax
import jax
import numpy as np
import pytest

import xmcjax as xj
from xmcjax.core.checks import check_model

KEY, EYE, Y = jax.random.key(0), np.eye(2), [1.0, 2.0, 3.0]
GOOD = {
    "initial_cov": EYE,
    "transition_matrix": EYE / 2,
    "transition_cov": EYE,
    "observation_matrix": [[1, 0]],
    "observation_cov": 1,
}
STATIONARY = {"initial_cov": None, "stationary": True}


@pytest.mark.parametrize("cls", [xj.LinearGaussian, xj.FlexibleLinear])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition_cov": [[1, 2], [2, 1]]}, "transition_cov is not positive semi-definite"),
        ({"transition_cov": [[1e6, 0], [0, -1e-4]]}, "transition_cov is not positive"),
        ({"initial_cov": [[1, 0.5], [0, 1]]}, "initial_cov is not symmetric"),
        ({"observation_cov": -1e-20}, "observation_cov is not positive"),
        ({"observation_cov": xj.TimeVarying([1, 1, -1])}, "observation_cov .* at step 2"),
        ({"observation_cov": xj.TimeVarying([1, 1])}, "observation_cov varies over 2 steps"),
        ({"observation_cov": np.ones((3, 1, 1))}, "observation_cov .* xj.TimeVarying"),
        ({"observation_cov": None}, "observation_cov is missing"),
        ({"observation_matrix": [[1, 0, 0]]}, r"observation_matrix has shape \(1, 3\)"),
        ({"transition_cov": [[1, 0], [1]]}, "transition_cov is not an array"),
        ({"initial_mean": [0, 0, 0]}, "initial_mean has shape"),
        ({"initial_cov": np.diag([np.inf, 1])}, "initial_cov must be finite.*diffuse=True"),
        ({"diffuse": [2]}, "diffuse must be"),
        ({"stationary": True}, "initial_cov conflicts"),
        (STATIONARY | {"transition_matrix": 1.1 * EYE}, "transition_matrix .* modulus 1.1"),
        (STATIONARY | {"transition_matrix": [[1, 1], [0, 1]]}, "transition_matrix .* modulus 1"),
        (STATIONARY | {"transition_matrix": [[0, 1], [0, 1]], "diffuse": [1]}, "drive"),
    ],
)
def test_errors_name_the_field(cls, changes, message):
    with pytest.raises(ValueError, match=f"{cls.__name__}.*{message}"):
        xj.kalman_filter(cls(**GOOD | changes), Y)


def test_errors_of_the_flexible_fields():
    with pytest.raises(ValueError, match="cross_cov is too large"):
        xj.kalman_filter(xj.FlexibleLinear(**GOOD, cross_cov=[[2], [0]]), Y)
    with pytest.raises(ValueError, match=r"with the feedback, has a root of modulus 1\.5"):
        xj.kalman_filter(xj.FlexibleLinear(**GOOD | STATIONARY, observation_feedback=1.5), Y)


def test_a_covariance_that_is_singular_up_to_rounding_passes():
    root = np.random.default_rng(0).normal(size=(2, 1))
    check_model(xj.LinearGaussian(**GOOD | {"transition_cov": root @ root.T}), 3)


@pytest.mark.parametrize(
    "model",
    [
        xj.LinearGaussian(**GOOD, diffuse=[0]),
        xj.FlexibleLinear(**GOOD, diffuse=True),
        xj.models.LocalLevel(1, 1, diffuse=True),
    ],
)
def test_a_diffuse_start_cannot_be_simulated(model):
    with pytest.raises(xj.UnsupportedModelError, match="diffuse start, which cannot be simulated"):
        xj.simulate(KEY, model, 3)


def test_models_that_are_not_linear_are_refused():
    class HeavyTails(xj.models.LocalLevel):
        def observation(self, x, t):
            return distrax.Laplace(x, self.sigma_y)

    with pytest.raises(xj.UnsupportedModelError, match="linear_form"):
        xj.smooth(KEY, xj.models.Kitagawa(), Y, method=xj.Kalman())
    with pytest.raises(xj.UnsupportedModelError, match="HeavyTails replaces `observation`"):
        xj.kalman_filter(HeavyTails(1, 1), Y)


def test_a_users_linear_form_is_checked():
    class Own(xj.LinearModel):
        var: float

        def linear_form(self):
            return xj.LinearGaussian(0, 1, 1, self.var, 1, 1)

    with pytest.raises(ValueError, match="transition_cov is not positive"):
        xj.kalman_filter(Own(-1.0), Y)

    class Regression(xj.LinearModel):
        regressor: np.ndarray

        def linear_form(self):
            return xj.LinearGaussian(0, 1, 1, 1, xj.TimeVarying(self.regressor), 1)

    with pytest.raises(ValueError, match="observation_matrix varies over 2 steps, but 3"):
        xj.simulate(KEY, Regression([1, 2]), 3)
