"""Small models with known answers, for the tests of several packages."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np

import xmcjax as xj


class Regimes(xj.StateSpaceModel):
    """A chain on 0, 1 and 2, observed with noise."""

    moves: jax.Array
    noise_sd: float

    def initial(self):
        return distrax.Categorical(probs=jnp.ones(3) / 3)

    def transition(self, x, t):
        return distrax.Categorical(probs=jnp.asarray(self.moves)[x])

    def observation(self, x, t):
        return distrax.Normal(1.0 * x, self.noise_sd)


class Walk(xj.StateSpaceModel):
    """x[t + 1] = slopes[t] x[t] + noise, observed with noise; every variance is scale²."""

    slopes: jax.Array = (1.0, 1.0)
    scale: float = 1.0
    offset: float = 0.0
    initial_sd: float = 1.0
    state_sd: float = 1.0

    def initial(self):
        return distrax.Normal(0.0, self.scale * self.initial_sd)

    def transition(self, x, t):
        return distrax.Normal(self.slopes[t] * x, self.scale * self.state_sd)

    def observation(self, x, t):
        return distrax.Normal(x + self.offset, self.scale)


Y = np.array([1.0, 2.0, 3.0])
MEAN, VARIANCE = np.array([12, 23, 31]) / 13, np.array([5, 6, 8]) / 13
LOG_LIKELIHOOD = -5.2315979707
# name: (model, y, smoothed means, log-likelihood)
CASES = {
    "plain": (Walk(), Y, MEAN, LOG_LIKELIHOOD),
    "gap": (Walk(), [1, np.nan, 3], np.array([6, 11, 16]) / 7, -3.9536892838),
    "nothing observed": (Walk(), [np.nan] * 3, np.zeros(3), 0.0),
    "offset": (Walk(offset=100), Y + 100, MEAN, LOG_LIKELIHOOD),
    "time-varying": (Walk([2, -0.5]), Y, np.array([37 / 70, 38 / 35, 43 / 35]), -7.9950588972),
    "tiny unit": (Walk(scale=1e-6), Y * 1e-6, MEAN * 1e-6, 36.2149337),
}


def condition(state_loadings, observation_loadings, y):
    """The mean and covariance of x = A e given y = B e, for standard normal e."""
    seen = ~np.isnan(y)
    a, b = np.asarray(state_loadings, float), np.asarray(observation_loadings, float)[seen]
    gain = a @ np.linalg.pinv(b)
    rest = a - gain @ b
    return gain @ np.asarray(y)[seen], rest @ rest.T


def assert_mean(draws, exact, num_paths=np.inf, terms=4):
    """Within five standard errors, from the draws and from `terms` coefficients on N paths."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=0) * np.sqrt(1 / len(draws) + terms / num_paths)
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - exact), 5 * error + 1e-30)


def without_densities(model):
    """The same Markov model, known only through its simulators."""
    from xmcjax.core.laws import draw

    def hide(law):
        return xj.Implicit(lambda key: draw(key, law))

    class Hidden(xj.StateSpaceModel):
        def initial(self):
            return hide(jax.tree.map(jnp.asarray, model).initial())

        def transition(self, x, t):
            return hide(jax.tree.map(jnp.asarray, model).transition(x, t))

        def observation(self, x, t):
            return hide(jax.tree.map(jnp.asarray, model).observation(x, t))

    return Hidden()
