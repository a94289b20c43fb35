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
from xmcjax.core.panels.panel import Panel, unit_models, with_unit_names
from xmcjax.core.series import check_inputs
from xmcjax.core.simulate import simulate
from xmcjax.core.values.labels import Labels, as_pandas
from xmcjax.parameters.panel import without_empty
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
    estimate: Callable[[Array, Any], Model],
    predict: Callable[[Array, Model], Any] | None = None,
    num_samples: int = 100,
    progress: bool | None = None,
) -> Bootstrap:
    """A parametric bootstrap of the predictions for `y`, from the estimated `model`.

    Args:
        key: a JAX random key.
        model: the model at its estimates.
        y: the series, in which NaN means missing; or an `xj.Panel`, whose empty series are
            left out.
        estimate: `(key, series) -> model`, for each simulated series or panel. It has the gaps
            of `y`.
        predict: `(key, model) -> array`. The default fits an XMC filter each time; a predictor that
            was fitted once with `prior=` is far quicker. For a panel the default joins the
            predictions of its series along time.
        num_samples: how many series to simulate.
        progress: show a progress bar; by default, in terminals and notebooks.

    Returns:
        The re-estimated `models`, and their `predictions` for `y`.
    """
    check_key(key)
    num_samples = check_count("num_samples", num_samples, 2)
    model, y = with_unit_names(model, y), without_empty(y)

    def of_units(model: Model) -> list[Model]:
        return unit_models(model, y._names()) if isinstance(y, Panel) else [model]

    units = [series for _, series in y._items()] if isinstance(y, Panel) else [y]
    checked = [
        (*check_inputs(own, series), has_labels(own) and as_pandas(series) is not None)
        for own, series in zip(of_units(model), units, strict=True)
    ]
    path_key, predict_key, *keys = jax.random.split(key, num_samples + 2)

    def filtered(key: Array, model: Model) -> np.ndarray:
        pairs = zip(of_units(model), units, strict=True)
        return np.concatenate([fit_predictor(key, own, y=one).predict(one) for own, one in pairs])

    predict, models, predictions = predict or filtered, [], []
    with progress_bar(num_samples, "Bootstrap", progress) as bar:
        for i, estimate_key in enumerate(keys):
            drawn = [
                _simulate_like(jax.random.fold_in(path_key, i * len(units) + j), *unit)
                for j, unit in enumerate(checked)
            ]
            sample = Panel(y._like(drawn)) if isinstance(y, Panel) else drawn[0]
            models.append(estimate(estimate_key, sample))
            if not isinstance(models[-1], Model):
                raise TypeError(
                    f"estimate returned a {type(models[-1]).__name__}. Return the model at the "
                    "estimates, such as xj.estimate(...).model."
                )
            # One key for all leaves the parameters as the only cause of their differences.
            predictions.append(np.asarray(predict(predict_key, models[-1])))
            bar.update()
    return Bootstrap(tuple(models), np.stack(predictions))


def _simulate_like(key: Array, model: Model, y: Array, labels: Labels, keeps_labels: bool) -> Any:
    """A series with the gaps of `y`, and with its labels if `estimate` must match them."""
    gapped = np.where(np.isnan(y), np.nan, simulate(key, model, len(y))[1][0])
    gapped = labels.on(gapped) if keeps_labels or labels.short_inputs else gapped
    # The series skips the periods that y skips, if an input has no rows for them.
    return gapped[~labels.skipped] if labels.short_inputs else gapped
