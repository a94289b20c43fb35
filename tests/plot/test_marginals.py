"""The plot of each filter's and smoother's result."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from tests.toys import Walk, Y

pytestmark = pytest.mark.slow
KEY, SERIES = jax.random.key(0), pd.Series(Y, [2001, 2002, 2003], name="flow")
LEVEL = xj.models.LocalLevel(1.0, 1.0, initial_var=1.0)
FILTERS = {
    "kalman": lambda: xj.kalman_filter(LEVEL, SERIES),
    "grid": lambda: xj.Grid().filter(Walk(), SERIES),
    "particle": lambda: xj.particle_filter(KEY, Walk(), SERIES),
    "ensemble": lambda: xj.ensemble_filter(KEY, Walk(), SERIES, linear=True),
}


@pytest.mark.parametrize("name", FILTERS)
def test_the_band_is_that_of_the_exact_filter(name):
    ax = FILTERS[name]().plot(level=0.9)
    mean, sd = np.array([1 / 2, 7 / 5, 31 / 13]), np.sqrt([1 / 2, 3 / 5, 8 / 13])
    corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    assert list(corners.groups) == list(SERIES.index)
    for ends, z in ((corners.min(), -1.645), (corners.max(), 1.645)):
        np.testing.assert_allclose(ends, mean + z * sd, atol=0.08)  # five standard errors
    plt.close("all")


def test_nothing_is_drawn_while_the_state_is_diffuse():
    y = SERIES.where(SERIES.index > 2001)
    ax = xj.kalman_filter(LEVEL.replace(diffuse=True), y).plot()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [np.nan, 2, 8 / 3], rtol=1e-5)
    plt.close("all")
