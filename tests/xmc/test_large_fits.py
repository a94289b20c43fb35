"""Memory budgets, and fits that are interrupted."""

import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import xmcjax as xj
from tests.toys import MEAN, Walk, Y, assert_mean
from xmcjax.xmc.checkpoint import Checkpoint
from xmcjax.xmc.sampling import reference
from xmcjax.xmc.training.problem import Problem

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
VOLATILITY = xj.models.StochasticVolatility(0.0, 0.8, 0.7)
FITS = {
    "chunks": (Walk(), {"num_paths": 20_000, "memory_budget": 2e6}, 3),
    "steps and chunks": (
        VOLATILITY,
        {
            "estimator": xj.estimators.MDN(hidden=(8,), num_updates=(200, 200)),
            "num_paths": 20_000,
            "memory_budget": 8e6,
        },
        5,
    ),
    "shared": (
        VOLATILITY,
        {"estimator": xj.estimators.Recurrent(memory_size=4, hidden=(4,), num_updates=40)},
        7,
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_an_interrupted_fit_resumes_to_the_same_result(name, tmp_path, monkeypatch):
    model, options, stop = FITS[name]
    keep, kept = Checkpoint.keep, []

    def fit(key=KEY, checkpoint=tmp_path / "checkpoint"):
        # These fits are too small to be accurate, and the error's reference is not checkpointed.
        method = xj.XMC(checkpoint=checkpoint, measure_error=False, **options)
        return xj.fit_sampler(key, model, num_steps=3, method=method).conditionals

    def counting(self, name, tree):
        keep(self, name, tree)
        kept.extend([name] * (self.path is not None))
        if len(kept) == stop and self.path is not None:
            raise KeyboardInterrupt

    whole = fit(checkpoint=None)
    monkeypatch.setattr(Checkpoint, "keep", counting)
    with pytest.raises(KeyboardInterrupt):
        fit()
    resumed, in_two_runs = fit(), len(kept)
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    fit(checkpoint=tmp_path / "another")
    assert in_two_runs - stop < len(kept) - in_two_runs  # the second run had less to do
    with pytest.raises(ValueError, match=r"another key, model.*Its key differs"):
        fit(jax.random.key(1))


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    (path := tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not a whole checkpoint"):
        xj.fit_sampler(KEY, Walk(), num_steps=3, method=xj.XMC(checkpoint=path))
    assert path.read_text() == "mine"


def test_a_damaged_checkpoint_is_refused(tmp_path):
    Checkpoint(path := tmp_path / "checkpoint", "fit").keep("part", np.arange(3))
    path.write_bytes(path.read_bytes()[:-1] + b"\x01")
    with pytest.raises(ValueError, match="checksum differs"):
        Checkpoint(path, "fit")


def test_a_kill_during_a_write_leaves_the_previous_file(tmp_path):
    Checkpoint(path := tmp_path / "checkpoint", "fit").keep("part", np.arange(3))
    script = (
        "import os, signal, sys\nfrom xmcjax.runtime.atomic import replacing\n"
        "with replacing(sys.argv[1]) as file:\n"
        "    file.write(b'half'); file.flush(); os.kill(os.getpid(), signal.SIGKILL)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert (
        subprocess.run([sys.executable, "-c", script, path], env=environment).returncode
        == -signal.SIGKILL
    )
    np.testing.assert_array_equal(Checkpoint(path, "fit").restore("part", 0), np.arange(3))


def test_more_paths_mean_more_chunks_not_larger_ones(monkeypatch):
    sizes, source = [], Problem.source

    def recording(self, key, size, **options):
        sizes.append(size)
        return source(self, key, size=size, **options)

    monkeypatch.setattr(Problem, "source", recording)
    method = xj.XMC(num_paths=200_000, memory_budget=2e6)
    sampler = xj.fit_sampler(KEY, Walk(), num_steps=3, method=method)
    assert sum(sizes) == sampler.report.num_paths >= 200_000 and max(sizes) < 3000
    assert_mean(sampler.sample(KEY, Y, num_draws=200_000).states, MEAN, 200_000, 10)


@pytest.mark.filterwarnings("ignore:On a simulated series")
def test_the_paths_that_measure_a_long_fits_error_keep_to_the_budget(monkeypatch):
    sizes, distance, budget = [], reference.distance, 2e8

    def recording(*paths):
        sizes.extend(part.nbytes for part in paths)
        return distance(*paths)

    monkeypatch.setattr(reference, "distance", recording)
    untrained = xj.estimators.Recurrent(memory_size=2, hidden=(2,), num_updates=20)
    method = xj.XMC(estimator=untrained, steady_after=8, memory_budget=budget)
    sampler = xj.fit_sampler(KEY, VOLATILITY, num_steps=10_000, method=method)
    assert len(sizes) == 2 and max(sizes) < 1.05 * budget / 8
    assert sampler.report.error > 0.25  # so few paths still show it


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"need 24,000 GB.*Lower num_paths"):
        xj.simulate(KEY, Walk(), 3, 10**12)
    with pytest.raises(MemoryError, match=r"need 24,000 GB.*xj\.summarise"):
        xj.smooth(KEY, Walk(), Y, num_draws=10**12)
    with pytest.raises(MemoryError, match=r"GB.*memory_budget=\), or lower num_paths"):
        method = xj.XMC(estimator=xj.estimators.Forest(), num_paths=10**8)
        xj.fit_sampler(KEY, Walk(), num_steps=3, method=method)


def test_a_checkpoint_of_other_laws_is_refused_though_the_pilot_is_the_same(tmp_path):
    limit = 1e3

    class Capped(Walk):
        def transition(self, x, t):
            return super().transition(jax.numpy.minimum(x, limit), t)

    method = xj.XMC(checkpoint=tmp_path / "checkpoint", num_paths=2000, measure_error=False)
    xj.fit_sampler(KEY, Capped(), num_steps=3, method=method)
    limit = 1e2
    with pytest.raises(ValueError, match="Its model differs"):
        xj.fit_sampler(KEY, Capped(), num_steps=3, method=method)
