import jax
import numpy as np
import pytest
from scipy import stats

import xmcjax as xj
from tests.toys import Walk

pytestmark = pytest.mark.slow

KEY, Y = jax.random.key(0), np.array([1.0, np.nan, 3.0])


def estimate(key, y):
    assert np.isnan(y[1])
    return Walk(offset=float(y[0]))


def test_predictions_vary_as_the_estimates_do():
    """y[0] has variance 2, and the first filtered mean is (1 − offset) / 2."""
    result = xj.bootstrap(
        KEY, Walk(), Y, estimate=estimate, predict=lambda _, m: (1 - m.offset) / 2, num_samples=200
    )
    assert stats.kstest(result.predictions, stats.norm(0.5, 0.5**0.5).cdf).pvalue > 1e-3
    refitted = xj.bootstrap(KEY, Walk(), Y, estimate=estimate, num_samples=2)
    offsets = np.array([model.offset for model in refitted.models])
    np.testing.assert_allclose(
        refitted.predictions[:, 0], (1 - offsets) / 2, atol=5 * (4 / 1e5) ** 0.5
    )
    with pytest.raises(TypeError, match="Return the model"):
        xj.bootstrap(KEY, Walk(), Y, estimate=lambda key, y: 1.0)


def test_a_panel_is_simulated_without_its_empty_series():
    def pooled(key, panel):
        assert list(panel.series) == ["a", "c"]
        return Walk(offset=float(np.mean([y[0] for y in panel.series.values()])))

    panel = xj.Panel({"a": Y, "b": [np.nan], "c": Y})
    options = {"estimate": pooled, "predict": lambda _, model: model.offset, "num_samples": 200}
    # The mean of two independent values of variance 2.
    assert (
        stats.kstest(xj.bootstrap(KEY, Walk(), panel, **options).predictions, "norm").pvalue > 1e-3
    )
