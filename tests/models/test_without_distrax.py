"""The ready-made models do not depend on distrax, whose import a new JAX can break."""

import subprocess
import sys

import pytest

SCRIPT = """
import importlib, pkgutil, sys

class Broken:
    def find_spec(self, name, *_):
        if name.startswith(("distrax", "tensorflow_probability")):
            raise AttributeError("module 'jax' has lost a name")

sys.meta_path.insert(0, Broken())
import jax, numpy as np, xmcjax as xj
from scipy import stats

for module in pkgutil.walk_packages(xj.__path__, "xmcjax."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
key, models = jax.random.key(0), xj.models
for model in (
    models.LocalLevel(1.0, 2.0),
    models.Kitagawa(),
    models.StochasticVolatility(0.0, 0.9, 0.3),
    models.StableSV(1.7, 0.0, 0.0, 0.9, 0.3),
    xj.LinearGaussian(
        transition_matrix=0.5 * np.eye(2),
        transition_cov=np.eye(2),
        observation_matrix=np.ones((1, 2)),
        observation_cov=np.eye(1),
        stationary=True,
    ),
):
    assert np.isfinite(xj.simulate(key, model, 3)[1]).all()
draws = xj.Stable(2.0).sample(seed=key, sample_shape=5000)
assert stats.kstest(np.asarray(draws), stats.norm(0, 2**0.5).cdf).pvalue > 1e-4
"""


@pytest.mark.slow
def test_ready_made_models_work_when_importing_distrax_fails():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
