"""The posterior of the stochastic volatility model on pound/dollar, by quadrature in NumPy.

The grids suit those returns. exp(μ/2) has a long tail where φ is near 1, so μ's is stretched.
"""

import itertools

import numpy as np
from scipy import special, stats


def posterior_means(y, fineness=1.0):
    """Of φ, σ and exp(μ/2), under the priors of Kim, Shephard and Chib (1998)."""

    def points(low, high, count):
        return np.linspace(low, high, round(count * fineness))

    stretch, share = points(-4.6, 4.6, 31), special.expit(points(3.0, 12.0, 24))
    mu, phi, sigma = 0.3 * np.sinh(stretch) - 0.9, 2 * share - 1, np.exp(points(-2.6, -1.1, 11))
    priors = (  # each with the Jacobian of its grid
        stats.norm.logpdf(mu, 0, 10**0.5) + np.log(np.cosh(stretch)),
        stats.beta.logpdf(share, 20, 1.5) + np.log(share * (1 - share)),
        stats.invgamma.logpdf(sigma**2, 2.5, scale=0.025) + np.log(sigma**2),
    )
    x = points(-4.5, 3.0, 90)
    seen = stats.norm.pdf(y[:, None], 0, np.exp(x / 2)) * (x[1] - x[0])
    logs = [_log_likelihoods(x, seen, mu, *pair) for pair in itertools.product(phi, sigma)]
    weights = special.softmax(
        np.transpose(logs).reshape(len(mu), len(phi), -1) + sum(np.ix_(*priors))
    )
    mu, phi, sigma = np.ix_(mu, phi, sigma)
    return [float(np.sum(weights * value)) for value in (phi, sigma, np.exp(mu / 2))]


def _log_likelihoods(x, seen, mu, phi, sigma):
    """For each of `mu`, by a filter on the points `x`."""
    mu = mu[:, None, None]
    moves = np.maximum(stats.norm.pdf(x, mu + phi * (x[:, None] - mu), sigma), 1e-100)
    density = np.maximum(stats.norm.pdf(x, mu, sigma / np.sqrt(1 - phi**2)), 1e-100)
    total = 0.0
    for likelihood in seen:
        masses = density * likelihood
        evidence = masses.sum(axis=2, keepdims=True)
        total, density = total + np.log(evidence.ravel()), masses / evidence @ moves
    return total
