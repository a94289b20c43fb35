"""Tables over the nodes of a scalar state."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import xmcjax as xj
from xmcjax.learning.coding import Coding, Element
from xmcjax.xmc.approximations.nodes import choose_nodes, draw_closer, draw_from_hats, locate
from xmcjax.xmc.approximations.tables import Tables
from xmcjax.xmc.estimators.tabulation import UnresolvedError
from xmcjax.xmc.features.gaps import Gaps
from xmcjax.xmc.planning.pilot import run_pilot
from xmcjax.xmc.planning.sampler import plan_tables
from xmcjax.xmc.training.experts import near_design

KEY, Y = jax.random.key(0), jnp.zeros((2, 1))


def rough_tables(element):
    """Two steps on eight uneven nodes, where a third of the moves have no mass."""
    rng = np.random.default_rng(0)
    nodes = np.cumsum(rng.uniform(0.2, 1, (2, 8)), axis=1) - 3
    moves = rng.uniform(size=(2, 8, 8)) * (rng.uniform(size=(2, 8, 8)) > 1 / 3)
    arrays = (a.astype(np.float32) for a in (nodes, moves, rng.uniform(size=(2, 8))))
    return Tables(near_design(Coding((element,), (), "float"), 1), np.arange(2), *arrays)


def test_a_draw_from_a_hat_is_located_where_it_was_drawn():
    nodes = jnp.asarray(choose_nodes(np.random.default_rng(0).standard_t(2, 4000), 16))
    value, place = draw_from_hats(
        nodes, jnp.arange(1, 15).repeat(3), jnp.tile(jnp.array([1e-4, 0.4, 0.99]), 14)
    )
    assert np.all(np.diff(nodes) > 0)
    for found, own in zip(locate(nodes, value), place, strict=True):
        np.testing.assert_allclose(found, own, rtol=1e-3)


def test_nodes_draw_closer_only_where_the_transition_is_steep():
    nodes = np.linspace(-8, 8, 128)
    np.testing.assert_allclose(draw_closer(nodes, np.full(127, 0.7)), nodes, atol=1e-9)
    shifts = np.where(np.abs(nodes[1:] + nodes[:-1]) < 2, 25.0, 0.0)
    shifts[5:7] = np.inf, np.nan
    closer = draw_closer(nodes, shifts)
    gaps = np.diff(closer)
    assert np.all(gaps > 0) and np.allclose(closer[[1, -2]], nodes[[1, -2]])
    assert gaps[-5] / gaps[np.searchsorted(closer, 0)] == pytest.approx(5, 0.01)


def test_common_counts_share_no_node():
    rng = np.random.default_rng(0)
    nodes = choose_nodes(rng.poisson(np.exp(2 * rng.normal(size=60_000))), 128)
    assert np.all(np.diff(np.searchsorted(nodes, np.arange(5))) >= 2)


@pytest.mark.parametrize("element", [Element(), Element(low=0.0)], ids=["real", "positive"])
def test_draws_follow_their_density(element):
    tables, size = rough_tables(element), 20_000
    steps, following = tables.steps(Y), jnp.full(size, 0.4)
    grid = np.asarray(element.decode(jnp.linspace(-16, 16, size)), float)
    density = np.exp(jax.jit(steps.log_prob)(0, jnp.asarray(grid), following))
    below = np.r_[0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2)]
    assert below[-1] == pytest.approx(1, abs=2e-3)
    x, log_density = jax.jit(steps.draw)(KEY, 0, following)
    assert stats.kstest(x, lambda value: np.interp(value, grid, below)).pvalue > 1e-3
    few = jax.jit(steps.log_prob)(0, x[:3], following[:3])
    np.testing.assert_allclose(few, log_density[:3], atol=1e-4)


def test_paths_are_the_same_on_any_number_of_cores_and_have_their_density():
    tables = rough_tables(Element())
    states, log_density = tables.draw(KEY, Y, 4097)
    whole = jax.jit(lambda key: tables.draw(key, Y, 4097))(KEY)
    np.testing.assert_allclose(states, whole[0], atol=1e-5)
    agrees = np.abs(tables.log_prob(states, Y).sum(axis=0) - log_density) < 1e-2
    assert agrees.mean() > 0.999  # rounding may take a draw across a node, where the density jumps


@pytest.mark.slow
def test_one_fit_gets_the_modes_of_many_series_right():
    model, grid = xj.models.Kitagawa(), xj.Grid(num_points=3000, bounds=(-25, 25))
    series = np.array(xj.simulate(jax.random.key(1), model, 12, 9)[1])
    series[:, 5] = np.nan
    method = xj.XMC(focus=False, measure_error=False)
    sampler, errors = xj.fit_sampler(KEY, model, y=series[0], method=method), []
    for y in series:
        exact, mean = grid.smoother(model, y), sampler.sample(KEY, y, num_draws=10_000).mean()
        errors.append(np.sqrt(np.mean((mean - exact.mean.ravel()) ** 2 / exact.cov.ravel())))
    assert sampler.report.estimator == "Tabulation"
    assert np.median(errors) < 0.06 and max(errors) < 0.25


class Drifting(xj.StateSpaceModel):
    spread: float = 1.0
    limit: float = -np.inf

    def initial(self):
        return distrax.Normal(0.0, self.spread)

    def transition(self, x, t):
        return distrax.Normal(x, 0.5)

    def observation(self, x, t):
        return xj.Implicit(lambda key: jnp.maximum(x + jax.random.laplace(key), self.limit))


@pytest.mark.slow
def test_regressions_serve_where_nodes_are_too_far_apart_or_y_has_an_atom():
    def plan(model):
        return plan_tables(
            xj.XMC(effort=0.1), run_pilot(KEY, model, 3), Gaps(np.ones((3, 1), bool))
        )

    assert plan(Drifting(limit=0.0)) is None
    near, far = plan(Drifting()), plan(Drifting(spread=100.0))
    assert isinstance(near.fit(KEY, near.problem).fitted, Tables)
    with pytest.raises(UnresolvedError):
        far.fit(KEY, far.problem)
