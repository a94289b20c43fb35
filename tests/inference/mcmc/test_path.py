import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.inference.mcmc import geweke
from tests.inference.mcmc.geweke import (
    FAIL,
    PASS,
    STEPS,
    Drifting,
    poor_sampler,
)
from tests.lowering import assert_lowers
from tests.toys import without_densities
from xmcjax.parameters.mcmc import path as module
from xmcjax.xmc.sampling import path_move

pytestmark = pytest.mark.slow

MODEL, Y = Drifting(), np.linspace(-1, 1, STEPS)


def successive_conditional(sampler=None, **options):
    return geweke.successive_conditional(MODEL, method=sampler or poor_sampler(), **options)


@pytest.mark.parametrize(
    ("block_size", "num_tries"),
    [(2, 3), (1, 1), (50, 4)],
)
def test_a_poor_sampler_leaves_the_joint_law_invariant(block_size, num_tries):
    z, acceptance = successive_conditional(block_size=block_size, num_tries=num_tries)
    assert z < PASS
    assert acceptance < 0.9


@pytest.mark.parametrize("weighted", [False, True], ids=["no weights", "no rejection"])
def test_the_joint_law_is_lost_without_the_correction(monkeypatch, weighted):
    def choose(key, log_weights):
        return 1 + jax.random.categorical(key, log_weights[1:]) * weighted, 1.0, 1.0

    monkeypatch.setattr(path_move, "choose", choose)
    monkeypatch.setattr(module, "_step", module._step.__wrapped__)
    assert successive_conditional(block_size=2, num_tries=3)[0] > FAIL


def test_the_kernels_lower_for_accelerators():
    key, sampler = jax.random.key(0), poor_sampler()
    kernel = xj.mcmc.path_kernel(MODEL, Y, method=sampler, block_size=3)
    assert_lowers(lambda key, path: kernel(key, path), key, jnp.zeros(STEPS))
    joint = xj.mcmc.joint_kernel(MODEL, Y, prior={"mu": dist.Normal(0.0, 1.0)}, method=sampler)
    assert_lowers(lambda key: joint(key, joint.evaluate(key, jnp.zeros(1))[0]), key)


def test_bad_input_is_named():
    sampler, key = poor_sampler(), jax.random.key(0)
    kernel = xj.mcmc.path_kernel(MODEL, Y, method=sampler)
    with pytest.raises(ValueError, match="zero or undefined density"):
        kernel(key, np.full(STEPS, np.inf))
    with pytest.raises(ValueError, match="Pass one path"):
        kernel(key, np.zeros((2, STEPS)))
    with pytest.raises(ValueError, match="fitted for 7"):
        xj.mcmc.path_kernel(MODEL, Y[:-1], method=sampler)
    with pytest.raises(xj.UnsupportedModelError, match="needs the density"):
        xj.mcmc.path_kernel(without_densities(MODEL), Y, method=sampler)
    with pytest.raises(xj.UnsupportedModelError, match="XMC has no exact update"):
        xj.mcmc.path_kernel(MODEL, Y, method=xj.XMC())
