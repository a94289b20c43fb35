"""XMC's hot paths lower for CUDA and TPU. Training alone may multiply at reduced precision."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.lowering import assert_call_lowers, assert_lowers, assert_stays_on_device
from xmcjax.parameters.iterated import swarm
from xmcjax.parameters.mcmc import chains
from xmcjax.runtime import batching
from xmcjax.xmc.estimators import mdn, tabulation
from xmcjax.xmc.simulation import streamed
from xmcjax.xmc.training import shared

pytestmark = pytest.mark.slow

KEY, Y = jax.random.key(0), np.array([1.0, -2.0, 0.5], np.float32)
MODEL = xj.models.StochasticVolatility(0.0, 0.8, 0.7)


def test_simulation():
    stable = xj.models.StableSV(1.7, 0.1, 0.0, 0.9, 0.2)
    assert_lowers(lambda key, model: xj.simulate(key, model, 5, 7), KEY, stable)
    assert_stays_on_device(lambda key, model: xj.simulate(key, model, 5, 7), KEY, MODEL)


def test_the_particle_runs_of_a_default_fit_are_one_program(monkeypatch):
    fit = functools.partial(xj.fit_sampler, KEY, MODEL, y=Y)
    paths, *_ = assert_call_lowers(monkeypatch, batching, "_run_batch", fit)
    assert paths.shape[:2] == (2, len(Y))  # both runs of the pilot


def test_the_starts_of_iterated_filtering_are_one_program(monkeypatch):
    run = functools.partial(xj.estimate, KEY, MODEL, Y, free=["mu"], method=xj.IF2(num_starts=3))
    assert len(assert_call_lowers(monkeypatch, swarm, "_pass_all", run).swarm) == 3


def test_the_chains_of_a_posterior_are_one_program(monkeypatch):
    options = {"prior": {"mu": dist.Normal(0.0, 1.0)}, "method": xj.FFBS()}
    run = functools.partial(xj.sample_posterior, KEY, MODEL, Y, **options)
    visited, _ = assert_call_lowers(monkeypatch, chains, "_advance", run)
    assert visited.position.shape == (chains.STRIDE, 8, 1)


def test_the_training_of_all_steps_at_once(monkeypatch):
    method = xj.XMC(estimator=xj.estimators.MDN(), num_paths=500)
    fit = functools.partial(xj.fit_sampler, KEY, MODEL, y=Y, method=method)
    assert_call_lowers(monkeypatch, streamed, "_run", fit)
    fits = assert_call_lowers(monkeypatch, mdn, "_train_block", fit, full_precision=False)
    assert fits.loss.shape == Y.shape


@pytest.mark.parametrize(
    ("fit", "use"),
    [
        (xj.fit_sampler, lambda f, key, y, model: f.sample(key, y, num_draws=9, model=model)),
        (xj.fit_predictor, lambda f, key, y, model: f.predict(y, model=model)),
    ],
)
def test_the_shared_network_trains_draws_and_predicts(monkeypatch, fit, use):
    estimator = xj.estimators.Recurrent(memory_size=4, hidden=(4,), num_updates=20)
    method, prior = xj.XMC(estimator=estimator, measure_error=False), {"mu": dist.Normal(0.0, 1.0)}
    fit = functools.partial(fit, KEY, MODEL, num_steps=3, prior=prior, method=method)
    assert_call_lowers(monkeypatch, shared, "run_updates", fit, full_precision=False)
    arguments = fit(), KEY, Y, MODEL
    assert_lowers(use, *arguments)
    assert_stays_on_device(use, *arguments)


def test_the_linear_sampler_draws_on_the_device():
    model = xj.models.LocalLevel(1.0, 1.0, initial_var=1.0)
    sampler = xj.fit_sampler(KEY, model, num_steps=3, method=xj.XMC(num_paths=500))
    assert_lowers(lambda s, key, y: s.sample(key, y, num_draws=9), sampler, KEY, Y)
    assert_stays_on_device(lambda s, key, y: s.sample(key, y, num_draws=9), sampler, KEY, Y)


def test_tables_are_counted_and_drawn_from_on_the_device(monkeypatch):
    method = xj.XMC(effort=0.1, measure_error=False)
    fit = functools.partial(xj.fit_sampler, KEY, MODEL, num_steps=3, method=method)
    assert_call_lowers(monkeypatch, tabulation, "_count", fit)
    arguments = fit(), KEY, Y
    assert_lowers(lambda s, key, y: s.sample(key, y, num_draws=99), *arguments)
    assert_stays_on_device(lambda s, key, y: s.sample(key, y, num_draws=99), *arguments)
