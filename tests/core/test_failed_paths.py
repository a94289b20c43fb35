"""A few simulations that reach NaN get no weight and a warning. Many are an error."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.toys import MEAN, Walk, Y, assert_mean

pytestmark = pytest.mark.slow

KEY, DRAWS = jax.random.key(0), 4000


class Root(xj.StateSpaceModel):
    sigma: float = 0.42

    def initial(self):
        return dist.Normal(4.0, 0.5)

    def transition(self, x, t):
        return dist.Normal(x + (4 - x) / 2, self.sigma * jnp.sqrt(x))

    def observation(self, x, t):
        return dist.Normal(x, 3.0)


class Fragile(Walk):
    """Model B, of whose moves a share fails at random, which leaves the rest their law."""

    share: float = 0.001

    def transition(self, x, t):
        def move(key):
            noise, chance = jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
            return jnp.where(chance < self.share, jnp.nan, x + noise)

        return xj.Implicit(move)


def test_simulate_counts_a_few_and_refuses_many():
    with pytest.warns(xj.ReliabilityWarning, match=r"in \d+ of 100000 paths") as caught:
        states = xj.simulate(KEY, Root(), 30, 100_000)[0]
    assert f"in {np.isnan(states).any(axis=1).sum()} of" in str(caught[0].message)
    with pytest.raises(ValueError, match="NaN or infinite states"):
        xj.simulate(KEY, Root(1.5), 30, 100_000)


@pytest.mark.parametrize("threshold", [0.0, 1.0])
def test_a_particle_filter_gives_them_no_weight(threshold):
    options = {"num_particles": 20_000, "ess_threshold": threshold}
    with pytest.warns(xj.ReliabilityWarning, match=r"for \d\d of the particles, first at step 1"):
        result = xj.particle_filter(KEY, Fragile(), [1, np.nan, 3], **options)
    assert result.mean[-1, 0] == pytest.approx(16 / 7, abs=5 / float(result.ess[-1]) ** 0.5)
    with pytest.raises(ValueError, match="NaN"):
        xj.particle_filter(KEY, Fragile(share=0.2), [1, np.nan, 3], **options)


@pytest.mark.parametrize(
    "method",
    [
        xj.XMC(num_paths=20_000),
        xj.XMC(num_paths=20_000, estimator=xj.estimators.Linear(), conditioning="observations"),
        xj.Ensemble(),
        xj.Ensemble(linear=True),
    ],
)
def test_so_do_the_methods_that_only_simulate(method):
    with pytest.warns(xj.ReliabilityWarning, match="no weight"):
        paths = xj.smooth(KEY, Fragile(), Y, num_draws=DRAWS, method=method)
    assert_mean(paths.states, MEAN, 2000)


@pytest.mark.parametrize("method", [xj.FFBS(num_particles=200_000), xj.XMC(effort=0.2)])
def test_a_root_of_a_negative_state(method):
    with pytest.warns(xj.ReliabilityWarning, match="no weight"):
        paths = xj.smooth(KEY, Root(0.46), 4 + 3 * (-1) ** np.arange(30), method=method)
    assert np.isfinite(paths.states).all() and abs(paths.mean().mean() - 4) < 0.1
