"""Paths and estimates by blocks, against the Kalman smoother and its maximum."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import xmcjax as xj
from benchmarks.workloads.case import hide
from tests.units.local_models import errors, one_each, units

KEY = jax.random.key(0)
pytestmark = pytest.mark.slow


def errors_of(paths, model, y):
    states = np.asarray(paths.states)
    return errors(states.mean(axis=0), states.std(axis=0), xj.kalman_smoother(model.exact(), y))


@pytest.mark.parametrize("backward", ["mcmc", "ancestry"])
def test_each_block_goes_back_by_itself(backward):
    model = units(12, phi=0.95)
    y = model.series(10)
    y[4, :6] = y[5, 3:] = np.nan
    uneven = [([0, 5], [0, 5]), *((u, u) for u in range(12) if u % 5 or u == 10)]
    method = xj.FFBS(num_particles=20_000, backward=backward, blocks=uneven, mcmc_steps=2)
    paths = xj.smooth(KEY, model, y, method=method, num_draws=4000)
    assert max(errors_of(paths, model, y)) < (0.04 if backward == "mcmc" else 0.07)
    # Across time the draws are joint, and across independent blocks they are independent.
    exact = xj.smooth(KEY, model.exact(), y, num_draws=4000).states
    own, true = (np.corrcoef(x[:, 3:6].reshape(4000, -1).T) for x in (paths.states, exact))
    assert np.abs(true - np.eye(36)).max() > 0.3 and np.sqrt(np.mean((own - true) ** 2)) < 0.04


class Squares(xj.StateSpaceModel):
    """Independent states, of which y tells the sign only faintly."""

    def initial(self):
        return dist.Normal(jnp.full(8, 0.3), 1.0)

    def transition(self, x, t):
        return dist.Normal(0.9 * x + 0.05, 0.5)

    def observation(self, x, t):
        return dist.Normal(x**2, 0.2)


class Square(Squares):
    def initial(self):
        return dist.Normal(0.3, 1.0)


def test_the_default_splits_states_with_two_modes_that_can_only_be_simulated():
    y = np.asarray(xj.simulate(KEY, Squares(), 15)[1][0])
    paths = xj.smooth(KEY, hide(Squares()), y, num_draws=2000)
    grid = xj.Grid(num_points=600, bounds=(-6, 6))
    each = [grid.smoother(Square(), column) for column in y.T]
    mean, variance = (
        np.hstack([np.reshape(getattr(one, part), (15, 1)) for one in each])
        for part in ("mean", "cov")
    )
    assert "8 blocks, which are independent" in paths.note
    assert np.sqrt(np.mean((paths.mean() - mean) ** 2 / variance)) < 0.06


class Counted(xj.StateSpaceModel):
    """Thirty animals a patch at first. Each may move on to the next patch."""

    def initial(self):
        return xj.Implicit(lambda key: jnp.full(10, 30))

    def transition(self, x, t):
        def move(key):
            leaving = xj.random.binomial(key, x, 0.3, dtype=int)
            return x - leaving + jnp.roll(leaving, 1)

        return xj.Implicit(move)

    def observation(self, x, t):
        return dist.Normal(x, 1.5)


def test_the_draws_stay_whole_and_say_which_total_they_break():
    y = np.asarray(xj.simulate(KEY, Counted(), 6)[1][0])
    with pytest.warns(xj.ReliabilityWarning, match="They interact"):
        paths = xj.smooth(KEY, Counted(), y, method=xj.FFBS())
    assert paths.states.dtype == jnp.int32 and paths.states.min() >= 0 and paths.approximate
    assert (paths.states.sum(axis=2) != 300).any()
    assert "the total of x0, x1, x2, ..., x9 is not conserved" in paths.note


class Chain(xj.StateSpaceModel):
    """Units that are on or off, and tend to copy their neighbour."""

    def initial(self):
        return dist.Bernoulli(jnp.full(10, 0.5))

    def transition(self, x, t):
        return dist.Bernoulli(0.1 + 0.3 * x + 0.5 * jnp.roll(x, 1))

    def observation(self, x, t):
        return dist.Normal(x, 0.45)

    def exact(self, y):
        """By the forward and backward recursions over all 1,024 states."""
        x = (np.arange(1024)[:, None] >> np.arange(10)[None]) & 1
        on = 0.1 + 0.3 * x + 0.5 * np.roll(x, 1, axis=1)
        moves = np.exp(np.log(on) @ x.T + np.log1p(-on) @ (1 - x).T)
        seen = np.exp(-((y[:, None] - x[None]) ** 2).sum(axis=2) / (2 * 0.45**2))
        before, after = [seen[0]], [np.ones(1024)]
        for t in range(1, len(y)):
            before.append(before[-1] @ moves * seen[t] / before[-1].sum())
            after.insert(0, moves @ (after[0] * seen[-t]) / after[0].sum())
        masses = np.array(before) * np.array(after)
        return masses @ x / masses.sum(axis=1, keepdims=True)


def test_the_stated_error_has_the_bias_of_blocks_and_the_default_lowers_it():
    y = np.asarray(xj.simulate(KEY, Chain(), 25)[1][0], float)
    exact = Chain().exact(y)

    def error(paths):
        return np.sqrt(np.mean((paths.mean() - exact) ** 2 / (exact * (1 - exact) + 1e-3)))

    given = xj.smooth(KEY, Chain(), y, method=xj.XMC(blocks=one_each(10)), num_draws=4000)
    chosen = xj.smooth(KEY, Chain(), y, num_draws=4000)
    assert error(given) > 0.12 and 0.5 < given.error / error(given) < 2
    assert error(chosen) < 0.08 and 0.5 < chosen.error / error(chosen) < 2


@pytest.mark.parametrize(("link", "free"), [(0.0, ["level"]), (0.15, ["level", "phi"])])
def test_iterated_block_filtering_finds_the_maximum(link, free):
    true = units(8, phi=0.5, link=link)
    y, start = true.series(40 if link else 25), true.replace(level=1.4 * true.level, phi=0.5 - link)
    exact = xj.estimate(KEY, start.exact(), y, free=free)
    fit = xj.estimate(KEY, start, y, free=free, method=xj.IF2())
    assert fit.converged and fit.approximate == bool(link)
    assert xj.Kalman().log_likelihood(KEY, fit.model.exact(), y) > exact.log_likelihood - 1.5
    ratios = np.hstack([fit.standard_errors[name] / exact.standard_errors[name] for name in free])
    # A shared parameter brings the noise of all blocks into one quadratic.
    assert np.sqrt(np.mean(np.log(ratios) ** 2)) < (0.3 if link else 0.15)
