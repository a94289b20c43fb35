"""Loops that would fill the memory, and sizes that cannot fit in it."""

import gc
import types
import weakref

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.compiling import compilations
from tests.lowering import needs_cpu, off_cpu
from tests.switching.enumeration import random_model
from tests.toys import Walk, Y
from xmcjax.learning.blocks import Blocks
from xmcjax.runtime import capacity, devices, padding, programs
from xmcjax.runtime.devices import on_cpu

KEY = jax.random.key(0)
LEVEL, NILE = xj.models.LocalLevel(38.0, 123.0, 1000.0, 1e4), xj.datasets.nile()
PRIOR = {"sigma_x": dist.HalfNormal(100.0)}
REGIMES = random_model(1, 2, state_size=1, observation_size=1)


@pytest.fixture
def fresh(monkeypatch):
    monkeypatch.setattr(padding, "_exact", type(padding._exact)(set))
    monkeypatch.setattr(padding, "_looping", set())
    monkeypatch.setattr(programs, "_MAX_FORMS", 10**6)


def predictions(y, fits=[]):  # noqa: B006
    fits[:] = fits or [xj.fit_predictor(KEY, LEVEL, 40, method=xj.XMC(num_paths=2000))]
    return fits[0].predict(y)


FILTERS = {
    "forecast": lambda y: xj.kalman_forecast(LEVEL, y, horizon=2),
    "filter": lambda y: xj.kalman_filter(LEVEL, y),
    "smoother": lambda y: xj.kalman_smoother(LEVEL, y),
    "likelihood": lambda y: xj.Kalman().log_likelihood(None, LEVEL, y),
    "particles": lambda y: xj.particle_filter(KEY, LEVEL, y, num_particles=500),
    "switching": lambda y: xj.switching_filter(KEY, REGIMES, y / 1000, num_particles=8),
    "ensemble": lambda y: xj.ensemble_filter(KEY, LEVEL, y, num_members=100),
    "predictor": predictions,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_expanding_windows_compile_a_few_times_and_give_the_same(name, fresh, monkeypatch):
    monkeypatch.setattr(padding, "_EXACT_NEIGHBOURS", 1)
    run, y = FILTERS[name], NILE.to_numpy(np.float32)
    exact = run(y[:25])
    run(y[:17])
    with compilations() as names:
        for length in range(18, 25):
            run(y[:length])
    assert names == []
    padding._exact.clear()
    for (path, a), b in zip(
        jax.tree.leaves_with_path(run(y[:25])), jax.tree.leaves(exact), strict=True
    ):
        # Trimming on the host must not leave a result there.
        assert isinstance(a, jax.Array) or jax.tree_util.keystr(path) == ".observations"
        np.testing.assert_allclose(a, b, rtol=1e-4, strict=True)


def test_only_a_run_of_similar_lengths_is_padded(fresh):
    sizes = [10, 100, 1000, 10_000, 100_000, 1000]
    assert [padding.padded_length("sizes", n) for n in sizes] == sizes
    assert len({padding.padded_length("windows", n) for n in range(20, 1020)}) <= 10


def test_a_model_that_overflows_in_the_padding_runs_without_it(fresh, monkeypatch):
    monkeypatch.setattr(padding, "_EXACT_NEIGHBOURS", 0)
    result = xj.kalman_filter(xj.LinearGaussian(0, 1, 1e3, 1, 1, 1), Y)
    assert np.isfinite(result.log_likelihood) and result.mean.shape == (3, 1)


@pytest.mark.slow
def test_the_programs_of_old_lambdas_are_freed():
    def use(function):
        xj.map_series(function, np.ones((2, 3)))
        return weakref.ref(function)

    kept = [use(lambda y, i=i: y + i) for i in range(40)]
    gc.collect()
    assert sum(ref() is not None for ref in kept) <= 16
    client = jax.devices()[0].client
    before = len(client.live_executables())
    for i in range(70):
        xj.simulate(KEY, xj.PathModel(lambda key, n, i=i: (np.full(n, 1.0 * i),) * 2), 2)
    gc.collect()
    assert len(client.live_executables()) <= before + 40


@pytest.mark.parametrize(
    "call",
    [
        lambda: xj.particle_filter(KEY, Walk(), Y, num_particles=10**11),
        lambda: xj.particle_filter(KEY, Walk(), Y, num_particles=10**9),
        lambda: xj.smooth(KEY, LEVEL, NILE, method=xj.FFBS(num_particles=10**8)),
        lambda: xj.FFBS(num_particles=10**8).smoother(KEY, LEVEL, NILE),
        lambda: xj.switching_smoother(KEY, REGIMES, NILE / 1000, num_particles=10**8),
        lambda: xj.switching_filter(KEY, REGIMES, Y, num_particles=10**9),
        lambda: xj.smooth(KEY, REGIMES, Y, method=xj.RaoBlackwell(num_particles=10**9)),
        lambda: xj.Grid(num_points=10**6).smoother(Walk(), Y),
        lambda: xj.ensemble_filter(KEY, Walk(), Y, num_members=10**10),
        lambda: xj.smooth(KEY, Walk(), Y, method=xj.HMC(num_chains=10**9)),
        lambda: xj.sample_posterior(KEY, LEVEL, NILE, prior=PRIOR, num_chains=10**8),
        lambda: xj.sample_posterior(KEY, LEVEL, NILE, prior=PRIOR, num_samples=10**10),
        lambda: xj.SPDK(likelihood_draws=10**10).log_likelihood(KEY, Walk(), Y),
    ],
)
def test_a_size_that_cannot_fit_is_refused_at_once(call, monkeypatch):
    monkeypatch.setattr(capacity, "device_memory", lambda: 16e9)
    with pytest.raises(MemoryError, match=r"GB.*Lower"):
        call()


def test_paths_that_do_not_divide_among_the_devices_take_room_on_each(monkeypatch):
    monkeypatch.setattr(capacity, "device_memory", lambda: 1000.0)
    mesh = types.SimpleNamespace(size=4, devices=np.array(jax.devices()[:1] * 4))
    with off_cpu():
        monkeypatch.setattr(capacity, "on_cpu", devices.on_cpu)
        capacity.require_memory(900, "Paths", "", devices.Devices(mesh), 100)
        with pytest.raises(MemoryError, match="multiple of the 4 devices"):
            capacity.require_memory(909, "Paths", "", devices.Devices(mesh), 101)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:cpu,memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_jobs_own_group_is_found(tmp_path, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"1:pids:/other\n{line}\n")
    assert list(capacity.group_limits(tmp_path / "cgroup", tmp_path)) == [123]


@pytest.mark.parametrize("enabled", [False, True])
def test_a_tpu_keeps_the_precision_that_its_user_chose(monkeypatch, enabled):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with jax.enable_x64(enabled), devices.widest_floats():
        assert jax.config.jax_enable_x64 == enabled


def test_the_memory_budget_bounds_a_training_block():
    def widths(budget):
        return Blocks.of(8, 1000, devices.ONE_DEVICE, budget).length

    with off_cpu():
        assert (widths(1e9), widths(60_000), widths(1)) == (8, 2, 1)


@pytest.mark.skipif(not programs._MAX_MAPS.exists(), reason="only Linux counts memory maps")
@needs_cpu
def test_a_verb_frees_the_programs_before_the_memory_maps_run_out(monkeypatch, tmp_path):
    def run():
        with compilations() as names:
            xj.simulate(KEY, Walk(), 3)
        return names

    for name, value in {"_MAX_MAPS": tmp_path / "most", "_PAUSE": 0, "_maps_kept": 0}.items():
        monkeypatch.setattr(programs, name, value)
    run()  # with no such file, as on other systems
    count = programs.count_maps()
    programs._MAX_MAPS.write_text(str(3 * count))
    assert not run()
    programs._MAX_MAPS.write_text(str(3 * count // 2))
    assert run() and programs._maps_kept < count
    # Maps that freeing does not release are no reason to free again.
    programs._MAX_MAPS.write_text(str(int(1.9 * programs._maps_kept)))
    assert not run()


def test_the_default_device_decides_what_suits(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not on_cpu()
    with jax.default_device(jax.devices("cpu")[0]):
        assert on_cpu()
