"""Localisation in linear memory, against Kalman's recursions on a ring in shuffled order."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import sparse, stats

import xmcjax as xj
from xmcjax.methods.ensemble import serial
from xmcjax.methods.ensemble.inflation import Inflation
from xmcjax.methods.ensemble.tapers import Widths

KEY, SIZE, STEPS, MEMBERS, DRAWS = jax.random.key(0), 360, 8, 40, 200


class Ring(xj.StateSpaceModel):
    """Each element follows its two neighbours, and every other one is seen."""

    left: jax.Array
    right: jax.Array
    seen: jax.Array

    def initial(self):
        return dist.Normal(jnp.zeros(len(self.left)), 1.0)

    def transition(self, x, t):
        return dist.Normal(0.3 * x + 0.5 * x[self.left] + 0.15 * x[self.right], 0.3)

    def observation(self, x, t):
        return dist.Normal(x[self.seen], 0.5)


def ring(size):
    """The model, and the element at each site."""
    at = np.random.default_rng(0).permutation(size)
    site = np.argsort(at)
    return Ring(at[site - 1], at[(site + 1) % size], at[::2]), at


def matrices(model):
    eye = np.eye(len(model.left))
    return 0.3 * eye + 0.5 * eye[model.left] + 0.15 * eye[model.right], eye[model.seen]


def exact(model, y):
    """The filter's means and variances, and then the smoother's."""
    (move, see), steps = matrices(model), []
    mean, cov = np.zeros(len(move)), np.eye(len(move))
    for row in y:
        read = see[~np.isnan(row)]
        gain = np.linalg.solve(read @ cov @ read.T + 0.25 * np.eye(len(read)), read @ cov).T
        mean, cov = mean + gain @ (row[~np.isnan(row)] - read @ mean), cov - gain @ read @ cov
        steps.append((mean, cov))
        mean, cov = move @ mean, move @ cov @ move.T + 0.09 * np.eye(len(move))
    smoothed = [steps[-1]]
    for mean, cov in steps[-2::-1]:
        ahead, (later, later_cov) = move @ cov @ move.T + 0.09 * np.eye(len(move)), smoothed[0]
        gain = np.linalg.solve(ahead, move @ cov).T
        mean, cov = mean + gain @ (later - move @ mean), cov + gain @ (later_cov - ahead) @ gain.T
        smoothed.insert(0, (mean, cov))
    return [
        (np.array([m for m, _ in laws]), np.array([c.diagonal() for _, c in laws]))
        for laws in (steps, smoothed)
    ]


def distance(mean, variance, law):
    """The error and the spread."""
    error = np.sqrt(np.mean((np.asarray(mean) - law[0]) ** 2 / law[1]))
    return error, np.sqrt(np.mean(np.log(np.asarray(variance) / law[1]) ** 2)) / 2


def test_tapers_follow_the_ring_and_not_the_order_of_the_elements():
    model, at = ring(60)
    widths = Widths(*map(sparse.csr_array, matrices(model)))
    width = widths.covering(8)
    assert widths.covered(width - 1) < 8 <= widths.covered(width)
    around = widths.tapers(width).toarray()[at, 0]  # of the column at site 0
    assert around[0] == pytest.approx(1)
    assert np.all(np.diff(around[:12]) < 0)
    np.testing.assert_allclose(around[1:], around[:0:-1], atol=1e-5)
    assert not around[20:40].any()
    assert set(widths.neighbours(5)[at[0]]) == set(at[[-2, -1, 0, 1, 2]])


def test_parts_that_never_interact_are_never_joined():
    blocks = sparse.block_diag([np.ones((3, 3))] * 4)
    widths = Widths(blocks, sparse.eye_array(12))
    widest = widths.tapers(widths.covering(12)).toarray()
    np.testing.assert_allclose(widest, blocks.toarray(), atol=0.01)
    assert widths.neighbours(5)[0, 3:].tolist() == [-1, -1]


def test_the_rounds_hold_each_taper_once():
    widths = Widths(*map(sparse.csr_array, matrices(ring(60)[0])))
    tapers = widths.tapers(width := widths.covering(6)).toarray()
    rounds, found = widths.rounds(width), np.zeros((90, 30))
    for columns, values in zip(*map(np.asarray, (rounds.columns, rounds.tapers)), strict=True):
        found[np.arange(90), columns] += values
    np.testing.assert_allclose(found[:60], np.where(tapers > 0.02, tapers, 0), atol=1e-6)
    np.testing.assert_allclose(found[60:].diagonal(), 1)
    assert rounds.count < 15  # of the 30 columns


def test_without_tapers_the_serial_update_is_kalmans():
    random = np.random.default_rng(0)
    x, see, noise = random.normal(size=(5, 12)), random.normal(size=(4, 5)), np.arange(1.0, 5)
    y, used = np.array([1.0, np.nan, -2.0, 0.5]), [0, 2, 3]
    rounds = serial.Rounds(np.repeat(np.arange(4)[:, None], 9, axis=1), np.ones((4, 9)), 4)
    updated, log_fit = jax.jit(serial.update)(x, see @ x, noise, y, rounds)
    mean, cov, see = x.mean(axis=1), np.cov(x), see[used]
    total = see @ cov @ see.T + np.diag(noise[used])
    gain = cov @ see.T @ np.linalg.inv(total)
    np.testing.assert_allclose(
        updated.mean(axis=1), mean + gain @ (y[used] - see @ mean), atol=1e-5
    )
    np.testing.assert_allclose(np.cov(updated), cov - gain @ see @ cov, atol=1e-5)
    assert log_fit == pytest.approx(stats.multivariate_normal(see @ mean, total).logpdf(y[used]))


def test_a_chosen_inflation_never_passes_the_spread_of_the_forecast():
    forecast = np.random.default_rng(0).normal(size=(3, 20))
    x = forecast * np.array([[1.0], [0.95], [0.5]])
    inflated = x + jax.jit(Inflation.shifts)(Inflation(1.1, False), forecast, x)
    np.testing.assert_allclose(inflated.std(axis=1) / forecast.std(axis=1), [1, 1, 0.55], rtol=1e-5)


def test_a_forecast_is_widened_only_near_a_surprise():
    x, y = np.random.default_rng(0).normal(size=(3, 20)), np.array([0.0, 30.0, np.nan])
    widen = jax.jit(Inflation.widen)
    wide, _, extra = widen(Inflation(1.0, True), x, x, np.ones(3), y, np.eye(3))
    np.testing.assert_allclose(wide.std(axis=1) / x.std(axis=1), [1, 1.5, 1], rtol=1e-5)
    assert (extra > 0).tolist() == [False, True, False]
    same, _, extra = widen(Inflation(1.0, False), x, x, np.ones(3), y, np.eye(3))
    np.testing.assert_allclose(same, x, rtol=1e-6)
    assert not extra.any()


@functools.cache
def case():
    model = ring(SIZE)[0]
    y = np.array(xj.simulate(KEY, model, STEPS)[1][0], float)
    y[2, :50] = y[4] = np.nan
    return model, y, *exact(model, y)


@functools.cache
def tuned():
    return xj.Ensemble(num_members=MEMBERS, localisation=True).tune(KEY, *case()[:2])


# A mean of independent members errs by 1/√members, and a few estimated slopes add as much each.
MAX_ERROR, MAX_SPREAD = 2.5 / MEMBERS**0.5, 2 / (2 * MEMBERS) ** 0.5


@pytest.mark.slow
def test_the_filter_of_a_large_state_is_near_kalmans():
    model, y, filtered, _ = case()
    result = xj.ensemble_filter(KEY, model, y, num_members=MEMBERS, localisation=True)
    assert 1 < result.options["localisation"] < MEMBERS
    error, spread = distance(result.mean, result.variance, filtered)
    assert error < MAX_ERROR and spread < MAX_SPREAD
    assert max(leaf.size for leaf in jax.tree.leaves(result)) <= STEPS * SIZE * MEMBERS
    np.testing.assert_allclose(np.einsum("tii->ti", result.cov), result.variance, rtol=1e-4)
    assert result.to_frame().shape == (STEPS, 2 * SIZE)
    with pytest.raises(MemoryError, match=r"Use \.variance"):
        _ = result.replace(_members=None).cov


@pytest.mark.slow
def test_its_smoother_is_near_kalmans_and_holds_no_square_matrix():
    model, y, filtered, smoothed = case()
    method = tuned()
    draw = jax.jit(lambda y: xj.smooth(KEY, model, y, method=method, num_draws=DRAWS).states)
    states = np.asarray(draw(y))
    error, spread = distance(states.mean(axis=0), states.var(axis=0), smoothed)
    assert error < min(MAX_ERROR, distance(*filtered, smoothed)[0])
    assert spread < MAX_SPREAD
    program = draw.lower(y).as_text()
    assert f"{SIZE}x{MEMBERS}x" in program
    assert not any(f"{a}x{b}x" in program for a in (SIZE, SIZE // 2) for b in (SIZE, SIZE // 2))
    with pytest.raises(ValueError, match="tuned for 360 elements"):
        xj.smooth(KEY, ring(10)[0], y[:, :5], method=method)


@pytest.mark.slow
def test_its_filter_goes_on_from_a_file(tmp_path):
    model, y, filtered, _ = case()
    xj.save(tmp_path / "filter.xmc", xj.filter(KEY, model, y[:5], method=tuned()))
    result = xj.filter(KEY, model, y, resume=xj.load(tmp_path / "filter.xmc"))
    assert result.resumed_at == 5 and result.cov is None
    assert distance(result.mean, filtered[1], filtered)[0] < MAX_ERROR
