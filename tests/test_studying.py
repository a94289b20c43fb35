import dataclasses

import jax
import numpy as np
import pytest

import xmcjax as xj
from xmcjax.methods.grid.method import scoring_smoother

pytestmark = pytest.mark.slow

KEY, LEVEL = jax.random.key(0), xj.models.LocalLevel(1.0, 1.0, initial_var=1.0)
SIZES = {"num_steps": 10, "num_series": 200}


@dataclasses.dataclass(frozen=True)
class Narrow:
    """Exact means, and half the standard deviations."""

    def draw(self, key, model, y, num_draws):
        mean = xj.kalman_smoother(model, y).mean[:, 0]
        paths = xj.Kalman().draw(key, model, y, num_draws)
        return xj.Paths((paths.states + mean[None]) / 2)


@pytest.fixture(scope="module")
def sampler():
    return xj.fit_sampler(KEY, LEVEL, num_steps=10)


def test_a_study_scores_each_method_and_number_of_draws(sampler):
    methods = {
        "exact": xj.Kalman(),
        "narrow": Narrow(),
        "fitted": sampler,
        "none": xj.RaoBlackwell(),
    }
    study = xj.study(KEY, LEVEL, methods=methods, num_draws=[100, 400], **SIZES)
    table = study.table.set_index(["method", "num_draws"])
    for count in (100, 400):
        row = table.loc["exact", count]
        assert abs(row.error - count**-0.5) < 4 * row.error_se < 0.15 * row.error
        assert row.spread == pytest.approx((2 * count) ** -0.5, 0.1)
        assert abs(row.coverage - 0.8) < 4 * row.coverage_se + 1 / count
    narrow = table.loc["narrow", 400]
    assert narrow.spread == pytest.approx(np.log(2), 0.02)
    assert abs(narrow.coverage - 0.478) < 4 * narrow.coverage_se  # of ± 1.28 / 2 sds
    assert table.loc["fitted", 400].error < 0.06 and "Does not apply" in table.loc["none", 100].note
    assert "Kalman" in study.reference and len(study.plot().get_legend().texts) == 3


def test_without_an_exact_smoother_it_scores_against_the_truth_and_says_so():
    model = xj.PathModel(lambda key, num_steps: LEVEL.simulate_path(key, num_steps))
    method = xj.XMC(estimator=xj.estimators.Linear(), num_paths=20_000)
    study = xj.study(KEY, model, methods={"XMC": method}, num_draws=400, **SIZES)
    (row,) = study.table.itertuples()
    exact = np.sqrt(xj.kalman_smoother(LEVEL, np.zeros(10)).cov.mean() / 5.5)
    assert "simulated states" in repr(study) and row.fit_seconds > 0
    assert row.error == pytest.approx(exact, 0.15) and row.spread < 0.08  # the unit is noisy too


def test_a_given_reference_replaces_the_exact_one():
    def shifted(model, y):
        exact = xj.kalman_smoother(model, y)
        return exact.replace(mean=exact.mean + np.sqrt(exact.cov[:, 0]))

    study = xj.study(
        KEY, LEVEL, num_steps=10, num_series=5, methods=[xj.Kalman()], reference=shifted
    )
    (row,) = study.table.itertuples()
    assert "given" in study.reference and abs(row.error - 1) < 4 / (1000 * 5) ** 0.5


def test_the_grid_for_scores_has_the_moments_of_the_full_one():
    model = xj.models.Kitagawa()
    y = xj.simulate(KEY, model, 6)[1][0]
    own, full = scoring_smoother(model, y), xj.Grid(num_points=4096).smoother(model, y)
    assert len(own.points) < 4096
    assert np.sqrt(np.mean((own.mean - full.mean) ** 2 / full.cov[:, 0])) < 0.01


def test_a_mesh_changes_no_score():
    options = {"num_steps": 10, "num_series": 5, "methods": [xj.Kalman()]}
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    tables = [xj.study(KEY, LEVEL, mesh=given, **options).table for given in (None, mesh)]
    assert tables[0].error[0] == pytest.approx(tables[1].error[0], 1e-4)


def test_a_fitted_sampler_serves_as_a_method(sampler):
    y = np.arange(10.0)
    paths = xj.smooth(KEY, LEVEL, y, method=sampler)
    np.testing.assert_array_equal(paths.states, sampler.sample(KEY, y).states)
    assert xj.compare(KEY, LEVEL, y, methods=[sampler]).table.loc["Sampler", "error"] < 0.1
    with pytest.raises(ValueError, match="sigma_x"):
        xj.smooth(KEY, LEVEL.replace(sigma_x=2.0), y, method=sampler)


def test_any_method_is_calibrated():
    assert xj.calibrate(KEY, LEVEL, method=xj.Kalman(), num_steps=10).p_value > 0.001
    with pytest.warns(xj.ReliabilityWarning, match="not calibrated"):
        xj.calibrate(KEY, LEVEL, Narrow(), num_steps=10)
    with pytest.raises(TypeError, match="num_steps"):
        xj.calibrate(KEY, LEVEL, xj.Kalman())
