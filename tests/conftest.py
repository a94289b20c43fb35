import os
from pathlib import Path

import jax
import matplotlib
import pytest

from xmcjax.runtime.programs import spare_maps

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """Most of the tests' time is compilation. Their workers and subprocesses inherit these too."""
    if hasattr(config, "workerinput"):
        return
    quick = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", quick)
    settings = {
        "jax_compilation_cache_dir": str(config.rootpath / ".pytest_cache" / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in settings.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Sooner than the verbs would, since a test may count its compilations or call no verb."""
    spare_maps(share=0.35)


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
