"""What our own hoisting and SOAP optimiser gain over the alternatives.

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
import optax

import xmcjax as xj
from benchmarks import common
from xmcjax.learning import training
from xmcjax.learning.networks import GRU, Perceptron

MIN_GAIN = 1.2  # below it, the alternative should replace our code
UPDATES, BATCH, RATES = 500, 32, (0.01, 0.03)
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


def trainer(optimiser, inputs, targets):
    """`(rate, updates) -> held-out loss` for a network like `Recurrent`'s, with a normal output.

    The data are `(T, elements, paths)`, and the first 1,000 paths are held out.
    """
    size, held = targets.shape[1], 1000
    gru, head = GRU(32), Perceptron((32, 32), (0.0,) * 2 * size)

    def loss(params, inputs, targets):
        memory = gru.apply(params[0], jnp.zeros((32, inputs.shape[2])), inputs)
        memory, targets = (jnp.swapaxes(a, 0, 1).reshape(a.shape[1], -1) for a in (memory, targets))
        mean, log_sd = jnp.split(head.apply(params[1], [memory]), 2)
        return jnp.mean(log_sd + ((targets - mean) * jnp.exp(-log_sd)) ** 2 / 2)

    @jax.jit
    def train(inputs, targets, rate, updates):
        def update(i, state):
            start = held + i * BATCH % (targets.shape[2] - held - BATCH)
            batch = (jax.lax.dynamic_slice_in_dim(a, start, BATCH, 2) for a in (inputs, targets))
            gradient = jax.grad(loss)(state.params, *batch)
            return training.descend(optimiser, state, gradient, rate, i / updates)

        memory = jnp.zeros((32, 1))
        params = gru.init(KEY, memory, inputs[..., :1]), head.init(KEY, [memory])
        params = jax.lax.fori_loop(0, updates, update, training.start(optimiser, params)).params
        return loss(params, inputs[..., :held], targets[..., :held])

    return functools.partial(train, inputs, targets)


def muon():
    """optax's Muon as a direction, like the other two. It asks for parameters, but uses none."""
    rule = optax.contrib.muon(-1.0, consistent_rms=0.2)
    rule = optax.chain(optax.clip_by_global_norm(2.0), rule)
    return rule._replace(update=lambda gradient, state: rule.update(gradient, state, gradient))


def optimisers(quick):
    """Learning to filter Lorenz-63 in equal CPU time, with each optimiser at its best rate."""
    x, y = map(np.asarray, xj.simulate(KEY, xj.models.Lorenz63(), 25, 1100 if quick else 40_000))
    data = [jnp.moveaxis((a - a.mean((0, 1))) / a.std((0, 1)), 0, -1) for a in (y, x)]
    rules = {"SOAP": training.SOAP, "Adam": training.ADAM}
    rules |= {} if quick else {"Muon": muon()}
    runs, updates = [trainer(rule, *data) for rule in rules.values()], 5 if quick else UPDATES
    costs = cpu_seconds([functools.partial(run, RATES[0], updates) for run in runs], 1)
    table, losses = [], {}
    for name, run, cost in zip(rules, runs, costs, strict=True):
        count = round(updates * costs[0] / cost)
        losses[name] = min(float(run(rate, count)) for rate in RATES)
        loss = common.signed(losses[name], ".3f")
        table.append({"optimiser": name, "updates": f"{count:,}", "held-out loss": loss})
    common.print_table(table, name="optimisers")
    return ["SOAP does not earn its place."] * (min(losses, key=losses.get) != "SOAP")


def main():
    quick = common.begin(common.parser(__doc__), "optax").quick
    return common.conclude([*hoisting(quick), *optimisers(quick)])


if __name__ == "__main__":
    sys.exit(main())
