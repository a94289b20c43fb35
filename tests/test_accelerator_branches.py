"""What an accelerator computes in another way, run on the CPU beside the CPU's own way."""

import jax
import numpy as np
import pytest

import xmcjax as xj
from tests.lowering import lower, needs_cpu, off_cpu
from xmcjax.learning.backward import colour, fit_backward
from xmcjax.methods.linalg import dot
from xmcjax.runtime import capacity

KEY = jax.random.key(0)


def test_paths_are_coloured_with_no_loop():
    steps, noise = np.random.default_rng(0).normal(size=(2, 13, 2, 64)).astype(np.float32)
    backward = fit_backward(1000 + steps.cumsum(axis=0).cumsum(axis=1))
    with off_cpu():
        found = jax.jit(colour)(backward, noise)
    np.testing.assert_allclose(found, jax.jit(colour)(backward, noise), atol=2e-3)
    assert "while" not in lower(colour, backward, noise)["cuda"]


def test_a_product_is_not_fused_with_what_made_it():
    """XLA aborts on a GPU if that is an associative scan. The accelerator benchmark tries it."""
    wide, narrow = (lower(dot, *[np.eye(size, dtype=np.float32)] * 2)["cuda"] for size in (4, 3))
    assert "optimization_barrier" in wide and "dot_general" not in narrow


def test_several_rounds_of_rejection_at_once_give_the_same_draws():
    with off_cpu():
        found = xj.random.gamma(KEY, 1.0, (5000,))
    np.testing.assert_allclose(found, xj.random.gamma(KEY, 1.0, (5000,)), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("memory", "effort"), [(16e9, 8), (64e9, 32)])
@needs_cpu
def test_the_work_follows_the_device_unless_it_is_given(monkeypatch, memory, effort):
    monkeypatch.setattr(capacity, "device_memory", lambda: memory)
    assert (xj.XMC().effort, xj.XMC().memory_budget) == (1, 2e9)
    with off_cpu():
        assert (xj.XMC().effort, xj.XMC().memory_budget) == (effort, memory / 4)
        assert xj.XMC(effort=3).effort == 3
