"""Iterated filtering's standard errors against exact ones, over many short series."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
import scipy.optimize
import scipy.stats

import xmcjax as xj
from benchmarks import common

STEPS, SERIES = 40, 20
MAX_MEDIAN_ERROR = 0.1


class Decay(xj.StateSpaceModel):
    """An AR(1) from 8, with unit noise on its observations."""

    phi: float
    sigma: float
    start: float = 8.0

    constraints = {"phi": dist.constraints.interval(-1, 1), "sigma": dist.constraints.nonnegative}

    def initial(self):
        return xj.Implicit(lambda key: self.start + self.sigma * xj.random.normal(key))

    def transition(self, x, t):
        return xj.Implicit(lambda key: self.phi * x + self.sigma * xj.random.normal(key))

    def observation(self, x, t):
        return dist.Normal(x, 1.0)


SETTINGS = {
    "σ = 1": (Decay(0.8, 1.0), ["phi", "sigma"]),
    "σ = 0.3, often on its bound": (Decay(0.8, 0.3), ["phi", "sigma"]),
    "no process noise": (Decay(0.8, 0.0), ["phi", "start"]),
}


def law_of(model, length):
    """The exact law of y."""
    powers = model.phi ** np.arange(length)
    root = model.sigma * np.tril(scipy.linalg.toeplitz(powers))
    return scipy.stats.multivariate_normal(model.start * powers, root @ root.T + np.eye(length))


def exact(model, y, free):
    """The estimates, their standard errors, and the log-likelihood's gain over σ = 0."""

    def loss(values, **fixed):
        return -law_of(
            model.replace(**dict(zip(free, values, strict=True)) | fixed), len(y)
        ).logpdf(y)

    start = [getattr(model, name) for name in free]
    best = scipy.optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-7)
    steps = 1e-3 * np.eye(len(free))
    bends = [
        [sum(i * j * loss(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diagonal(np.linalg.inv(np.array(bends) / 4e-6)))
    gain = scipy.optimize.minimize(lambda v: loss(v, sigma=0.0), best.x).fun - best.fun
    return np.abs(best.x), errors, gain


def compare(model, free, seed, method, length):
    """The estimates' errors in standard errors, their ratios to the exact ones, and who is on 0."""
    y = law_of(model, length).rvs(random_state=seed)
    estimates, errors, gain = exact(model, y, free)
    start = model.replace(phi=0.5, **{free[1]: 0.7 * getattr(model, free[1])})
    with warnings.catch_warnings():  # of the bound, which the table counts
        warnings.simplefilter("ignore", xj.ReliabilityWarning)
        fit = xj.estimate(jax.random.key(seed), start, y, free=free, method=method)
    found, ours = fit.to_frame().to_numpy().T
    return (found - estimates) / errors, ours / errors, "sigma" in free and gain < 1e-4


def errors(quick):
    method = xj.IF2(num_particles=50, num_starts=1) if quick else xj.IF2()
    count, length = (2, 6) if quick else (SERIES, STEPS)
    rows, misses = [], []
    for name, (model, free) in list(SETTINGS.items())[: 1 if quick else None]:
        runs = [compare(model, free, seed, method, length) for seed in range(count)]
        gaps, ratios, bound = map(np.array, zip(*runs, strict=True))
        said = np.isnan(ratios).any(axis=1)
        # On its bound σ has no standard error, but φ has.
        ratios[bound, 1] = np.nan
        off = np.abs(np.log(ratios[np.isfinite(ratios)]))
        low, middle, high = np.nanquantile(ratios, [0.05, 0.5, 0.95])
        counts = bound.sum(), said.sum(), (bound & said).sum()
        rows.append(
            {
                "model": name,
                "ratio, median": f"{middle:.2f}",
                "5% to 95%": f"{low:.2f} to {high:.2f}",
                "within 30%": f"{np.mean(off < np.log(1.3)):.0%}",
                "estimates' error": f"{np.sqrt(np.mean(gaps[np.isfinite(ratios)] ** 2)):.2f}",
                "on the bound: exact, IF2, both": ", ".join(map(str, counts)),
            }
        )
        misses += [f"The standard errors are off for {name}"] * (
            not np.median(off) < MAX_MEDIAN_ERROR
        )
    common.print_table(rows, name="iterated-errors")
    return misses
