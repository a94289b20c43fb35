"""A mixture of experts gains what the true law gains over a normal one."""

import jax
import numpy as np
import pytest
from scipy import stats

from tests.lowering import off_cpu
from xmcjax.learning.experts import fit_experts


@pytest.mark.parametrize("apart", [0.0, 0.95])
def test_the_held_out_gain_is_that_of_the_true_law(apart):
    rng, size, sd = np.random.default_rng(0), 16_384, np.sqrt(1 - apart**2)
    target = apart * rng.choice([-1, 1], size) + sd * rng.normal(size=size)
    rows = np.stack([rng.normal(size=size), target]).astype(np.float32)
    true = np.log(sum(stats.norm.pdf(target, side * apart, sd) for side in (-1, 1)) / 2)
    gains = (true - stats.norm.logpdf(target))[-size // 8 :]
    trial = fit_experts(jax.random.key(0), rows, rows[:0], 1, 4, 100)
    # Fitting 23 numbers costs about 23 / 2N a row, with this standard error on the held-out rows.
    assert abs(trial.gain - gains.mean()) < 5 * np.sqrt(23 / size / len(gains)) + 23 / size


@pytest.mark.slow
def test_a_block_in_chunks_gives_the_fit_of_the_whole_block():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(2, 8 * 3072)) + rng.choice([-1, 1], 8 * 3072)).astype(np.float32)
    chunked = fit_experts(jax.random.key(0), rows, rows[:0], 1, 2, 20)
    with off_cpu():
        whole = fit_experts(jax.random.key(0), rows, rows[:0], 1, 2, 20)
    for a, b in zip(*map(jax.tree.leaves, (chunked, whole)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4)  # float32 sums, in another order
