"""Joint-distribution tests (Geweke, 2004), on many short chains that are independent."""

import functools

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import xmcjax as xj
from xmcjax.core.model import draw_observation
from xmcjax.parameters.mcmc.convergence import mean_error

STEPS, REPLICATES = 7, 4000
PASS, FAIL = 4.5, 7.0  # standard errors; of 200 statistics, one exceeds the first in 1 run of 700


class Drifting(xj.StateSpaceModel):
    """Stochastic volatility whose laws all change with time, so that a wrong index shows."""

    mu: float = 0.0
    sigma: float = 0.8

    def initial(self):
        return distrax.Normal(self.mu + 0.5, 1.0)

    def transition(self, x, t):
        return distrax.Normal(self.mu + (0.8 - 0.4 * (t % 2)) * (x - self.mu), self.sigma)

    def observation(self, x, t):
        return distrax.Normal(0.5 * (t % 3) * x, jnp.exp(x / 4))


@functools.cache
def poor_sampler():
    """Linear regressions for a model that is not linear, fitted at the wrong parameters."""
    method = xj.XMC(estimator=xj.estimators.Linear(), num_paths=500)
    wrong = Drifting(mu=0.6, sigma=1.2)
    return xj.fit_sampler(jax.random.key(0), wrong, num_steps=STEPS, method=method)


def drifting_posterior(y):
    """The weights and points of a quadrature for mu, under a standard normal prior."""
    points, grid = np.linspace(-4, 4, 81), xj.Grid(bounds=(-9, 9), num_points=200)
    log_p = jax.vmap(lambda mu: grid.log_likelihood(None, Drifting(mu=mu), y))(points)
    return scipy.special.softmax(np.asarray(log_p, float) - points**2 / 2), points


def assert_moments(chains, weights, points):
    for power in (1, 2):
        draws = np.asarray(chains, float) ** power
        assert abs(draws.mean() - np.sum(weights * points**power)) < 4 * mean_error(draws)


def successive_conditional(model, num_sweeps=12, **options):
    """Draw the path given y and y given the path in turn, from an exact start."""

    def sweep(pair, key):
        keys = jax.random.split(key, STEPS + 1)
        x, info = xj.mcmc.path_kernel(model, pair[1], **options)(keys[0], pair[0])
        y = jax.vmap(draw_observation, (0, None, 0, 0))(keys[1:], model, x, jnp.arange(STEPS))
        return (x, y), info.acceptance

    x, y = xj.simulate(jax.random.key(1), model, STEPS, 5 * REPLICATES)
    keys = jax.random.split(jax.random.key(2), (REPLICATES, num_sweeps))
    run = jax.jit(jax.vmap(lambda pair, keys: jax.lax.scan(sweep, pair, keys)))
    drawn, acceptance = run((x[:REPLICATES], y[:REPLICATES]), keys)
    assert np.mean(drawn[0] != x[:REPLICATES]) > 0.8  # standing still would pass too
    return largest_z(drawn=drawn, exact=(x[REPLICATES:], y[REPLICATES:])), acceptance.mean()


def largest_z(*, drawn, exact):
    """The largest standardised gap in the first and second moments of two independent samples."""

    def table(parts):
        return np.hstack([np.reshape(part, (len(part), -1)) for part in parts]).astype(float)

    def moments(columns):
        columns = np.arcsinh((columns - middle) / (high - low))
        i, j = np.triu_indices(columns.shape[1])
        return np.hstack([columns, columns[:, i] * columns[:, j]])

    low, middle, high = np.quantile(table(exact), [0.25, 0.5, 0.75], axis=0)
    a, b = moments(table(drawn)), moments(table(exact))
    return np.max(np.abs(a.mean(0) - b.mean(0)) / np.sqrt(a.var(0) / len(a) + b.var(0) / len(b)))
