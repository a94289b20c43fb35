"""Posteriors with draws for each unit, against quadrature."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.units import towns
from tests.units.towns import PRIOR, Town
from xmcjax.parameters.mcmc.convergence import mean_error

KEY = jax.random.key(0)
# The towns hardly differ, so the posterior of their spread reaches far down a funnel.
SERIES = towns.simulate([8, 6, 8, 7, 8, 5], [1, 1.2, 0.8, 1, 1.4, 1], 0.7)
MODEL, PANEL = Town(xj.PerUnit(0.0), 2.0), xj.Panel([*SERIES, [np.nan]])


def check(posterior):
    params, (means, sds) = posterior.params, towns.posterior(SERIES)
    columns = [*params["level"].T[:-1], params["mu"], np.log(params["tau"]), params["noise"]]
    for draws, mean, sd in zip(columns, means, sds, strict=True):
        for moment, exact in ((draws, mean), ((draws - mean) ** 2, sd**2)):
            assert abs(moment.mean() - exact) < 4 * mean_error(posterior.by_chain(moment))
        assert mean_error(posterior.by_chain(draws)) < 0.07 * sd
    # A town without data is drawn from the population.
    z = (params["level"][:, -1] - params["mu"]) / params["tau"]
    assert abs(np.mean(z**2) - 1) < 4 * mean_error(posterior.by_chain(z**2))


@pytest.mark.slow
def test_a_funnel_is_followed_and_the_chains_go_on_from_a_file(tmp_path):
    options = {"prior": PRIOR, "num_paths": 0, "num_samples": 300}
    first = xj.sample_posterior(KEY, MODEL, PANEL, checkpoint=tmp_path / "chains", **options)
    again = xj.sample_posterior(KEY, MODEL, PANEL, checkpoint=tmp_path / "chains", **options)
    np.testing.assert_array_equal(first.params["level"], again.params["level"])
    longer = xj.sample_posterior(KEY, MODEL, PANEL, resume=first, **options)
    assert longer.params["level"].shape == (4800, 7) and "level[6]" in longer.to_frame().index
    check(longer)
    with pytest.raises(ValueError, match="had another prior"):
        wider = {
            "prior": PRIOR | {"level": xj.PerUnit(lambda p: dist.Normal(p["mu"], 2 * p["tau"]))}
        }
        xj.sample_posterior(KEY, MODEL, PANEL, resume=first, **options | wider)


@pytest.mark.slow
def test_particles_give_the_exact_posterior_and_each_unit_its_paths():
    posterior = xj.sample_posterior(
        KEY, MODEL, PANEL, prior=PRIOR, method=xj.FFBS(), num_samples=300
    )
    check(posterior)
    # Given a draw's own parameters, its path is normal around the exact smoothed mean.
    y, z = SERIES[1], []
    for i, path in zip(posterior.path_index, np.asarray(posterior.paths[1].states), strict=True):
        prior, cov = towns.covariance(6, 0), towns.covariance(6, posterior.params["noise"][i])
        gain = prior @ np.linalg.inv(cov)
        gap = path[:, 0] - gain @ (y - posterior.params["level"][i, 1])
        z.append(np.linalg.solve(np.linalg.cholesky(prior - gain @ prior), gap))
    assert abs(np.mean(np.square(z)) - 1) < 4 * np.sqrt(2 / np.size(z))
    ahead = xj.forecast(KEY, MODEL, xj.Panel({4: SERIES[4]}), horizon=9, posterior=posterior)
    level = posterior.params["level"][:, 4].mean()
    assert abs(np.mean(ahead[4].observations[:, -1]) - level) < 0.15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nosie": dist.Normal()}, "'nosie' is no field of Town, and no function"),
        ({"level": xj.PerUnit(lambda p: dist.Normal(p["m"]))}, "reads 'm', which is no hyper"),
    ],
)
def test_a_name_that_leads_nowhere_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        xj.sample_posterior(KEY, MODEL, PANEL, prior=PRIOR | change)
