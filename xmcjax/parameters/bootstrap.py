"""The uncertainty that estimated parameters add; Appendix E of Moussa et al. (2025)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import one_call
from xmcjax.core.matching import has_labels
from xmcjax.core.model import Model
from xmcjax.core.series import check_inputs
from xmcjax.core.simulate import simulate
from xmcjax.core.values.labels import as_pandas
from xmcjax.runtime.progress import progress_bar
from xmcjax.runtime.records import Record
from xmcjax.xmc.prediction.fitting import fit_predictor


class Bootstrap(Record):
    """The model at each re-estimate, and its `predictions` for the real series, on a first axis."""

    models: tuple[Model, ...]
    predictions: np.ndarray

    def __repr__(self) -> str:
        return f"Bootstrap(predictions of shape {self.predictions.shape})"


@one_call
def bootstrap(
    key: Array,
    model: Model,
    y: Any,
    *,
    estimate: Callable[[Array, np.ndarray], Model],
    predict: Callable[[Array, Model], Any] | None = None,
    num_samples: int = 100,
    progress: bool | None = None,
) -> Bootstrap:
    """A parametric bootstrap of the predictions for `y`, from the estimated `model`.

    Args:
        key: a JAX random key.
        model: the model at its estimates.
        y: the series, in which NaN means missing.
        estimate: `(key, series) -> model`, for each simulated series, with the gaps of `y`.
        predict: `(key, model) -> array`. The default fits an XMC filter each time; a predictor that
            was fitted once with `prior=` is far quicker.
        num_samples: how many series to simulate.
        progress: show a progress bar; by default, in terminals and notebooks.

    Returns:
        The re-estimated `models`, and their `predictions` for `y`.
    """
    check_key(key)
    num_samples = check_count("num_samples", num_samples, 2)
    keeps_labels = has_labels(model) and as_pandas(y) is not None  # for `estimate` to match
    model, values, labels = check_inputs(model, y)
    path_key, predict_key, *keys = jax.random.split(key, num_samples + 2)
    predict = predict or (lambda key, model: fit_predictor(key, model, y=y).predict(y))
    models, predictions = [], []
    with progress_bar(num_samples, "Bootstrap", progress) as bar:
        for i, estimate_key in enumerate(keys):
            series = simulate(jax.random.fold_in(path_key, i), model, len(values))[1][0]
            gapped = np.where(np.isnan(values), np.nan, series)
            gapped = labels.on(gapped) if keeps_labels or labels.short_inputs else gapped
            # The series skips the periods that y skips, if an input has no rows for them.
            gapped = gapped[~labels.skipped] if labels.short_inputs else gapped
            models.append(estimate(estimate_key, gapped))
            if not isinstance(models[-1], Model):
                raise TypeError(
                    f"estimate returned a {type(models[-1]).__name__}. Return the model at the "
                    "estimates, such as xj.estimate(...).model."
                )
            # One key for all leaves the parameters as the only cause of their differences.
            predictions.append(np.asarray(predict(predict_key, models[-1])))
            bar.update()
    return Bootstrap(tuple(models), np.stack(predictions))
