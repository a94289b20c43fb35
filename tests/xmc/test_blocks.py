"""A fit runs in a few blocks of steps, and a second one compiles nothing."""

import gzip
import json

import jax
import numpy as np
import pytest

import xmcjax as xj
from tests.compiling import assert_compiles_once, compilations
from tests.lowering import needs_cpu, off_cpu
from xmcjax.learning import blocks
from xmcjax.learning.blocks import Blocks
from xmcjax.xmc import defaults

KEY = jax.random.key(0)
SMALL = {"num_paths": 500, "measure_error": False}
METHODS = {
    "MDN": xj.XMC(estimator=xj.estimators.MDN(hidden=(4,), num_updates=(10,)), **SMALL),
    "tables": xj.XMC(effort=0.1, measure_error=False),
}


def volatility(sigma=0.6):
    return xj.models.StochasticVolatility(0.0, 0.8, sigma)


@pytest.mark.parametrize("budget", [1e4, 1e5, 1e6, np.inf])
def test_blocks_give_every_step_once_and_none_is_half_padding(budget):
    for count in range(1, 70):
        with off_cpu():
            wide = Blocks.of(count, 1000, memory_budget=budget)
        for plan in (Blocks.of(count, 1000, memory_budget=budget), wide):
            seen = []
            steps = plan.map(range(count), lambda t, seen=seen: seen.append(t) or t, np.copy)
            assert list(steps) == [*range(count)]
            assert all(2 * len(set(times)) > len(times) == plan.length for times in seen)
            assert plan.length % plan.width == 0
            assert plan.length == 1 or plan.length * plan.at_once * 12_000 <= budget


@needs_cpu
def test_a_cpu_takes_a_step_at_a_time_and_an_accelerator_all():
    assert Blocks.of(160, 10).width == 1 and Blocks.of(160, 10).length == 10
    with off_cpu():
        assert Blocks.of(160, 10).width == 160


def programs_run(function, folder):
    """A CPU fetches values unseen. But each wait is for some program, and those are traced."""
    with jax.profiler.trace(folder):
        function()
    with gzip.open(next(folder.rglob("*.trace.json.gz"))) as file:
        names = [event.get("name", "") for event in json.load(file)["traceEvents"]]
    return sum(name.startswith("PjitFunction(") for name in names)


@pytest.mark.slow
def test_the_waits_for_the_host_do_not_grow_with_the_steps(tmp_path, monkeypatch):
    def count(num_steps, most_blocks):
        def fit():
            xj.fit_sampler(KEY, volatility(), num_steps=num_steps, method=METHODS["MDN"])

        monkeypatch.setattr(blocks, "CPU_BLOCKS", most_blocks)
        fit()
        return programs_run(fit, tmp_path / f"{num_steps} {most_blocks}")

    assert 0 < count(12, 2) <= count(2, 2) < count(12, 12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MDN", "tables"])
def test_a_second_fit_compiles_nothing(name, monkeypatch):
    monkeypatch.setattr(defaults, "NODES", defaults.NODES[:1])

    def fit(case):
        key, model = jax.random.key(case[0]), volatility(case[1])
        return xj.fit_sampler(key, model, num_steps=2, method=METHODS[name])

    assert_compiles_once(fit, (0, 0.6), (1, 0.6), (2, 0.9))


@pytest.mark.slow
def test_a_fit_that_measures_its_error_compiles_the_simulation_of_paths_once():
    with compilations() as names:
        sampler = xj.fit_sampler(KEY, volatility(), num_steps=7, method=xj.XMC(effort=0.1))
    assert sampler.report.error is not None
    assert sum("simulate" in name for name in names) == 1
