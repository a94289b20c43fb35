import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import xmcjax as xj
from xmcjax.methods.resampling import SCHEMES, systematic
from xmcjax.methods.switching.selection import select
from xmcjax.random import weighted
from xmcjax.runtime import noise

NUM_KEYS, MANY = 4000, 3_000_000


def test_noise_is_jax_threefry_and_has_the_right_law():
    key = jax.random.key(3)
    np.testing.assert_array_equal(noise.random_bits(key, (5, 3)), jax.random.bits(key, (5, 3)))
    for x64 in (False, True):
        with jax.enable_x64(x64):
            draws = jax.jit(noise.normal, static_argnums=1)(key, (50_000,))
            assert draws.dtype == (np.float64 if x64 else np.float32)
            assert stats.kstest(np.asarray(draws), "norm").pvalue > 1e-4


@pytest.mark.parametrize("sums", ["rounded", "exact"])
@pytest.mark.parametrize("name", SCHEMES)
def test_offspring_are_unbiased_and_zero_weights_have_none(name, sums, monkeypatch):
    if sums == "exact":
        monkeypatch.setattr(weighted, "_MAX_SIZE_FOR_WHOLE_UNITS", 0)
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
    assert np.abs(np.bincount(chosen, minlength=100_003) - expected).max() < 1.001


@pytest.mark.parametrize("name", ["systematic", "stratified"])
def test_millions_of_equal_particles_keep_one_child_each(name):
    chosen = jax.jit(SCHEMES[name], static_argnums=2)(jax.random.key(0), np.zeros(MANY), MANY)
    assert np.mean(chosen != np.arange(MANY)) < (1e-4 if name == "stratified" else 1e-9)


@pytest.mark.parametrize("name", [*SCHEMES, "Paths.resample"])
def test_millions_of_tiny_weights_get_their_share(name):
    # Every second weight is 2⁻³², far below what float32 can add to the first one, which is 1.
    log_weights = np.where(np.arange(MANY) % 2, -32 * np.log(2), -np.inf).astype(np.float32)
    log_weights[0], key, num = 0, jax.random.key(0), 1_000_000
    if name in SCHEMES:
        chosen = jax.jit(SCHEMES[name], static_argnums=2)(key, log_weights, num)
    else:
        paths = xj.Paths(jnp.arange(MANY)[:, None], log_weights=jnp.asarray(log_weights))
        chosen = paths.resample(key, num_draws=num).states[:, 0]
    tiny, mass = np.asarray(chosen)[chosen > 0], MANY / 2 * 2.0**-32
    expected = num * mass / (1 + mass)
    assert abs(len(tiny) - expected) < (1 if name == "systematic" else 4 * np.sqrt(expected))
    assert np.all(tiny % 2 == 1) and stats.kstest(tiny / MANY, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("num", [7, 2**24 + 1, 10**9])
def test_counts_agree_with_float64_sums_for_up_to_a_billion_offspring(num, x64):
    log_weights = 3 * np.random.default_rng(2).normal(size=40_000).astype(np.float32)
    log_weights[::7] = log_weights[-3:] = -np.inf
    expected = np.exp(log_weights.astype(float))
    expected *= num / expected.sum()
    with jax.enable_x64(x64):
        below = jax.jit(lambda w: weighted.count_points_below(w, num, lambda _: 0.3))
        counts = np.diff(below(jnp.asarray(log_weights, float)), prepend=0)
    assert counts.sum() == num and counts.min() == 0 and not counts[expected == 0].any()
    # A float32 weight is itself known only to a few parts in ten million.
    assert np.all(np.abs(counts - expected) < 1.002 + 2e-6 * expected)


def test_uniform_indices_reach_every_one_of_a_billion_values():
    size = 10**9
    drawn = np.asarray(noise.uniform_index(jax.random.key(0), (200_000,), size))
    assert drawn.min() >= 0 and drawn.max() < size
    assert len(drawn) - len(np.unique(drawn)) < 45  # 20 repeats are expected; 2,400 of 2²³ values
    for bins in (drawn % 64, drawn // (size // 64)):
        assert stats.chisquare(np.bincount(bins)).pvalue > 1e-4


def test_selection_among_millions_of_offspring_keeps_each_at_most_once():
    log_weights, size = jnp.zeros(MANY), MANY - 1000
    kept = jax.jit(lambda key: select(key, log_weights, size, "kl"))(jax.random.key(0))
    assert np.all(np.diff(kept.indices) > 0) and np.isfinite(kept.log_factor).all()
