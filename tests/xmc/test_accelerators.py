"""XMC's hot paths lower for CUDA and TPU. Training alone may multiply at reduced precision."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from benchmarks import accelerator
from benchmarks.workloads.case import hide
from tests.fetches import counting_fetches
from tests.lowering import (
    assert_all_programs_lower,
    assert_call_lowers,
    assert_lowers,
    assert_stays_on_device,
)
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
    assert paths.shape[:2] == (8, len(Y))  # the pilot's two runs, in a batch as wide as later ones


def test_the_starts_of_iterated_filtering_are_one_program(monkeypatch):
    run = functools.partial(xj.estimate, KEY, MODEL, Y, free=["mu"], method=xj.IF2(num_starts=3))
    assert len(assert_call_lowers(monkeypatch, swarm, "_pass_all", run).swarm) == 3


def test_the_chains_of_a_posterior_are_one_program(monkeypatch):
    options = {"prior": {"mu": dist.Normal(0.0, 1.0)}, "method": xj.FFBS()}
    run = functools.partial(xj.sample_posterior, KEY, MODEL, Y, **options)
    visited, _ = assert_call_lowers(monkeypatch, chains, "_advance", run)
    assert visited.position.shape == (chains.STRIDE, 8, 1)


class Wide(xj.StateSpaceModel):
    """Too many precise columns for particles without blocks."""

    def initial(self):
        return dist.Normal(np.zeros(12), 1.0)

    def transition(self, x, t):
        return dist.Normal(0.8 * x, 1.0)

    def observation(self, x, t):
        return dist.StudentT(5.0, x, 0.2)


class Counts(accelerator.Autoregression):
    def observation(self, x, t):
        return dist.Poisson((1 + t) * jax.numpy.exp(x / 2))


@pytest.mark.parametrize(
    ("model", "needed"),
    [
        (MODEL, {"_simulate", "_run_batch", "_draw", "_moments"}),
        (hide(Counts()), {"forward", "_standardise"}),
        (hide(Wide()), {"_fit_histograms", "fit_backward", "halves"}),
    ],
)
def test_every_program_of_a_default_fit_lowers_and_is_right(monkeypatch, model, needed):
    y = np.asarray(xj.simulate(KEY, model, 6)[1][0])

    def draw():
        method = xj.XMC(effort=0.1, memory_budget=2e8, num_paths=4096, blocks=False)
        sampler = xj.fit_sampler(KEY, model, y=y, method=method)
        return sampler.sample(KEY, y, num_draws=4000)

    usual = xj.smooth(KEY, getattr(model, "model", model), y, num_draws=4000)
    paths, names = assert_all_programs_lower(monkeypatch, draw)
    assert needed <= names
    gaps = (paths.mean() - usual.mean()) / np.std(usual.states, axis=0)
    assert np.sqrt(np.mean(gaps**2)) < 3 * np.linalg.norm([paths.error, usual.error or 0, 0.022])


@pytest.mark.parametrize("verb", ["estimate", "sample_posterior"])
def test_every_program_for_parameters_lowers(monkeypatch, verb):
    model = accelerator.Autoregression(0.5)
    y = np.asarray(xj.simulate(KEY, model, 20)[1][0])
    options = {
        "estimate": {"free": ["phi"], "method": xj.IF2()},
        "sample_posterior": {"prior": {"phi": dist.Uniform(-1.0, 1.0)}, "method": xj.FFBS()},
    }
    run = functools.partial(getattr(xj, verb), KEY, model, y, **options[verb])
    _, names = assert_all_programs_lower(monkeypatch, run)
    assert {"estimate": "_pass_all", "sample_posterior": "_advance"}[verb] in names


@pytest.mark.parametrize(("model", "most"), [(MODEL, 8), (hide(MODEL), 17)])
def test_the_fetches_of_a_default_fit_do_not_grow_with_its_runs(model, most):
    y, runs = np.asarray(xj.simulate(KEY, MODEL, 10)[1][0]), []
    for effort in (0.01, 0.3):
        method = xj.XMC(effort=effort, memory_budget=1e7, num_paths=2**15)
        with counting_fetches() as fetches:
            report = xj.fit_sampler(KEY, model, y=y, method=method).report
        assert 4 <= len(fetches) <= most
        runs.append(int(report.source.split(" ×")[0].split()[-1]))
    assert runs[1] != runs[0]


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
