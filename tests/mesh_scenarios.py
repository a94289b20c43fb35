"""What test_mesh.py runs in processes that have several devices. No size divides by four."""

import fcntl
import json
import socket
import struct
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj

Y = np.array([1.0, 2.0, 3.0])


def key():
    return jax.random.key(0)


def mesh():
    return jax.make_mesh((2, 2), ("a", "b"))


def assert_spread(array):
    assert [shard.data.shape[0] for shard in array.addressable_shards] == [len(array) // 4] * 4


def by_paths():
    from tests.toys import MEAN, Walk, assert_mean

    for spread, alone in zip(
        xj.simulate(key(), Walk(), 3, 7, mesh=mesh()), xj.simulate(key(), Walk(), 3, 7), strict=True
    ):
        np.testing.assert_allclose(spread, alone, rtol=1e-5)
    assert_spread(xj.simulate(key(), Walk(), 3, 8, mesh=mesh())[0])

    method = xj.XMC(num_paths=20_001, mesh=mesh())
    sampler = xj.fit_sampler(key(), Walk(), num_steps=3, method=method)
    paths = sampler.sample(key(), Y, num_draws=5001, mesh=mesh())
    np.testing.assert_allclose(
        paths.states, sampler.sample(key(), Y, num_draws=5001).states, atol=1e-5
    )
    assert_mean(paths.states, MEAN, 20_000, 10)
    assert_spread(sampler.sample(key(), Y, num_draws=8, mesh=mesh()).states)

    batch = np.outer(np.linspace(-1, 1, 7), Y)
    predictor = xj.fit_predictor(key(), Walk(), 3, "smooth", method=method)
    alone = xj.fit_predictor(key(), Walk(), 3, "smooth", method=xj.XMC(num_paths=20_001))
    np.testing.assert_allclose(
        predictor.predict(batch, mesh=mesh()), alone.predict(batch), atol=1e-3
    )

    def smoothed(y):
        return xj.kalman_smoother(xj.models.LocalLevel(1.0, 1.0, initial_var=1.0), y).mean[:, 0]

    means = xj.map_series(smoothed, batch, mesh=mesh(), chunk_size=3)
    np.testing.assert_allclose(means, np.outer(np.linspace(-1, 1, 7), MEAN), atol=1e-5)
    placed = jax.device_put(batch[:4], jax.NamedSharding(mesh(), jax.P(("a", "b"))))
    np.testing.assert_allclose(xj.map_series(smoothed, placed, mesh=mesh()), means[:4], atol=1e-5)
    with jax.set_mesh(mesh()), pytest.raises(ValueError, match="Call this outside"):
        xj.simulate(key(), Walk(), 3, mesh=mesh())


def assert_same_law(estimator, steps):
    model, y, results = xj.models.StochasticVolatility(0.0, 0.8, 0.7), np.linspace(-2, 2, steps), []
    for spread in (mesh(), None):
        method = xj.XMC(estimator=estimator, num_paths=10_001, mesh=spread, focus=False)
        sampler = xj.fit_sampler(key(), model, y=y, method=method)
        results.append(sampler.sample(key(), y, num_draws=2001).mean())
    np.testing.assert_allclose(*results, atol=0.05)  # the same rows, so only rounding differs


def by_steps():
    assert_same_law(xj.estimators.MDN(hidden=(8,), num_updates=(200,)), 5)


def shared():
    assert_same_law(xj.estimators.Recurrent(memory_size=6, hidden=(8,)), 5)


def particles():
    from tests.toys import LOG_LIKELIHOOD, MEAN, Walk, assert_mean

    options = {"num_particles": 4000, "keep_particles": True}
    spread = xj.particle_filter(key(), Walk(), Y, mesh=mesh(), **options)
    assert {shard.data.shape for shard in spread.particles.addressable_shards} == {(3, 1000)}
    assert spread.log_likelihood == pytest.approx(LOG_LIKELIHOOD, abs=0.2)
    for method in (xj.FFBS(num_particles=5001, mesh=mesh()), xj.Ensemble(mesh=mesh())):
        assert_mean(np.asarray(xj.smooth(key(), Walk(), Y, method=method).states), MEAN, 500)
    method = xj.FFBS(num_particles=4000, mesh=mesh())
    filtered = xj.filter(key(), Walk(), Y, resume=xj.filter(key(), Walk(), Y[:2], method=method))
    kept = filtered.memory.states[-1]["x"]
    assert {shard.data.shape for shard in kept.addressable_shards} == {(1, 1000)}
    assert filtered.log_likelihood == pytest.approx(LOG_LIKELIHOOD, abs=0.2)


def field():
    from tests.ensemble import test_localisation as ring

    model, y, _, smoothed = ring.case()
    method = xj.Ensemble(num_members=ring.MEMBERS, inflation=1.0, mesh=mesh())
    states = xj.smooth(key(), model, y, method=method, num_draws=200).states
    assert_spread(states)
    states = np.asarray(states)
    assert (
        ring.distance(states.mean(axis=0), states.var(axis=0), smoothed)[0] < 1.25 * ring.MAX_ERROR
    )


def pieces():
    from tests.toys import MEAN, Walk, assert_mean, without_densities
    from xmcjax.runtime import batching

    programs, run_batch = set(), batching._run_batch

    def noting(program, fixed, devices, *rest):
        assert devices.count == 4
        programs.add(program.__name__)
        return run_batch(program, fixed, devices, *rest)

    batching._run_batch = noting
    counts = xj.models.StochasticVolatility(0.0, 0.8, 0.7)
    paths = xj.smooth(key(), without_densities(counts), Y, method=xj.XMC(mesh=mesh(), effort=0.05))
    assert_mean(paths.states, xj.Grid().smoother(counts, Y).mean[:, 0], 400)
    assert_mean(
        np.asarray(xj.smooth(key(), Walk(), Y, method=xj.HMC(mesh=mesh())).states), MEAN, 300
    )
    level, prior = xj.models.LocalLevel(1.0, 1.0, 0.0, 1.0), {"sigma_x": dist.LogNormal(0.0, 0.3)}
    options = {"prior": prior, "num_chains": 7, "num_samples": 100, "num_paths": 0}
    spread, alone = (
        xj.sample_posterior(key(), level, Y, mesh=m, **options) for m in (mesh(), None)
    )
    np.testing.assert_allclose(spread.params["sigma_x"], alone.params["sigma_x"], rtol=1e-6)
    search = xj.IF2(num_particles=200, num_starts=3)
    options = {"free": ["sigma_x"], "method": search, "mesh": mesh()}
    y = np.random.default_rng(0).normal(size=(2, 30)).cumsum(axis=1)[0]
    level = level.replace(sigma_y=0.5)
    fit, exact = (
        xj.estimate(key(), level, y, **options),
        xj.estimate(key(), level, y, free=["sigma_x"]),
    )
    assert abs(fit.model.sigma_x - exact.model.sigma_x) < exact.standard_errors["sigma_x"] / 2
    assert programs >= {"_draws", "_run", "run_stage", "_advance", "_pass_all", "_filter"}


def launch():
    """In a new network namespace: bring up loopback, and run two workers."""
    with socket.socket() as control:
        fcntl.ioctl(
            control, 0x8914, struct.pack("16sH22x", b"lo", 0x41)
        )  # SIOCSIFFLAGS: up, running
    workers = []
    try:
        for i in range(2):
            Path(f"{i}").mkdir()
            with open(f"{i}/log", "w") as log:
                command = [sys.executable, __file__, "worker", f"{i}"]
                workers.append(subprocess.Popen(command, cwd=f"{i}", stderr=log))
        statuses = [worker.wait(500) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert statuses == [0, 0], "".join(Path(f"{i}/log").read_text()[-1800:] for i in range(2))


def worker(number):
    jax.distributed.initialize("127.0.0.1:8476", num_processes=2, process_id=int(number))
    from tests.toys import MEAN, Walk, assert_mean
    from xmcjax.runtime import batching
    from xmcjax.runtime.devices import to_host

    assert (jax.device_count(), jax.local_device_count()) == (4, 2)
    method = xj.XMC(num_paths=20_001, mesh=mesh(), progress=True)
    sampler = xj.fit_sampler(key(), Walk(), num_steps=3, method=method)
    paths = xj.reweight(Walk(), Y, sampler.sample(key(), Y, num_draws=4000, mesh=mesh()))
    assert not paths.states.is_fully_addressable
    assert_mean(to_host(paths.states), MEAN, 20_000, 10)
    neural = xj.estimators.Neural(hidden=(8,), num_updates=2000)
    method = xj.XMC(estimator=neural, mesh=mesh(), checkpoint="checkpoint")
    predictor = xj.fit_predictor(key(), Walk(), 3, "smooth", method=method)
    predictions = to_host(predictor.predict(np.stack([Y / 2] * 5), mesh=mesh()))
    np.testing.assert_allclose(predictions, np.stack([MEAN / 2] * 5), atol=0.1)
    states, series = xj.simulate(key(), Walk(), 3, 400, mesh=mesh())  # no process holds them all
    errors = to_host(predictor.predict(series, mesh=mesh())) - to_host(states)
    assert errors.var() < 0.7  # the exact smoother has 0.49, with a standard error of 0.025
    xj.save("fit", predictor)
    filtered = xj.particle_filter(key(), Walk(), Y, num_particles=400, mesh=mesh())
    runs = batching.Each(list(jax.random.split(key(), 5)))
    with batching.spreading(mesh()):
        drawn = [float(a) for a in batching.map_batched(jax.jit(jax.random.normal), runs)]
    assert drawn == pytest.approx([float(jax.random.normal(own)) for own in runs.rows])
    result = {
        "filter": filtered.to_frame().to_dict(),
        "frame": paths.to_frame().to_dict(),
        "predictions": predictions.tolist(),
    }
    Path("result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
