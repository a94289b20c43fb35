"""Our random numbers beside JAX's: the written-out generator, and the samplers of `xj.random`.

python -m benchmarks.noise [--quick] [--write]
"""

import sys
from functools import partial
from unittest import mock

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common
from xmcjax.runtime import noise

MIN_GAIN = 1.2  # in every method; with less, JAX's generator would do
SAMPLER_GAIN = 4


def workloads(quick):
    key, size = jax.random.key(0), 64 if quick else 10_000
    level, nile = xj.models.LocalLevel(38.329, 122.877), xj.datasets.nile().to_numpy()
    work = {"10⁶ normal numbers": lambda: jax.jit(lambda k: noise.normal(k, (100 * size,)))}
    methods = {"Kalman draws": xj.Kalman(), "FFBS": xj.FFBS(num_particles=size)}
    for name, method in methods.items() if not quick else ():
        work[f"{name}, Nile, 10⁴ paths"] = lambda m=method: jax.jit(
            lambda k: xj.smooth(k, level, nile, num_draws=size, method=m).states
        )
    return key, work


def measure(key, make):
    jax.clear_caches()
    function = make()
    return common.median_seconds(lambda: function(key), 9), np.asarray(function(key))


def samplers(quick):
    """Nanoseconds a draw under `vmap`, with a key and a parameter for each path."""
    size, rng = 64 if quick else 100_000, np.random.default_rng(0)
    keys, chance = jax.random.split(jax.random.key(0), size), rng.uniform(0.01, 0.99, size)
    shape, count = np.exp(rng.uniform(-1, 4, size)), np.exp(rng.uniform(0, 9, size)).astype(int)
    cases = {
        "gamma": (rng.gamma, shape),
        "t": (rng.standard_t, shape),
        "poisson": (rng.poisson, count * chance),
        "binomial": (rng.binomial, count, chance),
        "multinomial": (rng.multinomial, count, rng.dirichlet(np.ones(3), size)),
    }
    rows, misses = [], []
    for name, (by_numpy, *values) in list(cases.items())[: 1 if quick else None]:
        arrays = jax.device_put((keys, *(a.astype(np.float32) for a in values)))
        draws = [jax.jit(jax.vmap(getattr(module, name))) for module in (xj.random, jax.random)]
        calls = [*(partial(draw, *arrays) for draw in draws), partial(by_numpy, *values)]
        ours, theirs, numpy = (1e9 * common.median_seconds(call) / size for call in calls)
        times = {"`xj.random`": ours, "`jax.random`": theirs, "NumPy, one core": numpy}
        cells = {column: f"{time:,.0f}" for column, time in times.items()}
        rows.append({"ns a draw": name, **cells, "gain over JAX": f"{theirs / ours:.1f}×"})
        misses += [f"{name} gains less than {SAMPLER_GAIN}×"] * (theirs < SAMPLER_GAIN * ours)
    common.print_table(rows, name="random")
    return misses


def main():
    quick = common.begin(common.parser(__doc__)).quick
    misses, (key, work) = samplers(quick), workloads(quick)
    rows, gains = [], []
    for name, make in work.items():
        ours, drawn = measure(key, make)
        with mock.patch.object(noise, "random_bits", jax.random.bits):  # the same bits
            theirs, again = measure(key, make)
        np.testing.assert_allclose(drawn.mean(), again.mean(), rtol=1e-3, atol=1e-5)
        gains.append(theirs / ours)
        times = {"written out, ms": ours, "`jax.random.bits`, ms": theirs}
        cells = {column: f"{1e3 * seconds:.1f}" for column, seconds in times.items()}
        rows.append({"work": name, **cells, "gain": f"{gains[-1]:.1f}×"})
    common.print_table(rows, name="noise")
    misses += ["The generator does not earn its place."] * (min(gains) < MIN_GAIN)
    return common.conclude(misses)


if __name__ == "__main__":
    sys.exit(main())
