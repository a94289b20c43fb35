"""Simulators outside JAX, and paths that another program stored."""

import contextlib

import jax
import numpy as np
import pytest

import xmcjax as xj
from tests.core.test_forms import assert_moments
from tests.toys import MEAN, VARIANCE, Y
from xmcjax.core.errors import carrying_errors, one_call
from xmcjax.xmc.simulation.simulator import part_of

KEY = jax.random.key(0)


def noisy(rng, x):
    assert type(x) is np.ndarray and x.ndim == 1 and isinstance(rng, np.random.Generator)
    return rng.normal(x)


class Walk(xj.StateSpaceModel):
    def initial(self):
        return xj.External(noisy, 0.0)

    def transition(self, x, t):
        return xj.External(noisy, x)

    observation = transition


def walks(size):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(size, 5)).cumsum(axis=1)
    return x, rng.normal(x)


def test_a_key_fixes_independent_draws_for_every_path_and_step():
    x, y = xj.simulate(KEY, Walk(), 3, 5000)
    shocks = np.hstack([np.diff(x, prepend=0), y - x])
    np.testing.assert_allclose(np.cov(shocks.T), np.eye(6), atol=5 * (2 / 5000) ** 0.5)
    np.testing.assert_array_equal(xj.simulate(KEY, Walk(), 3, 5000)[1], y)
    assert not np.isin(xj.simulate(jax.random.key(1), Walk(), 3, 5000)[1][0], y[0]).any()


def test_dicts_the_time_and_whole_numbers_pass_through():
    class Births(xj.StateSpaceModel):
        def initial(self):
            return xj.External(lambda rng, x: x, {"size": 5, "age": np.zeros(2)})

        def transition(self, x, t):
            return xj.External(lambda rng, x, t: x | {"size": x["size"] + t}, x, t)

        def observation(self, x, t):
            return xj.External(lambda rng, mean: rng.poisson(mean), 1.0 * x["size"], like=0)

    x, y = xj.simulate(KEY, Births(), 4, 2)
    assert x["size"].tolist() == [[5, 5, 6, 8]] * 2 and x["age"].shape == (2, 4, 2)
    assert y.dtype.kind == "i"


class StrangeError(Exception):
    pass


def strange(rng, x):
    raise StrangeError("no such patch")


@pytest.mark.parametrize(
    ("simulator", "like", "error", "message"),
    [
        (strange, None, StrangeError, "^no such patch$"),
        (lambda rng, x: rng.normal(), None, ValueError, r"shape \(\) for \d+ paths, but needs"),
        (lambda rng, x: None, None, ValueError, "returned NoneType"),
        (noisy, 0, ValueError, "int32 cannot hold"),
    ],
)
def test_a_fault_in_the_simulator_arrives_as_itself(simulator, like, error, message, caplog):
    class Faulty(Walk):
        def observation(self, x, t):
            return xj.External(simulator, x, like=like)

    with pytest.raises(error, match=message):
        xj.simulate(KEY, Faulty(), 3, 10)
    assert not caplog.records


@pytest.mark.slow
def test_a_forecast_calls_a_simulator_for_no_step_beyond_its_horizon():
    class Driven(xj.models.Kitagawa):
        def transition(self, x, t):
            return xj.External(lambda rng, x, t: rng.normal(x + np.zeros(4)[t]), x, t)

    found = xj.forecast(KEY, Driven(), Y / 10, horizon=1, method=xj.FFBS(num_particles=500))
    assert np.isfinite(found.observations).all()


def test_a_missing_cpu_backend_is_named(monkeypatch):
    def only_cuda(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", only_cuda)
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        xj.External(noisy, 0.0).simulator(KEY)


def test_a_late_fault_of_an_earlier_program_does_not_take_its_place():
    def fail(error):
        with carrying_errors():
            raise error

    @one_call
    def verb():
        try:
            fail(StrangeError("mine"))
        finally:
            with contextlib.suppress(RuntimeError):
                fail(ValueError("late"))

    with pytest.raises(StrangeError, match="mine"):
        verb()


@pytest.mark.slow
@pytest.mark.parametrize("method", [xj.Ensemble(), xj.XMC(effort=0.1)], ids=["Ensemble", "XMC"])
def test_methods_take_an_outside_simulator(method):
    paths = xj.smooth(KEY, Walk(), Y, num_draws=2000, method=method)
    assert_moments(paths, paths.states, MEAN, np.sqrt(VARIANCE))


@pytest.mark.slow
def test_xmc_learns_from_longer_stored_paths_with_names():
    x, y = walks(50_000)
    paths = xj.smooth(KEY, xj.Simulations({"level": x}, y), Y, num_draws=2000)
    assert_moments(paths, paths.states["level"], MEAN, np.sqrt(VARIANCE))


def test_no_stored_path_comes_twice_or_serves_both_training_and_validation():
    model = xj.Simulations(*walks(64))
    assert len(np.unique(xj.simulate(KEY, model, 1, 64)[0])) == 64
    held, rest = (part_of(model, held_out=flag).states[:, 0] for flag in (True, False))
    assert len(held) and sorted([*held, *rest]) == sorted(model.states[:, 0])


def test_stored_paths_that_cannot_serve_are_named():
    x, y = walks(100)
    with pytest.raises(ValueError, match=r"states of shape \(100, 5\) and observations of shape"):
        xj.smooth(KEY, xj.Simulations(x, y[:50]), Y)
    with pytest.raises(ValueError, match="have 5 steps, but 6 are needed"):
        xj.smooth(KEY, xj.Simulations(x, y), np.zeros(6))
    with pytest.raises(ValueError, match="cannot learn from 100 paths"):
        xj.smooth(KEY, xj.Simulations(x, y), Y)
    with pytest.raises(xj.UnsupportedModelError, match="Markov"):
        xj.smooth(KEY, xj.Simulations(x, y), Y, method=xj.FFBS())


@pytest.mark.slow
def test_few_stored_paths_warn():
    with pytest.warns(xj.ReliabilityWarning, match="only 500 stored paths"):
        xj.smooth(KEY, xj.Simulations(*walks(500)), Y)
