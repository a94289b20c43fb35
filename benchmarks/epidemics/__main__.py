"""Published models that can only be simulated: likelihoods, smoothing, estimation and speed.

    python -m benchmarks.epidemics [--quick] [--write] [--only PART ...]

It needs the files in XMCJAX_DATA, and pypomp in XMCJAX_PYPOMP_PYTHON. A target that cannot be
measured for want of either counts as missed. A quick run needs neither.
"""

import statistics
import sys
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.special import logsumexp

import xmcjax as xj
from benchmarks import common, peers
from benchmarks.epidemics import models
from benchmarks.epidemics.errors import errors
from benchmarks.epidemics.estimation import dispersed, maxima, race
from xmcjax.core.paths import flattened
from xmcjax.tasks.comparing import timed

PUBLISHED = {
    "consett": -104.27,
    "dhaka": -3748.6,
    "london": -3804.9,
    "london_discrete": -3804.9,
    "blowflies": -1467.8,
    "spikes": -3103.91,
}
IN_PYPOMP = "dhaka", "london"
PARTICLES, RUNS, TURNS, DRAWS = 5000, 4, 3, 10_000
MIN_GAIN, MAX_ERROR = 1.5, {"published": 0.1, "NumPy": 0.08, "stored": 0.12}
QUICK_FIT = xj.XMC(
    estimator=xj.estimators.Linear(), num_paths=500, focus=False, measure_error=False
)
_LONDON_NAMES = {"R0": "r0", "sigmaSE": "sigma_e"} | {
    name: name
    for name in ["sigma", "gamma", "iota", "rho", "psi", "cohort", "amplitude", "mu", "alpha"]
}


def filter_runs(model, y):
    """The seconds and the log-likelihood of each run, of which the first compiles."""

    def run(seed):
        result = xj.particle_filter(jax.random.key(seed), model, y, num_particles=PARTICLES)
        return float(result.log_likelihood)

    with warnings.catch_warnings():  # the spread of the runs tells what the warnings would
        warnings.simplefilter("ignore", xj.ReliabilityWarning)
        return [timed(lambda seed=seed: run(seed))[::-1] for seed in range(RUNS + 1)]


def pypomp_runs(name, model):
    job = {"model": name, "num_particles": PARTICLES, "threshold": 0.0, "repeats": RUNS}
    if name == "london":
        shares = dict(zip(("S_0", "E_0", "I_0", "R_0"), model.shares.tolist(), strict=True))
        job["parameters"] = shares | {a: getattr(model, b) for a, b in _LONDON_NAMES.items()}
    return peers.run_apart("pypomp", job)["runs"]


def take_turns(name, model, y):
    """Our turns and pypomp's, which alternate since a shared machine's speed drifts."""
    if name not in IN_PYPOMP:
        return [filter_runs(model, y)], []
    ours, theirs = [], []
    try:
        for _ in range(TURNS):
            ours.append(filter_runs(model, y))
            theirs.append(pypomp_runs(name, model))
    except peers.PeerMissingError as error:
        print(f"pypomp is left out: {error}.")
    return ours, theirs


def summary(turns):
    """The first turn's likelihood and cold seconds, and the median of all turns' warm ones."""
    seconds, values = zip(*turns[0], strict=True)
    mean = logsumexp(values) - np.log(len(values))
    shown = f"{common.signed(mean, '.2f')} ({np.std(values, ddof=1):.2f})"
    return shown, statistics.median(s for runs in turns for s, _ in runs[1:]), seconds[0]


def likelihoods(quick):
    rows, misses = [], []
    for name, model, y in models.chosen(PUBLISHED, quick):
        ours, peer = take_turns(name, model, y)
        shown, warm, cold = summary(ours)
        rows.append(row := {"model": name, "published": common.signed(PUBLISHED[name], "g")})
        row |= {"ours (sd of a run)": shown, "warm s": f"{warm:.2f}", "cold s": f"{cold:.0f}"}
        if peer:
            shown, theirs, cold = summary(peer)
            row |= {"pypomp's": shown, "its warm s": f"{theirs:.2f}", "its cold s": f"{cold:.0f}"}
            row["gain"] = f"{theirs / warm:.2f}×"
            misses += [f"{name} gains less than {MIN_GAIN}×"] * (theirs < MIN_GAIN * warm)
    unmeasured = [row["model"] for row in rows if row["model"] in IN_PYPOMP and "gain" not in row]
    common.print_table(rows, name="epidemics", complete=not unmeasured)
    return misses + [f"The gain on {name} was not measured" for name in unmeasured]


def long_run(model, y, quick, num_runs=4):
    """The means and sds of independent particle smoothers, and the error of their average."""
    method, means, squares = xj.FFBS(num_particles=200 if quick else 200_000), [], []
    for key in jax.random.split(jax.random.key(1), num_runs):
        x = flattened(xj.smooth(key, model, y, num_draws=20_000, method=method)).states
        means.append(np.mean(x := np.asarray(x, float), axis=0))
        squares.append(np.mean(x**2, axis=0))
    mean = np.mean(means, axis=0)
    sd = np.sqrt(np.maximum(np.mean(squares, axis=0) - mean**2, 0))
    varies = sd > 1e-6 * (1 + abs(mean))
    noise = np.sqrt(np.mean(np.var(means, axis=0, ddof=1)[varies] / sd[varies] ** 2) / num_runs)
    return mean, sd, varies, noise


def is_possible(name, x):
    """Whether the paths obey what every simulated one does."""
    whole = np.all((x >= 0) & (x == np.round(x)))
    if name == "blowflies":
        return whole and np.array_equal(x[:, 1:, 2:], x[:, :-1, :-2])
    s, i, h = np.moveaxis(x, -1, 0)
    return whole and np.all(np.diff(s) <= 0) and np.array_equal(np.diff(s + i), -h[:, 1:])


def smooth(model, y, quick):
    key, method = jax.random.key(0), QUICK_FIT if quick else None
    sampler, seconds = timed(lambda: xj.fit_sampler(key, model, y=y, method=method))
    x = np.asarray(flattened(sampler.sample(key, y, num_draws=DRAWS)).states, float)
    claimed = "" if sampler.report.error is None else f"{sampler.report.error:.3f}"
    return x, {"`report.error`": claimed, "cold s": f"{seconds:.0f}"}


def smoothing(quick):
    rows, misses = [], []
    for name, model, y in models.chosen(("consett", "blowflies"), quick):
        (x, cells), (mean, sd, varies, noise) = smooth(model, y, quick), long_run(model, y, quick)
        error, possible = (
            common.error(x.mean(0)[varies], mean[varies], sd[varies]),
            is_possible(name, x),
        )
        row = {"model": name, "error": f"{error:.3f}", "the reference's own": f"{noise:.3f}"}
        rows.append(row | cells | {"every path is possible": "yes" if possible else "NO"})
        misses += [f"{name} is smoothed badly"] * (
            not (error <= MAX_ERROR["published"] and possible)
        )
    common.print_table(rows, name="epidemics-smoothing")
    return misses


class Counts(xj.StateSpaceModel):
    def initial(self):
        return dist.Normal(1.0, 0.3 / (1 - 0.9**2) ** 0.5)

    def transition(self, x, t):
        return dist.Normal(1 + 0.9 * (x - 1), 0.3)

    def observation(self, x, t):
        return dist.Poisson(jax.numpy.exp(x))


class NumPyCounts(xj.StateSpaceModel):
    def initial(self):
        return xj.External(lambda rng, mean: rng.normal(mean, 0.3 / (1 - 0.9**2) ** 0.5), 1.0)

    def transition(self, x, t):
        return xj.External(lambda rng, x: rng.normal(1 + 0.9 * (x - 1), 0.3), x)

    def observation(self, x, t):
        return xj.External(lambda rng, x: rng.poisson(np.exp(x)), x, like=0)


def outside(quick):
    sizes = (4, 2001) if quick else (60, 100_001)
    x, y = map(np.asarray, xj.simulate(jax.random.key(2), NumPyCounts(), *sizes))
    exact, rows, misses = xj.Grid().smoother(Counts(), y[0]), [], []
    for name, model in {"NumPy": NumPyCounts(), "stored": xj.Simulations(x[1:], y[1:])}.items():
        drawn, cells = smooth(model, y[0], quick)
        error = common.error(drawn.mean(axis=0), exact.mean, np.sqrt(exact.cov))
        rows.append({"simulations": name, "error": f"{error:.3f}"} | cells)
        misses += [f"The error from {name} simulations is large"] * (not error <= MAX_ERROR[name])
    common.print_table(rows, name="outside")
    return misses


PARTS = {
    part.__name__: part
    for part in (likelihoods, smoothing, outside, maxima, dispersed, errors, race)
}


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS)
    options = common.begin(parser)
    parts = [PARTS[name] for name in options.only or PARTS]
    return common.conclude(peers.run_parts(parts, options.quick))


if __name__ == "__main__":
    sys.exit(main())
