import os
from pathlib import Path

import jax
import matplotlib
import pytest

# Most of the tests' time is compilation, which these halve. XLA aborts on a flag that it lacks.
QUICK = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("XMCJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs data that the project cannot ship; set XMCJAX_DATA to their folder")
    return Path(folder)
