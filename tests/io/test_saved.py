import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import safetensors.numpy

import xmcjax as xj
from tests.toys import Walk, Y
from xmcjax.core.checks import check_model
from xmcjax.xmc.pipeline.identity import identify

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def sampler():
    return xj.fit_sampler(KEY, Walk(), y=Y, method=xj.XMC(num_paths=20_000))


@pytest.fixture
def path(sampler, tmp_path):
    xj.save(tmp_path / "fit.xmc", sampler)
    return tmp_path / "fit.xmc"


def test_a_new_process_draws_the_same_paths(sampler, path):
    script = (
        "import sys, jax, numpy, xmcjax as xj; fit = xj.load(sys.argv[1]); "
        "numpy.save(sys.argv[2], fit.sample(jax.random.key(0), [1, 2, 3], num_draws=50).states)"
    )
    subprocess.run([sys.executable, "-c", script, path, path.with_suffix(".npy")], check=True)
    expected = sampler.sample(KEY, Y, num_draws=50).states
    np.testing.assert_array_equal(np.load(path.with_suffix(".npy")), expected)
    assert str(xj.load(path).report) == str(sampler.report)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-1] + bytes([data[-1] ^ 1]),
        lambda data: data.replace(b"Linear", b"Lineal"),
        lambda data: re.sub(rb'"version":"\d"', b'"version":"?"', data),
        lambda data: safetensors.numpy.save({"a": np.ones(2)}),
    ],
)
def test_a_damaged_file_is_refused(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        xj.load(path)


def test_a_failed_write_leaves_the_old_file(sampler, path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        xj.save(path, sampler.replace(has_density=False))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_only_fits_are_saved(path):
    with pytest.raises(TypeError, match="fitted Sampler"):
        xj.save(path, Walk())


def test_a_kept_fit_names_the_field_that_differs():
    model = xj.models.LocalLevel(1.0, 1.0)
    with pytest.raises(ValueError, match="initial_mean is 5, not 0 as in the fit"):
        identify(check_model(model, 3), 3).check(model.replace(initial_mean=5.0))
