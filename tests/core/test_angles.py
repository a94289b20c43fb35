"""A state or an observation that is an angle, near ±π where its law wraps round."""

import math

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import xmcjax as xj

pytestmark = pytest.mark.slow
KEY, Y = jax.random.key(0), np.array([3.3, -3.1, 3.05, 3.2])


class Heading(xj.StateSpaceModel):
    start: float = 3.0

    def initial(self):
        return dist.VonMises(self.start, 20.0)

    def transition(self, x, t):
        return dist.VonMises(x, 50.0)

    def observation(self, x, t):
        return dist.VonMises(x, 20.0)


class Vehicle(xj.StateSpaceModel):
    """`Heading`, beside a distance that is no angle."""

    def initial(self):
        return {"distance": dist.Normal(0.0, 10.0), "heading": Heading().initial()}

    def transition(self, x, t):
        moved = dist.Normal(x["distance"], 1.0)
        return {"distance": moved, "heading": Heading().transition(x["heading"], t)}

    def observation(self, x, t):
        return Heading().observation(x["heading"], t)


def exact_last(y):
    """The mean and sd of the last state, on a grid of the turn from 0 to 2π."""
    grid = np.linspace(0, 2 * math.pi, 600, endpoint=False)
    masses, move = np.exp(20 * np.cos(grid - 3.0)), np.exp(50 * np.cos(grid - grid[:, None]))
    for t, value in enumerate(y):
        masses = (masses @ move if t else masses) * np.exp(20 * np.nan_to_num(np.cos(grid - value)))
        masses /= masses.sum()
    mean = masses @ grid
    return mean, math.sqrt(masses @ (grid - mean) ** 2)


def assert_direction(row, mean, sd):
    assert abs(row["mean"]) <= math.pi + 0.01
    assert abs(np.angle(np.exp(1j * (row["mean"] - mean)))) < 0.15 * sd
    assert row["sd"] == pytest.approx(sd, rel=0.1)
    if "90%" in row:
        assert row["90%"] - row["10%"] == pytest.approx(2.56 * sd, rel=0.15)


@pytest.mark.parametrize(
    "run",
    [
        lambda: xj.smooth(KEY, Heading(), Y),
        lambda: xj.smooth(KEY, Heading(), Y, method=xj.Ensemble()),
        lambda: xj.Grid().filter(Heading(), Y),
        lambda: xj.particle_filter(KEY, Heading(), Y, num_runs=2),
        lambda: xj.ensemble_filter(KEY, Heading(), Y, num_members=500, linear=True),
    ],
    ids=["default", "ensemble", "grid", "particles", "linear ensemble"],
)
def test_frames_and_plots_show_the_direction(run):
    result = run()
    assert_direction(result.to_frame().iloc[-1], *exact_last(Y))
    assert np.ptp(result.plot().get_ylim()) < 2
    plt.close("all")


def test_only_the_angle_of_a_dict_is_turned_and_forecasts_follow():
    found = xj.forecast(KEY, Vehicle(), Y, horizon=1, num_draws=4000)
    states, (mean, sd) = found.to_frame(states=True).iloc[0], exact_last([*Y, np.nan])
    assert_direction(states["heading"], mean, sd)
    assert states["distance", "sd"] == pytest.approx(104**0.5, rel=0.1)
    assert_direction(found.to_frame().iloc[0], mean, math.hypot(sd, 20**-0.5))
    assert np.ptp(found.plot().get_ylim()) < 2
    plt.close("all")


def test_any_turn_of_an_observation_serves():
    exact = np.log(special.i0(40 * np.cos(0.2)) / special.i0(20) ** 2 / (2 * math.pi))
    found = xj.particle_filter(KEY, Heading(), [3.4 + 4 * math.pi]).log_likelihood
    assert found == pytest.approx(exact, abs=0.05)


def test_scores_and_summaries_take_the_nearest_turn():
    method = xj.FFBS(num_particles=2000)

    def draw(key, count):
        return xj.smooth(key, Heading(), Y, num_draws=count, method=method)

    summary = xj.summarise(KEY, draw, num_draws=2000, chunk_size=1000)
    assert_direction(summary.to_frame().iloc[-1], *exact_last(Y))
    for reference in (None, draw(jax.random.key(1), 1000)):
        table = xj.compare(KEY, Heading(), Y, methods=[method], reference=reference).table
        assert table["error"].item() < 0.15
    table = xj.study(KEY, Heading(), num_steps=4, num_series=6, methods=[method]).table
    assert table["error"].item() < 0.15 and table["spread"].item() < 0.15
