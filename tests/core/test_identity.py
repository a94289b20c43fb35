"""A model whose laws have changed never gets the old answer, and no other model compiles again."""

import functools
import os
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from flax import struct

import xmcjax as xj
from tests.compiling import assert_compiles_once, compilations
from xmcjax.core import identity
from xmcjax.core.checks import check_model
from xmcjax.xmc.pipeline.identity import identify

KEY, Y = jax.random.key(0), np.array([1.0, 2.0, 3.0])
LEVEL, TABLE, SETTINGS, TRACES = 0.0, np.zeros(1), types.SimpleNamespace(shift=0.0), []
FRAME, CONFIG = pd.DataFrame({"a": [0.0]}), types.ModuleType("config")
CONFIG.shift = 0.0
scale = 0.0  # named as a field is, but never read


def helper():
    return 0.0


class Constant(xj.StateSpaceModel):
    def transition(self, x, t):
        return xj.Implicit(lambda key: x)

    observation = transition


class Global(Constant):
    scale: float = 1.0
    offset = 0.0

    def initial(self):
        TRACES.append(1)
        outside = LEVEL + TABLE[0] + SETTINGS.shift + helper() + FRAME["a"][0] + CONFIG.shift
        return xj.Implicit(lambda key: self.scale * (outside + self.offset))


def starting_at(function):
    class Start(Constant):
        def initial(self):
            return xj.Implicit(lambda key: function())

    return Start()


def start(model):
    return xj.simulate(KEY, model, 1)[0].item()


CHANGES = {
    "number": lambda patch: patch.setitem(globals(), "LEVEL", 1.0),
    "attribute": lambda patch: patch.setattr(SETTINGS, "shift", 1.0),
    "module": lambda patch: patch.setattr(CONFIG, "shift", 1.0),
    "frame": lambda patch: patch.setitem(globals(), "FRAME", FRAME + 1),
    "helper": lambda patch: patch.setitem(globals(), "helper", lambda: 1.0),
    "helper's code": lambda patch: patch.setattr(helper, "__code__", (lambda: 1.0).__code__),
    "class attribute": lambda patch: patch.setattr(Global, "offset", 1.0),
    "method": lambda patch: patch.setattr(Global, "initial", lambda _: xj.Implicit(lambda k: 1.0)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_gives_the_new_answer_and_leaves_other_programs(change, monkeypatch):
    other = jax.jit(lambda x: x + 1)
    assert (start(Global()), other(0)) == (0, 1)
    CHANGES[change](monkeypatch)
    assert assert_compiles_once(start, Global(), Global(2.0))[0] == 1
    with compilations() as names:
        other(0)
    assert names == []


def test_so_does_an_array_that_is_changed_in_place_and_an_enclosed_variable():
    table, level, lock = np.zeros(2**21), 0.0, threading.Lock()
    small = table[:2]
    models = [
        starting_at(lambda: small[0] + level),
        starting_at(lambda: table[0] + level),  # too large for a checksum
        starting_at(lambda: small[0] + level + lock.locked()),  # which pickle cannot read
        xj.PathModel(lambda key, n: (jnp.full(n, small[0] + level),) * 2),
        xj.PathModel(functools.partial(lambda a, key, n: (jnp.full(n, a[0] + level),) * 2, small)),
    ]
    assert [*map(start, models)] == [0] * 5
    table[0] = 1
    assert [*map(start, models)] == [1] * 5
    level = 1.0
    assert [*map(start, models)] == [2] * 5


@pytest.mark.slow  # it frees every compiled program
def test_so_does_a_helper_whose_trace_jax_keeps():
    level = 0.0

    def step(x, _):
        return x + level, None

    compiled = jax.jit(lambda: jnp.float32(level))
    for function in (compiled, lambda: jax.lax.scan(step, 0.0, length=1)[0]):
        model, level = starting_at(function), 0.0
        assert start(model) == 0
        level = 1.0
        assert start(model) == 1


def test_so_does_a_value_that_no_name_leads_to(monkeypatch):
    model = starting_at(lambda: float(os.environ.get("XMCJAX_TEST_LEVEL", "0")))
    assert start(model) == 0
    monkeypatch.setenv("XMCJAX_TEST_LEVEL", "1")
    assert start(model) == 1


def test_so_does_a_simulator_outside_jax():
    calls, shift = [], 0.0

    def simulator(rng, x):
        calls.append(1)
        return x

    class Outside(Constant):
        def initial(self):
            enclosed, named = shift, simulator
            return xj.External(lambda rng, x: named(rng, x) + enclosed, 0.0)

    assert assert_compiles_once(start, Outside(), Outside()) == [0, 0]
    shift = 1.0
    assert start(Outside()) == 1

    def simulator(rng, x):  # noqa: F811
        return x + 1

    assert start(Outside()) == 2


@pytest.mark.slow
def test_so_do_a_density_and_a_linear_form_that_cannot_be_simulated():
    noise, bonus = 1.0, 0.0

    class Level(xj.LinearModel):
        def linear_form(self):
            return xj.LinearGaussian(None, None, 1.0, 1.0, 1.0, noise, diffuse=True)

    class Tilted(dist.Normal):
        def log_prob(self, value):
            return jnp.zeros_like(value) + bonus

    class Observed(Constant):
        def initial(self):
            return dist.Normal()

        def observation(self, x, t):
            return Tilted(x)

    def likelihoods():
        filtered = xj.particle_filter(KEY, Observed(), Y, num_particles=100)
        return xj.Kalman().log_likelihood(None, Level(), Y), filtered.log_likelihood

    likelihoods()
    noise, bonus = 4.0, 1.0
    exact = xj.Kalman().log_likelihood(None, xj.models.LocalLevel(1.0, 2.0, diffuse=True), Y)
    np.testing.assert_allclose(likelihoods(), (exact, 3), rtol=1e-5)


def test_so_does_a_changed_object_also_through_map_series():
    class Settings:
        value, reads = 1.0, 0

        def get(self):
            self.reads += 1
            return self.value

    settings = Settings()
    model = starting_at(settings.get)

    def first(key):
        return xj.simulate(key, model, 1)[0].max()

    assert assert_compiles_once(first, KEY, KEY) == [1, 1]
    assert assert_compiles_once(lambda keys: xj.map_series(first, keys), *[KEY[None]] * 3)[0] == 1
    settings.value = 2.0
    assert xj.map_series(first, KEY[None]) == first(KEY) == 2


def test_a_global_that_is_not_read_compiles_nothing_and_a_warm_call_traces_nothing(monkeypatch):
    def run(value):
        monkeypatch.setitem(globals(), "scale", value)
        return start(Global(value))

    assert_compiles_once(run, 1.0, 2.0, 3.0)
    count = len(TRACES)
    run(3.0)
    assert len(TRACES) == count


def test_a_model_that_is_no_longer_remembered_is_compiled_anew(monkeypatch):
    monkeypatch.setattr(identity, "_watches", {})
    monkeypatch.setattr(identity, "_MAX_STRUCTURES", 1)
    level = 0.0
    model = starting_at(lambda: level)
    start(model), check_model(Global(), 1)
    level = 1.0
    assert start(model) == 1

    def simulator(shift, key, n):
        return (jnp.full(n, level + shift),) * 2

    for shift in (1.0, 2.0):  # each of which takes the place of the last, of the same class
        model = xj.PathModel(functools.partial(simulator, shift))
        start(model)
        level += 1
        assert assert_compiles_once(start, model, model) == [level + shift] * 2


def test_a_ready_made_model_is_never_traced():
    assert identity.follow_laws(check_model(xj.models.LocalLevel(1.0, 1.0), 3), 3) == {}


class Varied(xj.StateSpaceModel):
    noise: dist.Distribution
    lags: tuple = struct.field(pytree_node=False, default=(1,))

    def initial(self):
        return {"count": dist.Poisson(3.0), "level": self.noise}

    def transition(self, x, t):
        level = xj.Implicit(lambda key: x["level"] + LEVEL + self.noise.sample(key))
        return {"count": dist.Binomial(x["count"], 0.5), "level": level}

    def observation(self, x, t):
        return xj.External(lambda rng, mean: rng.normal(mean + TABLE), x["level"])


def varied(**fields):
    return identify(check_model(Varied(dist.StudentT(4.0, 0.0, 2.0), **fields), 3), 3)


@pytest.mark.slow
def test_the_fingerprint_is_the_same_in_another_process():
    code = "from tests.core.test_identity import varied; print(varied().laws)"
    assert len({law for _, law in varied().laws if len(law) == 32}) == 3
    options = {"env": os.environ | {"PYTHONHASHSEED": "1"}, "cwd": Path(__file__).parents[2]}
    found = subprocess.check_output([sys.executable, "-c", code], text=True, **options)
    assert found.strip() == str(varied().laws)


def test_a_fit_names_what_differs_in_a_model(monkeypatch):
    fitted, model = varied(), Varied(dist.StudentT(4.0, 0.0, 2.0))
    fitted.check(model)
    with pytest.raises(ValueError, match=r"Varied.lags is \(1, 2\), not \(1,\) as in the fit"):
        fitted.check(model.replace(lags=(1, 2)))
    monkeypatch.setitem(globals(), "TABLE", np.ones(1))
    with pytest.raises(ValueError, match=r"Varied\.observation is not as it was in the fit"):
        fitted.check(model)
    monkeypatch.setitem(globals(), "LEVEL", 1.0)
    with pytest.raises(ValueError, match=r"Varied\.transition is not as it was in the fit"):
        fitted.check(model)
    fitted.replace(environment="another release of JAX").check(model)


def test_a_fit_tells_apart_values_that_are_close_and_a_namesake():
    class LocalLevel(xj.models.LocalLevel):
        def observation(self, x, t):
            return dist.Laplace(x, 1.0)

    model = xj.models.LocalLevel(1.0, 1.0, 5.4e6, 1.0)
    fitted = identify(check_model(model, 3), 3)
    with pytest.raises(ValueError, match="initial_mean is 5400030, not 5400000"):
        fitted.check(model.replace(initial_mean=5_400_030.0))
    with pytest.raises(ValueError, match="is not as it was in the fit"):
        fitted.check(LocalLevel(1.0, 1.0, 5.4e6, 1.0))
    with jax.enable_x64(True):
        fitted.check(model.replace(sigma_x=1 + 1e-9))
