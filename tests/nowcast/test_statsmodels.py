"""The New York Fed's panel, against statsmodels' `DynamicFactorMQ` at equal parameters."""

import jax
import pytest
from threadpoolctl import threadpool_limits

import xmcjax as xj
from benchmarks import nowcast_models

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def case(data_dir):
    y, quarterly, blocks = nowcast_models.new_york_fed(data_dir)
    with threadpool_limits(1):  # on such small matrices, more threads only wait for each other
        yield y, {"quarterly": quarterly, "blocks": blocks, "lags": 2}


def test_likelihood_nowcast_and_news(case):
    y, options = case
    differences = nowcast_models.differences_from_peer(y, options, "GDPC1", "2017-03")
    assert max(differences.values()) < 1e-7, differences


def test_em_reaches_the_likelihood_of_its_estimates(case):
    y, options = case[0], {"quarterly": case[1]["quarterly"]}
    peer = nowcast_models.peer_model(y, **options)
    theirs = nowcast_models.in_own_units(peer.fit(em_initialization=False).llf, y)
    fit = xj.estimate(jax.random.key(0), xj.models.DynamicFactor.from_data(y, **options), y)
    assert fit.converged and fit.log_likelihood > theirs
