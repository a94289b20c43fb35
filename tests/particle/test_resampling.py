import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from xmcjax.methods.resampling import SCHEMES, systematic
from xmcjax.runtime import noise

NUM_KEYS = 4000


def test_noise_is_jax_threefry_and_has_the_right_law():
    key = jax.random.key(3)
    np.testing.assert_array_equal(noise.random_bits(key, (5, 3)), jax.random.bits(key, (5, 3)))
    for x64 in (False, True):
        with jax.enable_x64(x64):
            draws = jax.jit(noise.normal, static_argnums=1)(key, (50_000,))
            assert draws.dtype == (np.float64 if x64 else np.float32)
            assert stats.kstest(np.asarray(draws), "norm").pvalue > 1e-4


@pytest.mark.parametrize("name", SCHEMES)
def test_offspring_are_unbiased_and_zero_weights_have_none(name):
    weights = np.random.default_rng(0).dirichlet(np.ones(37))
    weights[[0, 11, 12, 35, 36]] = 0
    weights /= weights.sum()
    keys = jax.random.split(jax.random.key(0), NUM_KEYS)
    scheme = jax.jit(jax.vmap(lambda k: SCHEMES[name](k, jnp.log(weights) - 500, 50)))
    counts = np.array([np.bincount(row, minlength=37) for row in np.asarray(scheme(keys))])
    expected, multinomial_var = 50 * weights, 50 * weights * (1 - weights)
    assert np.all(np.abs(counts.mean(0) - expected) <= 4.5 * np.sqrt(multinomial_var / NUM_KEYS))
    if name == "multinomial":
        assert counts.var(0).sum() == pytest.approx(multinomial_var.sum(), rel=0.03)
    else:
        assert np.abs(counts - expected).max() < {"systematic": 1, "stratified": 2}[name]


def test_systematic_keeps_its_bounds_with_many_uneven_weights():
    log_weights = 3 * np.random.default_rng(1).normal(size=100_003).astype(np.float32)
    chosen = jax.jit(systematic, static_argnums=2)(jax.random.key(1), log_weights, 100_003)
    expected = 100_003 * np.exp(log_weights.astype(float)) / np.exp(log_weights.astype(float)).sum()
    assert np.abs(np.bincount(chosen, minlength=100_003) - expected).max() < 1.02
