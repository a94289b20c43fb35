"""Small inputs with known answers, in float32 unless a test says otherwise."""

import jax
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from tests.compiling import compilations
from tests.kalman import dense

KEY, Y = jax.random.key(0), np.array([1.0, 2.0, 3.0])
MEANS, VARIANCES, LOG_LIKELIHOOD = (
    np.array([12, 23, 31]) / 13,
    np.array([5, 6, 8]) / 13,
    -5.2315979707,
)


def model_b(transitions=(1, 1), **changes):
    """Every variant has the same structure, so they share their compiled programs."""
    return xj.LinearGaussian(0, 1, xj.TimeVarying(transitions), 1, 1, 1, 0, 0).replace(**changes)


def draw(model, y=Y, **options):
    return xj.smooth(KEY, model, y, num_draws=10_000, method=xj.Kalman(**options))


def check(model, y, means=None, variances=None, log_likelihood=None):
    found = xj.kalman_smoother(model, y)
    pairs = (found.mean, means), (found.cov, variances), (found.log_likelihood, log_likelihood)
    for value, exact in pairs:
        if exact is not None:
            np.testing.assert_allclose(np.ravel(value), exact, rtol=1e-5, atol=1e-30)


@pytest.mark.parametrize("y", [[1, 2, 3], Y.astype(int), Y, Y[:, None], pd.Series(Y)])
def test_input_forms(y):
    check(model_b(), y, MEANS, VARIANCES, LOG_LIKELIHOOD)


def test_missing_values():
    check(model_b(), [1, np.nan, 3], np.array([6, 11, 16]) / 7, None, -3.9536892838)
    check(model_b(), [np.nan, 2, 3], np.array([7, 14, 19]) / 8, np.array([5, 4, 5]) / 8)
    check(model_b(), [np.nan] * 3, [0, 0, 0], [1, 2, 3], 0)


def test_partly_missing_row():
    H, R, y = np.ones((2, 1)), np.array([[1, 0.5], [0.5, 1]]), np.array([2, np.nan])
    check(xj.LinearGaussian(0, 1, 1, 1, H, R), y[None], 1, 0.5, -2.2655121235)


def test_singular_noise():
    paths = draw(model_b(transition_cov=0))
    assert np.ptp(paths.states, axis=1).max() < 1e-5
    assert paths.log_density is None
    dense.assert_drawn_from(paths.states, np.full(3, 1.5), np.full((3, 3), 0.25))
    np.testing.assert_allclose(
        draw(model_b(observation_cov=0)).states[..., 0] - Y[None], 0, atol=1e-5
    )


def test_intercepts_in_draws():
    shifted = draw(model_b(observation_offset=100), Y + 100)
    np.testing.assert_allclose(shifted.states, draw(model_b()).states, atol=1e-4)


@pytest.mark.parametrize("transitions", [(2, -0.5), (2, -0.5, 99)])
def test_time_index(transitions):
    check(model_b(transitions), Y, [37 / 70, 38 / 35, 43 / 35], None, -7.9950588972)


def test_no_absolute_tolerance():
    tiny = model_b(initial_cov=1e-12, transition_cov=1e-12, observation_cov=1e-12)
    check(tiny, Y * 1e-6, MEANS * 1e-6, VARIANCES * 1e-12, 36.2149337)


@pytest.mark.parametrize("start", [{"initial_cov": 1e7}, {"initial_cov": 1e12}, {"diffuse": True}])
def test_wide_initial_law(start):
    check(model_b(**start), Y, [1.5, 2, 2.5], [5 / 8, 1 / 2, 5 / 8])
    check(model_b(**start), [np.nan, 2, 3], [7 / 3, 7 / 3, 8 / 3], [5 / 3, 2 / 3, 2 / 3])
    if "initial_cov" in start:
        cov = np.array([[5, 2, 1], [2, 4, 2], [1, 2, 5]]) / 8
        dense.assert_drawn_from(draw(model_b(**start)).states, np.array([1.5, 2, 2.5]), cov)


def test_a_diffuse_element_has_infinite_variance_until_it_is_seen():
    found = xj.kalman_filter(model_b(diffuse=True), [np.nan, 2, 3], parallel=True)
    np.testing.assert_allclose(found.cov.ravel(), [np.inf, 1, 2 / 3], rtol=1e-5)
    np.testing.assert_allclose(found.mean[1:, 0], [2, 8 / 3], rtol=1e-5)
    with pytest.raises(ValueError, match="does not determine every diffuse element"):
        xj.kalman_smoother(model_b(diffuse=True), [np.nan] * 3)


def test_observations_without_variance():
    constant = model_b(transition_cov=0, observation_cov=0, observation_matrix=0.3)
    check(constant, [0.6] * 3, [2] * 3, None, -2 - np.log(0.3 * np.sqrt(2 * np.pi)))
    with pytest.raises(ValueError, match="y is impossible"):
        xj.kalman_smoother(constant, Y)


def test_overflow_is_reported():
    with pytest.raises(ValueError, match="overflowed"):
        xj.kalman_smoother(model_b((1e30,) * 6), [1, *[np.nan] * 6])


@pytest.mark.slow
def test_covariances_do_not_drift():
    model = xj.LinearGaussian(
        [0, 0], 1e4 * np.eye(2), [[1, 1], [0, 1]], np.diag([1e-4, 1e-8]), [[1, 0]], 1e-4
    )
    y = np.random.default_rng(0).normal(0, 0.01, 2000).cumsum().astype(np.float32)
    found = xj.kalman_smoother(model, y)
    with jax.enable_x64(True):
        exact = jax.device_get(xj.kalman_smoother(model, y))
    cov, sd = np.asarray(found.cov, float), np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))
    assert found.cov.dtype == np.float32
    np.testing.assert_array_equal(cov, cov.mT)
    assert np.linalg.eigvalsh(cov).min() > 0
    assert np.abs((cov - exact.cov) / sd[:, :, None] / sd[:, None]).max() < 1e-3
    assert np.abs((found.mean - exact.mean) / sd).max() < 1e-3


def test_parallel_and_antithetic_draws():
    paths, parallel = (draw(model_b(), antithetic=True, parallel=p) for p in (False, True))
    np.testing.assert_allclose(parallel.states, paths.states, atol=1e-5)
    np.testing.assert_allclose(parallel.log_density, paths.log_density, atol=1e-4)
    centres = (paths.states[::2, :, 0] + paths.states[1::2, :, 0]) / 2
    np.testing.assert_allclose(np.asarray(centres) - MEANS, 0, atol=1e-5)
    dense.assert_drawn_from(
        paths.states[::2], MEANS, np.array([[5, 2, 1], [2, 6, 3], [1, 3, 8]]) / 13
    )
    assert paths.group_size == 2


def test_exact_draws_have_equal_importance_weights():
    """The model's laws and the draws' density agree."""
    paths = xj.reweight(model_b(), Y, draw(model_b()))
    np.testing.assert_allclose(paths.log_weights, LOG_LIKELIHOOD, atol=1e-4)


def test_new_values_do_not_recompile():
    class Own(xj.models.LocalLevel):
        def linear_form(self):
            return super().linear_form()

    def run(i):
        return xj.smooth(KEY, Own(1 + i / 7 if i else 1, 1), Y + i, method=xj.Kalman())

    assert run(0).states.shape == (1000, 3)
    arrays = len(jax.live_arrays())
    with compilations() as compiled:
        for i in range(1, 200):
            run(i)
    assert compiled == []
    assert len(jax.live_arrays()) <= arrays + 10


def test_the_likelihood_stores_no_covariances():
    eye, y = np.eye(10), np.zeros(500, np.float32)
    model = xj.LinearGaussian(0, eye, eye / 2, eye, eye[:1], 1)
    program = jax.make_jaxpr(lambda y: xj.Kalman().log_likelihood(KEY, model, y))(y)

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (variable.aval.size for variable in equation.outvars)
            for inner in filter(lambda p: hasattr(p, "eqns"), equation.params.values()):
                yield from sizes(inner)

    assert max(sizes(program)) == len(y)


def test_frames_have_the_index_and_the_normal_quantiles():
    y = pd.Series(Y, list("abc"))
    frame = xj.kalman_smoother(model_b(), y).to_frame(quantiles=[0.975])
    assert list(frame.index) == list("abc") and list(frame) == ["mean", "sd", "97.5%"]
    np.testing.assert_allclose(frame["97.5%"], MEANS + 1.95996 * np.sqrt(VARIANCES), rtol=1e-5)
    diffuse = xj.kalman_filter(xj.models.LocalLevel(1.0, 1.0, diffuse=True), [np.nan, 1.0])
    assert diffuse.quantile([0.1, 0.5, 0.9])[:, 0, 0].tolist() == [-np.inf, 0, np.inf]
    assert xj.kalman_forecast(model_b((1,) * 4), y, horizon=2).quantile(0.5).shape == (2, 1)
