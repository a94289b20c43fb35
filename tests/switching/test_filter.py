import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import xmcjax as xj
from tests.switching.enumeration import enumerate_regimes, random_model
from xmcjax.methods.switching.selection import log_keeping_probs, select

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
MODEL = random_model(5, 2, 1, 1)
Y = np.array([0.5, 2.0, np.nan, -3.0, 1.0, 0.0])[:, None]


def weights_of_every_kind(count=60, size=12):
    """Flat to steep, with ties and with fewer live entries than there are slots."""
    rng = np.random.default_rng(0)
    log_weights = rng.normal(size=(count, size)) * np.geomspace(0.01, 60, count)[:, None]
    log_weights[::3] = log_weights[::3].round()
    dead = rng.random((count, size)) < rng.random((count, 1)) ** 2
    dead[:, 5] = False
    return np.where(dead, -np.inf, log_weights).astype(np.float32)


def test_keeping_probabilities_solve_the_papers_equation():
    scores = weights_of_every_kind()
    for row, found in zip(
        scores, jax.jit(jax.vmap(lambda s: log_keeping_probs(s, 4)))(scores), strict=True
    ):

        def probs(log_threshold, row=row):
            return np.exp(np.minimum(row.astype(float) - log_threshold, 0))

        crowded = np.isfinite(row).sum() > 4
        root = brentq(lambda x: probs(x).sum() - 4, -1e3, 1e3) if crowded else -1e3
        np.testing.assert_allclose(np.exp(found), probs(root), atol=1e-4)


@pytest.mark.parametrize("selection", ["kl", "chi2", "multinomial"])
def test_selection_keeps_every_weight_in_expectation(selection):
    log_weights, keys = weights_of_every_kind(), jax.random.split(KEY, 2000)
    one = jax.vmap(lambda key, w: select(key, w, 4, selection), (0, None))
    index, log_factor = map(np.asarray, jax.jit(jax.vmap(one, (None, 0)))(keys, log_weights))
    copies = ((index[..., None] == np.arange(12)) & np.isfinite(log_factor)[..., None]).sum(axis=2)
    for row, picks, factors, counts in zip(log_weights, index, log_factor, copies, strict=True):
        expected, live = np.zeros(12), np.isfinite(factors)
        expected[picks[live]] = np.exp(-factors[live].astype(float))
        assert expected.sum() == pytest.approx(counts.sum(axis=1).mean(), abs=0.01)
        assert np.all(np.abs(counts.mean(axis=0) - expected) <= 5 * np.sqrt(expected / 2000))
        assert not counts[:, np.isinf(row)].any()
        if selection != "multinomial":
            assert counts.max() == 1
            assert np.all(counts.sum(axis=1) == min(4, np.isfinite(row).sum()))


def test_chi2_keeps_by_the_square_root():
    log_weights = jnp.log(jnp.array([0.04, 0.16, 0.16, 0.64]))
    kept = jax.jit(select, static_argnums=(2, 3))(KEY, log_weights, 2, "chi2")
    probs = 2 * np.array([0.2, 0.4, 0.4, 0.8]) / 1.8
    np.testing.assert_allclose(np.exp(-kept.log_factor), probs[np.asarray(kept.indices)], rtol=1e-5)


@pytest.mark.parametrize("selection", ["kl", "chi2", "multinomial"])
def test_the_likelihood_is_unbiased(selection):
    method = xj.RaoBlackwell(num_particles=2, selection=selection)
    estimates = jax.vmap(lambda key: method.log_likelihood(key, MODEL, Y))(
        jax.random.split(KEY, 20_000)
    )
    ratio = np.exp(np.asarray(estimates, float) - enumerate_regimes(MODEL, Y).log_likelihood)
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(len(ratio))


def test_the_filter_equals_enumeration_of_each_prefix():
    result = xj.switching_filter(KEY, MODEL, Y, num_particles=32)
    for t in range(len(Y)):
        exact = enumerate_regimes(MODEL, Y[: t + 1])
        for field in ("regime_probs", "mean", "cov"):
            np.testing.assert_allclose(
                getattr(result, field)[t], getattr(exact, field)[t], 1e-4, 1e-6
            )
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-4)


def test_the_likelihood_has_the_right_gradient():
    model = MODEL.replace(regime_transition=np.array([[0.7, 0.3], [0.0, 1.0]]))
    method = xj.RaoBlackwell(num_particles=8)
    gradient = jax.jit(jax.grad(lambda m: method.log_likelihood(KEY, m, Y)))(model)
    for name, value in vars(model).items():
        step = 1e-6 * value * np.random.default_rng(0).normal(size=value.shape)
        up, down = (
            enumerate_regimes(model.replace(**{name: value + s}), Y).log_likelihood
            for s in (step, -step)
        )
        assert np.sum(getattr(gradient, name) * step) == pytest.approx((up - down) / 2, rel=1e-3)
