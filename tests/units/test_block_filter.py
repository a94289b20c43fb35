"""Filters that resample blocks apart, against the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from tests.units.local_models import Units, errors, one_each, units
from xmcjax.core.laws import observed_log_density
from xmcjax.core.laws.densities import log_density_terms, term_groups
from xmcjax.methods.particle.locality import find_locality

KEY = jax.random.key(0)
slow = pytest.mark.slow


def sd_of(result):
    return np.sqrt(np.diagonal(result.cov, axis1=1, axis2=2))


@pytest.mark.parametrize("form", ["simulated", pytest.param("matrix", marks=slow)])
def test_independent_units_are_found_and_filtered_exactly(form):
    model = units(12, form=form)
    y = model.series(20)
    y[3, :5] = y[7] = np.nan
    found = xj.particle_filter(KEY, model, y, num_particles=2000, num_runs=8)
    exact = xj.kalman_filter(model.exact(), y)
    assert sorted(found.blocks) == list(one_each(12)) and not found.approximate
    assert abs(found.log_likelihood - exact.log_likelihood) < 4 * found.log_likelihood_se < 2
    assert max(errors(found.mean, sd_of(found), exact)) < 0.03


@slow
def test_blocks_that_interact_are_used_only_against_a_collapse_and_say_so():
    few, many = units(2, link=0.25), units(16, link=0.25)
    assert xj.particle_filter(KEY, few, few.series(20)).blocks is None
    y = many.series(20)
    with pytest.warns(xj.ReliabilityWarning, match="They interact, so the results have a bias"):
        found = xj.particle_filter(KEY, many, y)
    exact = xj.kalman_filter(many.exact(), y)
    assert found.approximate and errors(found.mean, sd_of(found), exact)[0] < 0.15
    again = jax.jit(lambda model: xj.particle_filter(KEY, model, y, blocks=found.blocks))(many)
    assert again.approximate and errors(again.mean, sd_of(again), exact)[0] < 0.15
    with pytest.warns(xj.ReliabilityWarning, match="collapsed"):
        assert xj.particle_filter(KEY, many, y, blocks=False).blocks is None


class Shocked(Units):
    """No unit reads another, but the first four share a shock."""

    def transition(self, x, t):
        def move(key):
            z = jax.random.normal(key, (len(x) + 1,))
            return self.phi * x + 0.8 * z[1:] + 0.5 * z[0] * (jnp.arange(len(x)) < 4)

        return xj.Implicit(move)


class Wards(xj.StateSpaceModel):
    """Each has two columns, and a hidden part that only its own other part reads."""

    def initial(self):
        return {"hidden": dist.Normal(jnp.zeros(6), 1.0), "seen": dist.Normal(jnp.zeros(6), 1.0)}

    def transition(self, x, t):
        seen = 0.5 * x["hidden"] + 0.3 * jnp.roll(x["seen"], 1)
        return {"hidden": dist.Normal(0.9 * x["hidden"], 1.0), "seen": dist.Normal(seen, 1.0)}

    def observation(self, x, t):
        return dist.Normal(jnp.tile(x["seen"], 2), 1.0)


def locality_of(model, size):
    return find_locality(
        KEY, model, np.random.default_rng(0).normal(size=(8, size, 16)).astype("f4")
    )


def test_units_that_share_noise_stay_together():
    groups = locality_of(Shocked(np.zeros(6)), 6).independent.groups
    assert sorted(groups) == [((0, 1, 2, 3), (0, 1, 2, 3)), ((4,), (4,)), ((5,), (5,))]


def test_blocks_are_whole_units_and_neighbours_and_their_edges_move():
    locality = locality_of(Wards(), 12)
    assert locality.sizes == [1, 2, 3]
    (finest,), moving = locality.partitions(1), locality.partitions(3, 9)
    assert sorted(finest.groups) == [((u, u + 6), (u, u + 6)) for u in range(6)]
    wards = np.array([blocks.elements.labels[:6] for blocks in moving])
    edges = wards != np.roll(wards, 1, axis=1)
    assert (edges.sum(axis=1) == 2).all() and edges.any(axis=0).all()
    assert locality.cut([finest]) == 1 and locality.cut(moving) == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize(
    ("law", "groups"),
    [
        (dist.Poisson(np.arange(1.0, 5)), [0, 1, 2, 3]),
        (dist.MultivariateNormal(np.zeros(4), np.eye(4) + 0.5), [0, 1, 2, 3]),
        (dist.Multinomial(3, np.full((2, 2), 0.5)), [0, 0, 2, 2]),
    ],
    ids=["elements", "normal", "pairs"],
)
def test_the_terms_of_a_density_add_up_to_it(law, groups):
    value = jnp.array([1.0, 2.0, 0.0, 3.0]).reshape(law.shape())
    assert term_groups(law, value.shape) == groups
    for one in (value, value.at[0].set(np.nan))[: 1 + (value.ndim == 1)]:
        terms = log_density_terms(law, one)
        assert float(terms.sum()) == pytest.approx(float(observed_log_density(law, one)), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": 3}, "must be a list of pairs"),
        ({"blocks": [[0, 1, 2]]}, "must be a list of pairs"),
        ({"blocks": [(0, 0), (1, 1)]}, "leaves out state element 2"),
        ({"blocks": [([0, 1], 0), ([1, 2], [1, 2])]}, "state element 1 twice"),
        ({"blocks": [("x0", 0), (["x1", "z"], [1, 2])]}, "'z', which does not exist"),
        ({"blocks": [(0, 0), ([1, 2], [1, 3])]}, "column 3, which does not exist"),
        ({"blocks": one_each(3), "kind": "guided"}, "Only the bootstrap filter"),
    ],
)
def test_bad_blocks_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        xj.particle_filter(KEY, units(3), np.ones((4, 3)), **options)


def test_what_blocks_would_make_wrong_is_refused():
    model, y, method = units(3), np.ones((4, 3)), xj.FFBS(blocks=one_each(3))

    def log_likelihood(phi):
        return xj.particle_filter(KEY, model.replace(phi=phi), y, blocks=one_each(3)).log_likelihood

    with pytest.raises(TypeError, match="derivative would be biased"):
        jax.grad(log_likelihood)(0.5)
    with pytest.raises(ValueError, match="takes the state as a whole"):
        xj.sample_posterior(KEY, model, y, prior={"phi": dist.Beta(2, 2)}, method=method)
    with pytest.raises(ValueError, match="takes the state as a whole"):
        method.smoother(KEY, model, y)


@slow
def test_a_filter_in_blocks_is_saved_resumed_and_forecasts(tmp_path):
    model = units(12, form="simulated")
    y = model.series(20)
    exact = xj.kalman_filter(model.exact(), y)
    xj.save(tmp_path / "early.xmc", xj.filter(KEY, model, y[:12], method=xj.FFBS()))
    found = xj.filter(KEY, model, y, resume=xj.load(tmp_path / "early.xmc"))
    assert max(errors(found.mean, sd_of(found), exact)) < 0.04
    ahead = xj.forecast(KEY, model, y, horizon=1, num_draws=4000)
    gaps = ahead.states.mean(axis=0)[0] - model.phi * exact.mean[-1]
    assert np.abs(gaps).max() < 4 * 0.85 / 4000**0.5 + 0.01
