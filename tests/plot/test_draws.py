import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xmcjax as xj
from xmcjax.core.series import Labels

SIZE = 20_000
NORMAL = np.random.default_rng(0).normal(size=(SIZE, 2)).astype(np.float32)
# Draws from N(0, 2²), with weights that make the first step N(1, 1).
WEIGHTED = xj.Paths(
    2 * NORMAL,
    log_weights=stats.norm.logpdf(2 * NORMAL[:, 0], 1) - stats.norm.logpdf(NORMAL[:, 0]),
    labels=Labels(pd.date_range("2020-01-01", periods=2)),
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_densities_before_and_after_weighting():
    ax = WEIGHTED.plot_density("2020-01-01")
    lines = {line.get_label(): line.get_data() for line in ax.lines}
    # The estimate's standard error at the peak is 0.007, and its bias 0.004.
    for label, law in {"unweighted": stats.norm(0, 2), "weighted": stats.norm(1, 1)}.items():
        np.testing.assert_allclose(lines[label][1], law.pdf(lines[label][0]), atol=0.03)
    assert ax.get_xlabel() == "x at 2020-01-01"


def test_distant_modes_stay_sharp():
    x, density = xj.Paths(NORMAL + 30 * np.sign(NORMAL[:, 1:])).plot_density(0).lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(abs(x), 30) / 2, atol=0.03)


def test_contours_hold_their_share_of_the_weight():
    ax = WEIGHTED.plot_joint(0, -1, levels=(0.5, 0.9))
    scatter, *contours = ax.collections
    assert abs(scatter.get_offsets()[:, 0].mean() - 1) < 4 / np.sqrt(2000)
    for level, contour in zip((0.5, 0.9), contours, strict=True):
        radii = np.hypot(*((contour.get_paths()[0].vertices - [1, 0]) / [1, 2]).T)
        assert np.median(radii) == pytest.approx(stats.rayleigh.ppf(level), rel=0.05)


def test_whole_numbers_get_their_mass():
    paths = xj.Paths(np.array([[0, 1], [0, 1], [0, 2], [3, 2]]))
    assert [bar.get_height() for bar in paths.plot_density(0).patches] == [0.75, 0.25]
    sizes = paths.plot_joint(0, 1).collections[0].get_sizes()
    np.testing.assert_allclose(sizes / sizes.sum(), [0.5, 0.25, 0.25])


def test_the_heaviest_draws_come_first():
    line = WEIGHTED.plot_weights().lines[0]
    held = line.get_ydata()
    np.testing.assert_allclose(held[[0, -1]], [WEIGHTED.weights.max(), 1], rtol=1e-4)
    assert f"ESS {float(WEIGHTED.ess):,.0f}" in line.get_label()


def test_mistakes_are_named():
    for step in (2, "2019-12-31"):
        with pytest.raises(ValueError, match="from 0 to 1, or a label from '2020-01-01'"):
            WEIGHTED.plot_density(step)
    with pytest.raises(ValueError, match="element"):
        WEIGHTED.plot_joint(0, 1, element=(0, 1))
    with pytest.raises(ValueError, match=r"xj\.reweight"):
        xj.Paths(NORMAL).plot_weights()


def test_times_are_shown_in_their_own_zone():
    hours = pd.date_range("2020-01-01 09:00", periods=2, freq="h", tz="Asia/Tokyo")
    ax = WEIGHTED.replace(labels=Labels(hours)).plot()
    ax.figure.canvas.draw()
    assert "09:30" in [label.get_text() for label in ax.get_xticklabels()]
