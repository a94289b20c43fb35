"""Every method against its oracle on the backend that JAX finds, then its speed beside the CPU's.

    python -m benchmarks.accelerator [--quick] [--write] [--only oracles|speed]

It needs no data file. The oracle is Gaussian conditioning in NumPy's float64, while the methods
run in float32. The speed targets are for one H100, and apply only on an accelerator.
"""

import functools
import sys
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import xmcjax as xj
from benchmarks import common
from xmcjax.tasks.comparing import timed

KEY = jax.random.key(0)
PHI, NOISE = 0.8, 0.7
VOLATILITY = xj.models.StochasticVolatility(0.0, 0.97, 0.2)
DRAWS, MAX_ERROR = 4000, 0.06  # perfect draws have an error of 0.016
MAX_LIKELIHOOD_ERROR, MAX_PARAMETER_ERROR = 0.1, 0.25  # in log points, and in standard errors


class Autoregression(xj.StateSpaceModel):
    phi: float = PHI
    constraints = {"phi": dist.constraints.interval(-1.0, 1.0)}

    def initial(self):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, t):
        return dist.Normal(self.phi * x, 1.0)

    def observation(self, x, t):
        return dist.Normal(x, NOISE)


class Simulated(Autoregression):
    """The same model, with no density after the first step."""

    def transition(self, x, t):
        return xj.Implicit(super().transition(x, t).sample)

    def observation(self, x, t):
        return xj.Implicit(super().observation(x, t).sample)


def exact(y, phi=PHI):
    """The smoothed means and sds, and the log-likelihood."""
    root = np.linalg.inv(np.eye(len(y)) - phi * np.eye(len(y), k=-1))
    prior = root @ root.T
    total = prior + NOISE**2 * np.eye(len(y))
    gain = np.linalg.solve(total, prior).T
    sd = np.sqrt(np.diag(prior - gain @ prior))
    return gain @ y, sd, stats.multivariate_normal(cov=total).logpdf(y)


def checks(y, quick):
    """For each check: its name, a function that measures its error, and the most that may be."""
    mean, sd, log_likelihood = exact(y.astype(float))
    linear, two = xj.LinearGaussian(0.0, 1.0, PHI, 1.0, 1.0, NOISE**2), np.ones(2)
    switching = xj.SwitchingLinear(
        two / 2, np.full((2, 2), 0.5), 0.0, 1.0, PHI * two, two, two, NOISE**2 * two
    )
    grid = np.linspace(-0.999, 0.999, 400)
    heights = np.array([exact(y.astype(float), phi)[2] for phi in grid])
    weights = np.exp(heights - heights.max())
    centre = np.average(grid, weights=weights)
    spread = np.average((grid - centre) ** 2, weights=weights) ** 0.5

    def of_draws(model, method):
        def error():
            states = xj.smooth(KEY, model, y, num_draws=DRAWS, method=method).mean()
            return common.error(np.reshape(states, (len(y), -1))[:, 0], mean, sd)

        return error

    def of_filter():
        found = xj.particle_filter(KEY, Autoregression(), y, num_particles=64 if quick else 10**6)
        return abs(float(found.log_likelihood) - log_likelihood)

    def of_score():
        def value(phi):
            return xj.particle_filter(
                KEY, Autoregression(phi), y, num_particles=10**5
            ).log_likelihood

        higher, lower = (exact(y.astype(float), PHI + h)[2] for h in (1e-4, -1e-4))
        return abs(float(jax.grad(value)(PHI)) - (higher - lower) / 2e-4) * spread

    def of_wider_state():  # whose products go to a library, and not into one kernel
        eye, loadings = np.eye(4), np.full((1, 4), 0.5)
        model = xj.LinearGaussian(np.zeros(4), eye, PHI * eye, eye, loadings, NOISE**2)
        return common.error(xj.kalman_smoother(model, y, parallel=True).mean.sum(1) / 2, mean, sd)

    def of_search():
        fit = xj.estimate(KEY, Autoregression(0.3), y, free=["phi"], method=xj.IF2())
        return abs(float(fit.model.phi) - grid[heights.argmax()]) / spread

    def of_chains():
        prior = {"phi": dist.Uniform(-1.0, 1.0)}
        found = xj.sample_posterior(KEY, Autoregression(), y, prior=prior, method=xj.FFBS())
        return abs(found.params["phi"].mean() - centre) / spread

    smoothers = {
        "`Kalman`": (linear, xj.Kalman()),
        "`FFBS`": (Autoregression(), xj.FFBS()),
        "`Kalman(parallel=True)`": (linear, xj.Kalman(parallel=True)),
        "`RaoBlackwell`": (switching, xj.RaoBlackwell()),
        "`Twisted`": (Autoregression(), xj.Twisted(num_particles=10_000)),
        "`Grid`": (Autoregression(), xj.Grid()),
        "`SPDK`": (Autoregression(), xj.SPDK()),
        "`HMC`": (Autoregression(), xj.HMC()),
        "`Ensemble`": (Simulated(), xj.Ensemble(num_members=2**16)),
        "`XMC`, from simulations": (Simulated(), xj.XMC()),
    }
    found = [("`particle_filter`: log-likelihood", of_filter, MAX_LIKELIHOOD_ERROR)]
    found += [(f"{name}: paths", of_draws(*pair), MAX_ERROR) for name, pair in smoothers.items()]
    found += [("`kalman_smoother(parallel=True)`: four states", of_wider_state, 0.001)]
    found += [("`particle_filter`: gradient", of_score, MAX_LIKELIHOOD_ERROR)]
    found += [("`IF2`: estimate", of_search, MAX_PARAMETER_ERROR)]
    found += [("particle MCMC: posterior mean", of_chains, MAX_PARAMETER_ERROR)]
    return found[:3] if quick else found


def oracles(quick):
    y = np.asarray(xj.simulate(jax.random.key(1), Autoregression(), 3 if quick else 40)[1][0])
    rows, misses = [], []
    for name, measure, limit in checks(y, quick):
        try:
            error, seconds = timed(measure)
        except Exception as failure:  # on a new device, one fault should not hide the others
            if quick:
                raise
            error, seconds = np.inf, 0.0
            print(f"{name} failed: {failure!r}")
        rows.append(
            {"check": name, "error": f"{error:.3f}", "limit": limit, "cold, s": f"{seconds:.1f}"}
        )
        print(*rows[-1].values(), file=sys.stderr)  # progress
        misses += [f"{name}: an error of {error:.3f}."] * (not error <= limit)
    common.print_table(rows, name="accelerator-oracles")
    return misses


def works(full_size, quick):
    """For each work: its name, what it does, and the most seconds that it may take on an H100."""
    steps = 3 if quick else 200
    count = 64 if quick else 10**6 if full_size else 10**5
    y = np.asarray(xj.simulate(jax.random.key(2), VOLATILITY, steps)[1][0])

    def run_filter():
        return xj.particle_filter(KEY, VOLATILITY, y[:100], num_particles=10 * count).mean

    yield f"a bootstrap filter of {10 * count:,} particles and 100 steps", run_filter, 0.5
    if quick:
        return

    def fit():
        return xj.fit_sampler(KEY, VOLATILITY, y=y)

    yield "a default fit, T = 200", fit, 2.0
    sampler = fit()
    yield (
        f"{count:,} draws of 200 steps",
        lambda: sampler.sample(KEY, y, num_draws=count).states,
        0.1,
    )
    level = xj.models.LocalLevel(1.0, 1.0)
    long = np.asarray(xj.simulate(jax.random.key(3), level, 10_000)[1][0])
    for parallel in (False, True):
        method = xj.Kalman(parallel=parallel)
        name = f"1,000 draws of 10,000 steps by `Kalman({parallel=})`"
        yield name, functools.partial(xj.smooth, KEY, level, long, method=method), np.inf

    def run_chains(num_chains):
        prior = {"phi": dist.Uniform(0.5, 0.999), "sigma": dist.HalfNormal(0.5)}
        sizes = {"num_chains": num_chains, "num_warmup": 100, "num_samples": 100}
        method = xj.FFBS(num_particles=512)
        with warnings.catch_warnings(action="ignore", category=xj.ReliabilityWarning):  # too short
            found = xj.sample_posterior(
                KEY, VOLATILITY, y[:100], prior=prior, method=method, **sizes
            )
        return found.params

    for num_chains in (8, 512) if full_size else (8,):
        name = f"{num_chains} particle chains of 200 steps, T = 100"
        yield name, functools.partial(run_chains, num_chains), np.inf
    if full_size:  # on a CPU it takes most of an hour
        paper = xj.XMC.paper(measure_error=False)
        name = "the paper's MDN, N = 1,000,000 and T = 100"
        yield (
            name,
            lambda: xj.fit_sampler(KEY, xj.models.Kitagawa(), num_steps=100, method=paper),
            30.0,
        )


def speed(quick):
    accelerated, rows, misses = jax.default_backend() != "cpu", [], []
    for device in dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]):
        full_size = accelerated and device.platform != "cpu"
        with jax.default_device(device):
            for name, work, limit in works(full_size, quick):
                cold, warm = (timed(work)[1] for _ in range(2))
                times = {"cold, s": f"{cold:.2f}", "warm, s": f"{warm:.3f}"}
                rows.append({"work": name, "device": device.device_kind, **times})
                print(*rows[-1].values(), file=sys.stderr)  # progress
                misses += [f"{name}: {warm:.2f} s, against {limit}."] * (full_size and warm > limit)
    common.print_table(rows, name="accelerator-speed")
    return misses


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=("oracles", "speed"))
    options = common.begin(parser)
    parts = [part for part in (oracles, speed) if options.only in (None, part.__name__)]
    return common.conclude([miss for part in parts for miss in part(options.quick)])


if __name__ == "__main__":
    sys.exit(main())
