"""XMC's fit for one series, and its draws, beside particle smoothers.

    python -m benchmarks.one_series [--quick] [--write] [--keys 3]

Each fit has a process of its own.
"""

import functools
import sys
from typing import NamedTuple

import jax
import numpy as np

import xmcjax as xj
from benchmarks import common
from benchmarks.peers import PARTICLE_PEERS, run_peers

DRAWS, KITAGAWA_SERIES, MIN_GAIN_OVER_FFBS = 10_000, 8, 1.5
MODELS = {"Kitagawa": xj.models.Kitagawa(), "Bitcoin": common.BITCOIN_MODEL}


class Result(NamedTuple):
    seconds: float
    error: float
    fit: float


@functools.cache
def problem(name, seed):
    """The series, and its exact means and sds. Every method and peer is handed the same."""
    if name == "Bitcoin":
        y = common.bitcoin_returns().to_numpy()
    else:
        y = np.asarray(xj.simulate(jax.random.key(0), MODELS[name], 100, KITAGAWA_SERIES)[1])[seed]
    exact = common.exact_grid(name).smoother(MODELS[name], y)
    return y.tolist(), np.ravel(exact.mean).tolist(), np.sqrt(exact.cov).ravel().tolist()


def measure(name, seed, y, *exact):
    """Each method's seconds, error and fit."""
    model, y = MODELS[name], np.array(y)
    fit_key, key = jax.random.split(jax.random.key(seed))
    sampler, fit = common.timed(lambda: xj.fit_sampler(fit_key, model, y=y))
    particles = xj.FFBS(num_particles=DRAWS)
    methods = {
        "XMC": functools.partial(sampler.sample, key, y, num_draws=DRAWS),
        "FFBS": functools.partial(xj.smooth, key, model, y, num_draws=DRAWS, method=particles),
    }
    return {
        label: (
            common.median_seconds(draw, 21),
            common.error(draw().mean(), *exact),
            fit * (label == "XMC"),
        )
        for label, draw in methods.items()
    }


def race(name, seed):
    results = common.in_new_process(measure, name, seed, *problem(name, seed))
    y, *exact = problem(name, seed)
    for peer, (seconds, mean) in run_peers(MODELS[name], y, DRAWS).items():
        results[peer] = seconds, common.error(mean, *exact), 0
    return results


def row(name, method, result, own):
    return {
        "series": name,
        "method": method,
        "cold fit, s": f"{result.fit:.0f}" if result.fit else "",
        "warm draws, ms": f"{1e3 * result.seconds:,.0f}",
        "× XMC's": f"{result.seconds / own.seconds:.1f}",
        "error": f"{result.error:.3f}",
    }


def misses_of(name, results):
    own = results["XMC"]
    peers = [results[f"`{peer}`"].seconds for peer in PARTICLE_PEERS if f"`{peer}`" in results]
    # Without a peer, the target counts as missed.
    gain = min(peers, default=0) / own.seconds
    return [f"{name}, draws against a peer: a gain of {gain:.2f}×, not 2×"] * (gain < 2)


def against_ffbs(runs):
    """On each Kitagawa series, of which `runs` has the first."""
    for seed in range(len(runs), KITAGAWA_SERIES):
        runs = [*runs, common.in_new_process(measure, "Kitagawa", seed, *problem("Kitagawa", seed))]
    gains = [run["FFBS"][0] / run["XMC"][0] for run in runs]
    cells = {"worst": min(gains), "median": np.median(gains), "best": max(gains)}
    row = {"series": len(gains)} | {name: f"{gain:.2f}×" for name, gain in cells.items()}
    common.print_table([row])
    miss = f"The worst gain over FFBS is {min(gains):.2f}×, not {MIN_GAIN_OVER_FFBS}×"
    return [miss] * (min(gains) < MIN_GAIN_OVER_FFBS)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--keys", type=int, default=3, help="up to 8; cells are their medians")
    options, rows, misses = common.begin(parser), [], []
    names = ["Kitagawa"] + ["Bitcoin"] * (common.bitcoin_returns() is not None)
    if options.quick:  # other benchmarks' quick runs have such fits
        print("Nothing is measured: that takes a full run.")
        return 0
    for name in names:
        runs = [race(name, seed) for seed in range(options.keys)]
        results = {who: Result(*np.median([run[who] for run in runs], 0)) for who in runs[0]}
        rows += [row(name, who, result, results["XMC"]) for who, result in results.items()]
        misses += misses_of(name, results) + (against_ffbs(runs) if name == "Kitagawa" else [])
    complete = len(rows) == len(MODELS) * (2 + len(PARTICLE_PEERS))
    common.print_table(rows, name="one-series", complete=complete)
    return common.conclude(misses)


if __name__ == "__main__":
    sys.exit(main())
