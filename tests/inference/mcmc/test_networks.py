"""`xj.sample_posterior` with `xj.XMC()`, which fits networks."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.inference.mcmc.geweke import PASS, STEPS, Drifting, assert_moments, drifting_posterior
from tests.inference.mcmc.test_path import successive_conditional
from xmcjax.core.laws import draw

pytestmark = pytest.mark.slow
KEY, Y, PRIOR = jax.random.key(0), np.linspace(-1, 2, STEPS), {"mu": dist.Normal(0.0, 1.0)}


class Simulated(Drifting):
    def observation(self, x, t):
        return xj.Implicit(lambda key: draw(key, Drifting.observation(self, x, t)))


def trained_for(num_updates):
    return xj.XMC(estimator=xj.estimators.Recurrent(num_updates=num_updates, memory_size=8))


def test_a_barely_trained_network_is_corrected():
    options = {"prior": PRIOR, "method": trained_for(20)}
    posterior = xj.sample_posterior(KEY, Drifting(), Y, **options)
    longer = xj.sample_posterior(KEY, Drifting(), Y, resume=posterior, **options)
    assert not longer.approximate
    assert longer.seconds["fitting"] == posterior.seconds["fitting"]
    assert_moments(longer.by_chain(longer.params["mu"]), *drifting_posterior(Y))
    assert successive_conditional(posterior.checkpoint.fitted, block_size=2, num_tries=3)[0] < PASS


def test_a_model_with_no_density_gets_an_approximate_posterior_and_estimate():
    with pytest.raises(xj.UnsupportedModelError, match="drop exact=True"):
        xj.sample_posterior(KEY, Simulated(), Y, prior=PRIOR, exact=True)
    options = {"prior": PRIOR, "method": trained_for(400), "num_refinements": 1, "num_paths": 800}
    posterior = xj.sample_posterior(KEY, Simulated(), Y, **options)
    weights, points = drifting_posterior(Y)
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert posterior.approximate
    assert abs(posterior.params["mu"].mean() - mean) < sd / 4
    assert 0.8 < posterior.params["mu"].std() / sd < 1.25
    levels = np.asarray(posterior.paths.states).mean(axis=1)
    assert np.corrcoef(levels, posterior.params["mu"][posterior.path_index])[0, 1] > 0.3

    likelihood = posterior.checkpoint.fitted
    fit = xj.estimate(KEY, Simulated(), Y, free=["mu"], method=likelihood)
    peak = points[np.argmax(np.log(weights) + points**2 / 2)]
    assert fit.approximate
    assert abs(fit.model.mu - peak) < fit.standard_errors["mu"] / 2
    with pytest.raises(ValueError, match="one value of sigma"):
        xj.estimate(KEY, Simulated(), Y, free=["sigma"], method=likelihood)
