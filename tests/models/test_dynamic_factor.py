import jax
import numpy as np
import pytest
import scipy.linalg

import xmcjax as xj
from benchmarks import kalman_models
from tests.kalman import dense
from xmcjax.methods.kalman.factors.layout import REPRESENTATIONS, layout_for
from xmcjax.methods.linalg import whiten

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]
KEY, T, N, R = jax.random.key(0), 8, 5, 2
RNG = np.random.default_rng(0)
MODEL = xj.models.DynamicFactor(
    RNG.normal(size=(N, R)),
    np.array([[0.6, 0.3], [-0.2, 0.5]]),
    dense.random_cov(RNG, R),
    np.array([0.8, -0.5, 0.0, 0.3, 0.6]),
    RNG.uniform(0.3, 1, N),
)
SINGULAR = MODEL.replace(factor_cov=np.diag([1.0, 0.0]))
# A late start, a ragged edge, a quarterly series, one never seen, and an empty row.
Y = RNG.normal(size=(T, N))
Y[:5, 0], Y[-2:, 1], Y[np.arange(T) % 3 > 0, 2], Y[:, 3], Y[4] = [np.nan] * 5


def oracle(model):
    """Equations (42) and (43), conditioned densely and mapped to the factors and the series."""
    ar, var, block = model.idiosyncratic_ar, model.idiosyncratic_var, scipy.linalg.block_diag
    F, Q = block(model.factor_transition, np.diag(ar)), block(model.factor_cov, np.diag(var))
    H = np.hstack([model.loadings, np.eye(N)])
    first = scipy.linalg.solve_discrete_lyapunov(F, Q)
    exact = dense.condition(xj.LinearGaussian(np.zeros(R + N), first, F, Q, H), Y, R + N)
    change = np.kron(np.eye(T), np.vstack([np.eye(R, R + N), H]))
    return change @ exact.mean.ravel(), change @ exact.joint_cov @ change.T, exact.log_likelihood


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_draws_under_jit_have_the_joint_law(representation):
    smooth = jax.jit(lambda m: xj.smooth(KEY, m, Y, num_draws=20_000, method=xj.Kalman()))
    for model in (MODEL, SINGULAR):
        paths = smooth(model.replace(representation=representation))
        mean, cov, log_likelihood = oracle(model)
        dense.assert_drawn_from(paths.states, mean, cov)
        np.testing.assert_allclose(paths.log_likelihood, log_likelihood, rtol=0, atol=1e-8)
        np.testing.assert_array_equal(paths.states[0, :, R:][~np.isnan(Y)], Y[~np.isnan(Y)])


def test_a_traced_panel_and_antithetic_draws():
    method = xj.Kalman(antithetic=True)
    paths = jax.jit(lambda y: xj.smooth(KEY, MODEL, y, num_draws=2, method=method))(Y)
    np.testing.assert_allclose(paths.states.mean(0).ravel(), oracle(MODEL)[0], rtol=0, atol=1e-8)


def test_gradient():
    gradient = jax.jit(jax.grad(lambda m: xj.Kalman().log_likelihood(KEY, m, Y)))
    rng = np.random.default_rng(1)
    for model in (MODEL, SINGULAR):
        slopes = gradient(model)
        for name in MODEL._default_free():
            step = 1e-6 * rng.normal(size=getattr(model, name).shape)
            step = step + step.T if name == "factor_cov" else step
            up, down = (
                oracle(model.replace(**{name: getattr(model, name) + s}))[2] for s in (step, -step)
            )
            np.testing.assert_allclose(
                np.sum(getattr(slopes, name) * step), (up - down) / 2, rtol=1e-5
            )


def test_padding_is_what_the_gaps_need():
    y = np.where(np.arange(9)[:, None] % 3 == np.arange(6) % 3, np.nan, 0.0)
    layouts = [layout_for(y, name, 1) for name in REPRESENTATIONS]
    assert [(a.held.shape[1], a.seen.shape[1], a.bands) for a in layouts] == [
        (2, 4, 2),
        (2, 4, 0),
        (4, 4, 0),
        (6, 4, 0),
    ]
    assert layout_for(Y, "fastest", R).bands == 3


def test_whitening_by_halves():
    cov = dense.random_cov(np.random.default_rng(0), 35, 70)
    np.testing.assert_allclose(
        jax.jit(whiten)(cov), np.linalg.inv(np.linalg.cholesky(cov)), atol=1e-10
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factor_transition": 1.01 * np.eye(R)}, "factor_transition has a root"),
        ({"factor_cov": -np.eye(R)}, "factor_cov is not positive"),
        ({"idiosyncratic_ar": np.ones(N)}, "idiosyncratic_ar must be above -1 and below 1"),
        ({"idiosyncratic_var": np.ones(N + 1)}, "idiosyncratic_var has shape"),
        ({"loadings": np.ones(N)}, "loadings must be a matrix"),
        ({"representation": "qian"}, "representation must be one of"),
    ],
)
def test_errors_name_the_field(changes, message):
    with pytest.raises(ValueError, match=message):
        xj.smooth(KEY, MODEL.replace(**changes), Y, method=xj.Kalman())


def test_new_york_fed_panel(data_dir):
    panel = kalman_models.macro_panel(data_dir)
    model = kalman_models.principal_component_model(panel, 2)
    exact = xj.kalman_smoother(model, panel)
    for name, value in kalman_models.peer_moments(model, panel).items():
        np.testing.assert_allclose(getattr(exact, name), value, rtol=0, atol=1e-8)
    paths = xj.smooth(KEY, model, panel, num_draws=2, method=xj.Kalman(antithetic=True))
    np.testing.assert_allclose(np.asarray(paths.states).mean(0), exact.mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(paths.log_likelihood, exact.log_likelihood, rtol=0, atol=1e-7)


def test_many_series_with_a_repeated_one():
    """The blocked factorisation, and its fallback for an observation that adds nothing."""
    rng = np.random.default_rng(0)
    model, y = kalman_models.paper_parameters(rng, 12, 1), rng.normal(size=(5, 12))
    y[rng.random(y.shape) < 0.3] = np.nan
    peer = kalman_models.peer_smoother(y, 1)
    kalman_models.update_peer(peer, model)
    form, rows = model.linear_form(), np.append(np.arange(12), 0)
    form = form.replace(
        observation_matrix=form.observation_matrix[rows], observation_cov=np.zeros((13, 13))
    )
    assert 0 < np.isnan(y[:, 0]).sum() < len(y)
    found = xj.Kalman().log_likelihood(KEY, form, y[:, rows])
    np.testing.assert_allclose(found, peer.loglike(), rtol=0, atol=1e-8)
