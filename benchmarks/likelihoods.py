"""Twisted filters, training through a filter, and particle MCMC on a jump process.

    python -m benchmarks.likelihoods [--quick] [--write] [--only PART ...]

It needs the files in XMCJAX_DATA, and jsmfsb in XMCJAX_JSMFSB_PYTHON.
"""

import concurrent.futures
import functools
import statistics
import sys
import time
import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
import scipy.stats
from numpyro.diagnostics import effective_sample_size

import xmcjax as xj
from benchmarks import common, peers
from benchmarks.epidemics import models
from benchmarks.workloads import cases
from xmcjax.runtime.batching import map_tasks
from xmcjax.tasks.comparing import timed

KEY, RUNS, BOOTSTRAP_PARTICLES = jax.random.key(0), 100, 5000
SPIKES_LOG_LIKELIHOOD, MIN_GAIN_ON_CONSETT, MIN_GAIN_OVER_JSMFSB = -3103.91, 2, 5
NETWORK = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(2)])
RATES, PRIOR_SD, PEER_PARTICLES, PEER_STEPS = np.array([1.0, 0.005, 0.6]), 0.5, 100, 1000
REFERENCE_DRAWS, REFERENCE_PARTICLES, MAX_GAP, TIMED_STEPS = 4000, 256, 0.1, 500


class CalmSpikes(models.Spikes):
    def transition(self, x, t):
        return dist.Normal(0.99 * x, 0.1)


def filters():
    """Each case's model and series, its particles, and the variance that it may have."""
    (spikes, counts), chaos = models.spikes(), cases.lorenz96()
    return {
        "thalamic spikes": (spikes, counts, 128, 0.05),
        "the same, with a state variance of 0.01": (CalmSpikes(), counts, 128, 0.01),
        "Lorenz-96 with 20 states": (chaos.model, chaos.y, 512, 2.0),
        "Consett": (*models.consett(), BOOTSTRAP_PARTICLES, np.inf),
    }


def in_turns(estimators, count):
    """The mean, the variance and the median warm seconds of each."""
    runs = [
        [timed(functools.partial(f, key)) for f in estimators]
        for key in jax.random.split(KEY, count + 1)
    ]
    for own in zip(*runs[1:], strict=True):
        values, seconds = np.array(own, float).T
        yield float(values.mean()), float(values.var(ddof=1)), float(statistics.median(seconds))


def twisted(quick):
    rows, misses = [], []
    short = {"volatility": (xj.models.StochasticVolatility(0.0, 0.9, 0.3), np.ones(5), 8, 0)}
    for name, (model, y, size, most) in (short if quick else filters()).items():

        def plain(key, model=model, y=y):
            return xj.particle_filter(
                key, model, y, num_particles=BOOTSTRAP_PARTICLES, blocks=False
            ).log_likelihood

        own = functools.partial(xj.Twisted(num_particles=size).log_likelihood, model=model, y=y)
        count = 2 if quick else RUNS * (4 if np.isinf(most) else 1)
        (mean, variance, seconds), other = in_turns((own, plain), count)
        gain = other[1] * other[2] / (variance * seconds)
        rows.append(
            {
                "model": name,
                "particles": f"{size:,}",
                "mean": common.signed(mean, ".2f"),
                "variance": f"{variance:.4f}",
                "ms": f"{1e3 * seconds:.0f}",
                "the bootstrap's variance": f"{other[1]:,.4g}",
                "its ms": f"{1e3 * other[2]:.0f}",
                "gain in variance × time": f"{gain:,.{int(gain < 10)}f}×",
            }
        )
        misses += [f"The variance on {name} is above {most}"] * (variance > most)
        misses += [f"{name} gains {gain:.1f}×"] * (gain < MIN_GAIN_ON_CONSETT)
        if name == "thalamic spikes" and abs(mean - SPIKES_LOG_LIKELIHOOD) > 0.1:
            misses.append("The mean on the spikes is off")
    common.print_table(rows, name="twisted")
    return misses


class Swirl(xj.StateSpaceModel):
    weights: dict | None = None

    def initial(self):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, t):
        true = jnp.array([0.8 * x[0] - jnp.sin(x[1]), 0.5 * x[1] + jnp.tanh(x[0])])
        return dist.Normal(true if self.weights is None else NETWORK.apply(self.weights, x), 0.4)

    def observation(self, x, t):
        return dist.Normal(x, 0.5)


def network(quick):
    y, start = xj.simulate(KEY, Swirl(), 300)[1][0], Swirl(NETWORK.init(KEY, jnp.zeros(2)))
    fit, seconds = timed(lambda: xj.estimate(KEY, start, y, free=["weights"]))
    start, true = (xj.Twisted().log_likelihood(KEY, model, y) for model in (start, Swirl()))
    heights = {"at the start": start, "trained": fit.log_likelihood, "the true model's": true}
    row = {name: common.signed(float(value), ".1f") for name, value in heights.items()}
    common.print_table([row | {"cold s": f"{seconds:.0f}"}], name="trained-network")
    return ["The network stays below the true model"] * bool(fit.log_likelihood < true - 3)


class PredatorsAndPrey(xj.StateSpaceModel):
    rates: np.ndarray

    def initial(self):
        return dist.Poisson(jnp.array([50.0, 100.0]))

    def transition(self, x, t):
        def rates(x):
            return [self.rates[0] * x[0], self.rates[1] * x[0] * x[1], self.rates[2] * x[1]]

        changes = [[1, 0], [-1, 1], [0, -1]]
        return xj.Implicit(lambda key: xj.dynamics.gillespie(key, rates, changes, x, 2.0))

    def observation(self, x, t):
        return dist.Normal(x, 10.0)


def reference_posterior(y, centre, cov):
    """The log rates' means, their Monte Carlo errors, their sds, and the ESS behind them.

    Independent draws from a t law are weighted by a bootstrap filter's unbiased likelihood, which
    is exact as a pseudo-marginal chain is, and shares no chain or twist with what it judges.
    """
    law = scipy.stats.multivariate_t(centre, cov, df=5, seed=0)
    points, keys = law.rvs(REFERENCE_DRAWS), jax.random.split(jax.random.key(1), REFERENCE_DRAWS)

    @jax.jit
    def log_likelihood(key, log_rates):
        model = PredatorsAndPrey(jnp.exp(log_rates))
        return xj.particle_filter(key, model, y, num_particles=REFERENCE_PARTICLES).log_likelihood

    logs = np.array(list(map_tasks(lambda i: log_likelihood(keys[i], points[i]), range(len(keys)))))
    print(f"The reference gives no weight to {np.isnan(logs).sum()} draws whose paths exploded.")
    logs = np.where(np.isnan(logs), -np.inf, logs) - law.logpdf(points)
    weights = scipy.special.softmax(
        logs + scipy.stats.norm.logpdf(points, np.log(RATES), PRIOR_SD).sum(axis=1)
    )
    squares = (points - (means := weights @ points)) ** 2
    return means, np.sqrt(weights**2 @ squares), np.sqrt(weights @ squares), 1 / np.sum(weights**2)


def print_chains(chains, reference):
    """Each chain's speed, from its last draws, and the gap of all its draws to the reference."""
    (means, errors, sds, ess), speeds, gaps, rows = reference, [], [], []
    for name, (draws, num_timed, seconds) in chains.items():
        speeds.append((size := effective_sample_size(draws[:, -num_timed:]).min()) / seconds)
        shifts = draws.mean(axis=(0, 1)) - means, draws.std(axis=(0, 1)) - sds
        gaps.append(np.max(np.abs(shifts) / sds))
        row = {"": name, "worst ESS": f"{size:.0f}", "s": f"{seconds:.0f}"}
        row |= {"ESS a second": f"{speeds[-1]:.2f}", "largest gap, in sds": f"{gaps[-1]:.2f}"}
        rows.append(row | {"error, in sds": f"{effective_sample_size(draws).min() ** -0.5:.3f}"})
    row = {"": "the reference", "worst ESS": f"{ess:.0f}"}
    rows.append(row | {"error, in sds": f"{np.max(errors / sds):.3f}"})
    common.print_table(rows, name="jumps")
    return speeds, gaps


def jumps(quick):
    """The peer gets a walk that is tuned to our posterior, and a chain on each core."""
    data, prior = (
        models.read("lotka_volterra_noise10").to_numpy(),
        {"rates": dist.LogNormal(np.log(RATES), PRIOR_SD)},
    )
    run = functools.partial(
        xj.sample_posterior, KEY, PredatorsAndPrey(RATES), data[:, 1:], prior=prior, num_paths=0
    )
    first, cold = timed(run)
    start = time.perf_counter()
    draws = np.log(run(resume=first, num_samples=TIMED_STEPS).params["rates"]).reshape(8, -1, 3)
    own, flat = (draws, TIMED_STEPS, time.perf_counter() - start), draws.reshape(-1, 3)
    root = 2.38 / 3**0.5 * np.linalg.cholesky(np.cov(flat.T))
    job = {"data": data.tolist(), "centre": flat.mean(axis=0).tolist(), "root": root.tolist()}
    job |= {"prior_mean": np.log(RATES).tolist(), "prior_sd": PRIOR_SD}
    job |= {"num_particles": PEER_PARTICLES, "num_steps": PEER_STEPS}
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda seed: peers.run_apart("jsmfsb", job | {"seed": seed}), (0, 1)))
    slower = max(one["seconds"] for one in runs)
    theirs = np.array([one["draws"] for one in runs]), PEER_STEPS, slower
    speeds, (gap, _) = print_chains(
        {f"ours, by {first.method}": own, "`jsmfsb`": theirs},
        reference_posterior(data[:, 1:], flat.mean(axis=0), np.cov(flat.T)),
    )
    print(f"Our first call took {cold:.0f} s.")
    gain = speeds[0] / speeds[1]
    misses = [f"The gain over jsmfsb is {gain:.1f}×"] * bool(gain < MIN_GAIN_OVER_JSMFSB)
    return misses + [f"The rates are {gap:.2f} sd from the reference"] * (not gap <= MAX_GAP)


PARTS = {part.__name__: part for part in (twisted, network, jumps)}


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS)
    options = common.begin(parser)
    warnings.simplefilter("ignore", xj.ReliabilityWarning)  # of the bootstrap filters that collapse
    names = options.only or (["twisted"] if options.quick else PARTS)
    return common.conclude(peers.run_parts([PARTS[name] for name in names], options.quick))


if __name__ == "__main__":
    sys.exit(main())
