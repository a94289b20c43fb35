import os
import subprocess
import sys

import pytest

SCRIPT = """
import pickle, sys
import jax, jax.numpy as jnp, numpyro.distributions as dist
from xmcjax.parameters.mcmc.space import Space

root = dist.transforms.PowerTransform(0.5)
space = Space.of({
    "a": dist.StudentT(3.0, 1.0, 2.0).expand((2,)),
    "b": dist.TruncatedNormal(0.5, 2.0, low=0.0, high=1.0),
    "c": dist.TransformedDistribution(dist.InverseGamma(2.5, 0.5), root),
})
use = lambda space, u: (space.log_prior(u), space.values(u), space.draw(jax.random.key(0)))
program = jax.jit(use).lower(space, jnp.zeros(4)).as_text()
if earlier := sys.stdin.buffer.read():
    its_program, its_space = pickle.loads(earlier)
    assert its_program == program
    assert its_space.log_prior(jnp.ones(4)) == space.log_prior(jnp.ones(4))
sys.stdout.buffer.write(pickle.dumps((program, space)))
"""


@pytest.mark.slow
def test_a_prior_gives_the_same_program_and_density_in_every_process():
    result = b""
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        command = [sys.executable, "-c", SCRIPT]
        result = subprocess.check_output(command, input=result, env=environment)
