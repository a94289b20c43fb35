"""What our own hoisting gains over a plain loop.

    python -m benchmarks.alternatives [--quick] [--write]

Times are the process's CPU time, taken in turns, so that a busy machine matters little.
"""

import contextlib
import functools
import os
import sys
import time
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would count as CPU time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import xmcjax as xj
from benchmarks import common

MIN_GAIN = 1.2  # below it, the alternative should replace our code
KEY = jax.random.key(0)


class Correlated(xj.StateSpaceModel):
    """As a user would write it: the laws take a covariance, which NumPyro must factorise."""

    cov: np.ndarray

    def initial(self):
        return dist.Normal(jnp.zeros(len(self.cov)), 1.0)

    def transition(self, x, t):
        return dist.MultivariateNormal(0.9 * x, self.cov)

    def observation(self, x, t):
        return dist.MultivariateNormal(x, self.cov)


def cpu_seconds(calls, turns):
    """The median CPU time of each call, over turns in which every one runs once."""

    def seconds(call):
        start = time.process_time()
        jax.block_until_ready(call())
        return time.process_time() - start

    return np.median([[seconds(call) for call in calls] for _ in range(turns + 1)][1:], axis=0)


def race(name, function, arguments, plain, quick):
    """A row with the times of a program as it is and under the patch `plain`; and the gain."""
    calls = []
    for context in (contextlib.nullcontext(), plain):
        jax.clear_caches()
        with context:
            program = jax.jit(function).lower(*arguments).compile()
        calls.append(functools.partial(program, *arguments))
    ours, theirs = cpu_seconds(calls, 1 if quick else 9)
    times = {"hoisted, ms": f"{1e3 * ours:.1f}", "plain, ms": f"{1e3 * theirs:.1f}"}
    return {"work": name, **times, "gain": f"{theirs / ours:.2f}×"}, theirs / ours


def hoisting(quick):
    """Smoothing, with and without moving the work on the parameters alone out of the loops."""
    steps, size = (3, 8) if quick else (100, 100)
    spdk, ffbs = (xj.SPDK(), "spdk.mode"), (xj.FFBS(num_particles=size), "particle.moves")
    cases = {
        "FFBS, stable volatility": (common.BITCOIN_MODEL, *ffbs),
        "FFBS, 20 correlated states": (Correlated(0.7 * np.eye(20) + 0.3), *ffbs),
        "SPDK, stable volatility": (common.BITCOIN_MODEL, *spdk),
    }
    if quick:
        cases = {"FFBS, local level": (xj.models.LocalLevel(1.0, 1.0), *ffbs)}
    results = []
    for name, (model, method, module) in cases.items():

        def run(key, model, y, method=method):
            return method.draw(key, model, y, size).states

        plain = mock.patch(f"xmcjax.methods.{module}.hoist", lambda function, *_: function)
        arguments = KEY, model, xj.simulate(KEY, model, steps)[1][0]
        results.append(race(name, run, arguments, plain, quick))
    rows, gains = zip(*results, strict=True)
    common.print_table(rows, name="hoisting")
    return ["Hoisting does not earn its place."] * int(max(gains) < MIN_GAIN)


def main():
    quick = common.begin(common.parser(__doc__)).quick
    return common.conclude(hoisting(quick))


if __name__ == "__main__":
    sys.exit(main())
