"""Towns with a level each, whose likelihood and posterior follow from dense normal laws."""

import numpy as np
import numpyro.distributions as dist
import scipy.linalg
import scipy.optimize
from numpyro.distributions import constraints
from scipy import stats

import xmcjax as xj

RHO = 0.5
SHARED_PRIOR = {
    "mu": dist.Normal(0.0, 3.0),
    "tau": dist.HalfNormal(1.0),
    "noise": dist.LogNormal(0.0, 0.5),
}
PRIOR = {"level": xj.PerUnit(lambda p: dist.Normal(p["mu"], p["tau"]))} | SHARED_PRIOR


class Town(xj.LinearModel):
    level: float
    noise: float

    constraints = {"noise": constraints.positive}

    def linear_form(self):
        return xj.LinearGaussian(
            0.0, 0.25 / (1 - RHO**2), RHO, 0.25, 1.0, self.noise**2, observation_offset=self.level
        )


def covariance(length, noise):
    lags = scipy.linalg.toeplitz(np.arange(length))
    return 0.25 / (1 - RHO**2) * RHO**lags + noise**2 * np.eye(length)


def simulate(lengths, levels, noises, seed=0):
    rng, given = np.random.default_rng(seed), np.broadcast_arrays(lengths, levels, noises)
    return [
        rng.multivariate_normal(np.full(n, float(level)), covariance(n, noise))
        for n, level, noise in zip(*given, strict=True)
    ]


def log_likelihood(series, levels, noises):
    given = zip(series, *np.broadcast_arrays(levels, noises), strict=True)
    return sum(
        stats.multivariate_normal.logpdf(y - level, cov=covariance(len(y), noise))
        for y, level, noise in given
    )


def maximum(height, start):
    """The top, its height, and the inverse of the dense information there."""
    top = scipy.optimize.minimize(lambda u: -height(u), start, method="BFGS", tol=1e-6).x
    steps = 1e-3 * np.eye(len(top))
    bends = [
        [sum(s * t * height(top + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    return top, height(top), np.linalg.inv(-np.array(bends) / 4e-6)


def posterior(series):
    """By quadrature: the mean and sd of each level, then of mu, log tau and noise."""
    mu, log_tau, noise = np.meshgrid(
        np.linspace(-3, 5, 161), np.linspace(-9, 2, 111), np.linspace(0.2, 2, 61), indexing="ij"
    )
    tau, moments = np.exp(log_tau), []
    heights = stats.norm.logpdf(mu, 0, 3) + stats.halfnorm.logpdf(tau) + log_tau
    heights += stats.lognorm.logpdf(noise, 0.5)
    for y in series:
        inverses = np.array([np.linalg.inv(covariance(len(y), s)) for s in noise[0, 0]])
        weight, pull = inverses.sum(axis=(1, 2)), (inverses @ y).sum(axis=1)
        precision, slope = weight + tau**-2, pull - weight * mu
        heights += (np.linalg.slogdet(inverses)[1] - inverses @ y @ y - weight * mu**2) / 2
        heights += mu * pull + slope**2 / precision / 2 - np.log(tau**2 * precision) / 2
        moments.append((mu + slope / precision, 1 / precision))
    shares = np.exp(heights - heights.max())
    moments += [(mu, 0), (log_tau, 0), (noise, 0)]
    means = np.array([np.average(mean, weights=shares) for mean, _ in moments])
    squares = np.array([np.average(mean**2 + var, weights=shares) for mean, var in moments])
    return means, np.sqrt(squares - means**2)
