"""Priors, and the parameters that a fit draws from them."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import xmcjax as xj
from xmcjax.core.checks import check_model
from xmcjax.xmc.planning.pilot import run_pilot
from xmcjax.xmc.simulation.amortising import amortise
from xmcjax.xmc.simulation.simulator import Simulator

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
VOLATILITY = xj.models.StochasticVolatility(0.0, 0.9, 0.3)
LINEAR = xj.LinearGaussian(0.0, 1.0, 0.5, 1.0, 1.0, 1.0)


def simulator(model, prior):
    return amortise(KEY, Simulator(check_model(model, 12)), prior, 12)


def test_the_units_take_out_a_level_and_a_scale():
    region = simulator(VOLATILITY, {"mu": dist.Normal(0.0, 3.0)}).region
    low, high = (region.theta(np.float32([mu])) for mu in (-3, 3))
    np.testing.assert_allclose(high.state.location - low.state.location, 6, rtol=0.1)
    np.testing.assert_allclose(np.log(high.observation.scale / low.observation.scale), 3, rtol=0.1)


def test_draws_are_widened_within_their_bounds():
    phi = pd.Series(np.random.default_rng(0).beta(60, 2, 500))
    drawn = simulator(VOLATILITY, {"phi": phi, "sigma": np.full(500, 0.3)})
    ratio = np.arctanh(drawn.draws["phi"]).std() / np.arctanh(phi).std()
    assert drawn.draws["phi"].max() < 1 and 1.4 < ratio < 1.7
    assert drawn.region.inside(np.float32([0.97, 0.3])).all()


def test_a_variance_that_only_the_model_checks_stays_positive():
    for prior in (dist.LogNormal(0.0, 0.3), np.random.default_rng(0).gamma(2, 0.5, 500)):
        assert simulator(LINEAR, {"observation_cov": prior}).draws["observation_cov"].min() > 0


@pytest.mark.parametrize(
    ("model", "prior", "message"),
    [
        (VOLATILITY, {"nu": dist.Normal()}, "Choose from: mu, phi, sigma"),
        (VOLATILITY, {"sigma": dist.Normal(5.0, 0.1)}, "reaches beyond"),
        (VOLATILITY, {"mu": dist.ImproperUniform(dist.constraints.real, (), ())}, "improper"),
        (VOLATILITY, {"phi": np.linspace(0, 2, 20)}, "some of its draws are not"),
        (LINEAR, {"observation_cov": dist.Normal()}, "gives values out of range"),
    ],
)
def test_a_bad_prior_is_named(model, prior, message):
    with pytest.raises(ValueError, match=message):
        xj.fit_sampler(KEY, model, num_steps=12, prior=prior)


def test_an_input_is_found_although_the_models_own_values_hide_it():
    class Driven(xj.models.StochasticVolatility):
        beta: float = 0.0

        def observation(self, x, t):
            return dist.Normal(x + self.beta * t, 1.0)

    drawn = simulator(Driven(0.0, 0.9, 0.3), {"beta": dist.Normal()})
    assert run_pilot(KEY, drawn, 12).varies_in_time


def test_censored_data_have_no_likelihood():
    class Censored(xj.models.StochasticVolatility):
        def observation(self, x, t):
            return xj.Implicit(lambda key: jax.nn.relu(x + jax.random.normal(key)))

    with pytest.raises(xj.UnsupportedModelError, match="censored"):
        xj.fit_likelihood(KEY, Censored(0.0, 0.9, 0.3), num_steps=3)
