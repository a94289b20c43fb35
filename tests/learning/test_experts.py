"""A mixture of experts gains what the true law gains over a normal one."""

import jax
import numpy as np
import pytest
from scipy import stats

from xmcjax.learning.experts import fit_experts


@pytest.mark.parametrize(
    ("apart", "size"),  # a block of the last size is five chunks, of which early updates take two
    [(0.0, 16_384), (0.95, 16_384), pytest.param(0.95, 81_920, marks=pytest.mark.slow)],
)
def test_the_held_out_gain_is_that_of_the_true_law(apart, size):
    rng, sd = np.random.default_rng(0), np.sqrt(1 - apart**2)
    target = apart * rng.choice([-1, 1], size) + sd * rng.normal(size=size)
    rows = np.stack([rng.normal(size=size), target]).astype(np.float32)
    true = np.log(sum(stats.norm.pdf(target, side * apart, sd) for side in (-1, 1)) / 2)
    gains = (true - stats.norm.logpdf(target))[-size // 8 :]
    trial = fit_experts(jax.random.key(0), rows, rows[:0], 1, 4, 100)
    # Fitting 23 numbers costs about 23 / 2N a row, with this standard error on the held-out rows.
    assert abs(trial.gain - gains.mean()) < 5 * np.sqrt(23 / size / len(gains)) + 23 / size
