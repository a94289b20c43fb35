import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xmcjax as xj
from xmcjax.core.values.labels import Labels
from xmcjax.methods.switching.results import RegimeMoments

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


def test_draws_of_two_methods_share_axes_under_their_labels_and_colours():
    plain, (_, axes) = xj.Paths(NORMAL), plt.subplots(2)
    for paths, style in ((plain, {"label": "a", "color": "red"}), (WEIGHTED, {"label": "b"})):
        paths.plot_density(0, ax=axes[0], **style)
        paths.plot_joint(0, 1, levels=0.5, ax=axes[1], **style)
    shown = [[text.get_text() for text in ax.get_legend().texts] for ax in axes]
    assert shown == [["a", "b, unweighted", "b, weighted"], ["a", "50%", "b"]]
    assert axes[0].lines[0].get_color() == "red"
    assert tuple(axes[1].collections[0].get_facecolor()[0][:3]) == (1, 0, 0)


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


@pytest.mark.parametrize("dtype", [int, float])
def test_whole_numbers_get_their_mass(dtype):
    paths = xj.Paths(np.array([[0, 1], [0, 1], [0, 2], [3, 2]], dtype))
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


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_levels_keep_their_digits():
    assert "99.7% band" in legend(xj.Paths(NORMAL > 0).plot(level=0.997))
    assert legend(WEIGHTED.plot_joint(0, 1, levels=0.995)) == ["99.5%"]


def test_a_point_mass_is_a_thin_bar():
    (bar,) = xj.Paths(np.full((5, 1), 0.02)).plot_density(0).patches
    assert bar.get_center()[0] == pytest.approx(0.02) and bar.get_width() < 0.001


def test_dollar_signs_are_no_formula():
    labels = Labels(pd.Index([1, 2], name="t_$_x_$"), ("P_$_x_$",))
    WEIGHTED.replace(labels=labels, observations=np.ones(2)).plot().figure.canvas.draw()


def test_data_above_the_regimes_fall_on_their_dates():
    data = pd.Series([1.0, 2.0, 3.0], pd.date_range("2020-01-01", periods=3), name="P_$_x_$")
    fields = dict.fromkeys(field.name for field in dataclasses.fields(RegimeMoments))
    result = RegimeMoments(**fields).replace(regime_probs=np.eye(2), labels=WEIGHTED.labels)
    above, _ = result.plot(data=data[::-1])
    above.figure.canvas.draw()
    np.testing.assert_array_equal(above.lines[0].get_ydata(), [1, 2])
    with pytest.raises(ValueError, match="each label"):
        result.plot(data=data[1:])


def test_a_second_density_on_the_same_axes_is_not_cut_off():
    ax = xj.Paths(NORMAL).plot_density(0, label="wide")
    xj.Paths(NORMAL / 4).plot_density(0, label="narrow", ax=ax)
    assert ax.get_ylim()[0] == 0 and ax.get_ylim()[1] > 4 * stats.norm.pdf(0) * 0.95
