import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import xmcjax as xj
from xmcjax.core.diagnostics import log_mean_standard_error, pareto_index

SIZE = 40_000


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_tail_index_recovers_a_pareto_shape(shape):
    weights = stats.genpareto.rvs(shape, size=SIZE, random_state=0)
    # The estimate from a tail of M = 600 has a standard error of (1 + k) / √M.
    assert abs(pareto_index(jnp.log(weights) - 300) - shape) < 4 * (1 + shape) / np.sqrt(600)


def test_tail_index_agrees_with_arviz():
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("this ArviZ has no psislw")
    log_weights = 2 * np.random.default_rng(0).normal(size=SIZE)
    expected = float(arviz.psislw(log_weights)[1])
    assert pareto_index(jnp.asarray(log_weights)) == pytest.approx(expected, abs=2e-3)


def test_tail_index_of_tied_weights_under_jit():
    weights = np.ceil(stats.genpareto.rvs(0.9, size=SIZE, random_state=0) / 50)
    paths = xj.Paths(jnp.zeros((SIZE, 1)), log_weights=jnp.log(weights))
    assert jax.jit(lambda paths: paths.pareto_k)(paths) == pytest.approx(0.9, abs=0.4)


@pytest.mark.parametrize("sd", [10, 30, 100])
def test_collapsed_weights_never_look_reliable(sd):
    for log_weights in sd * np.random.default_rng(0).normal(size=(10, SIZE)):
        assert pareto_index(jnp.asarray(log_weights)) > 2


def test_tail_index_of_degenerate_weights():
    assert xj.Paths(jnp.zeros((SIZE, 1))).pareto_k == -np.inf
    assert pareto_index(jnp.zeros(SIZE).at[0].set(1000)) == np.inf
    with pytest.raises(ValueError, match="at least 21"):
        pareto_index(jnp.zeros(20))


@pytest.mark.parametrize("group_size", [1, 2])
def test_standard_errors_match_the_spread_over_repeats(group_size):
    def repeat(key):
        x = 1.3 * jax.random.normal(key, (400 // group_size, 1))
        x = jnp.stack([x, -x][:group_size], axis=1).reshape(400, 1)
        log_weights = (x[:, 0] ** 2 / 1.69 - (x[:, 0] - 0.2) ** 2) / 2
        paths = xj.Paths(x, log_weights=log_weights, group_size=group_size)
        values = paths.mean()[0], jax.nn.logsumexp(log_weights)
        return values, (paths.standard_error()[0], log_mean_standard_error(log_weights, group_size))

    values, errors = jax.jit(jax.vmap(repeat))(jax.random.split(jax.random.key(0), 2000))
    for value, error in zip(values, errors, strict=True):
        assert np.sqrt(np.mean(error**2)) == pytest.approx(np.std(value), rel=4.5 / np.sqrt(4000))


def test_resampled_paths_have_no_standard_error():
    paths = xj.Paths(jnp.arange(50.0)[:, None], log_weights=jnp.zeros(50))
    with pytest.raises(ValueError, match="before resampling"):
        paths.resample(jax.random.key(0)).standard_error()
