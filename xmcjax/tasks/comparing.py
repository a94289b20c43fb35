"""Several smoothing methods on one model and series, side by side."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from xmcjax.core.angles import turned_to
from xmcjax.core.checks import check_count, check_key, find_element
from xmcjax.core.errors import ReliabilityWarning, UnsupportedModelError, one_call
from xmcjax.core.model import Model
from xmcjax.core.panels.verbs import takes_panel
from xmcjax.core.paths import Paths, flattened, for_summaries
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.core.weights import reweight
from xmcjax.methods.choosing import listed_methods
from xmcjax.methods.grid.method import scoring_smoother
from xmcjax.methods.kalman.moments import kalman_smoother
from xmcjax.methods.protocol import SMOOTH, Method, as_method
from xmcjax.plot.comparison import plot_comparison
from xmcjax.runtime.arrays import is_concrete
from xmcjax.tasks.smoothing import smooth

_COLUMNS = ("fit_seconds", "compile_seconds", "draw_seconds", "ess", "error", "log_likelihood")


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The result of `xj.compare`.

    Attributes:
        table: one row a method. A cell that does not apply is NaN, and `note` holds the reason for
            a method that did not run, or its warnings.
        paths: the draws of each method that ran.
        reference: the name of what `error` is measured against, or None.
    """

    table: pd.DataFrame
    paths: dict[str, Paths]
    reference: str | None
    _errors: dict[str, np.ndarray]

    def plot(self, element: int | str = 0) -> Any:
        """Plot one state element's means and errors, and error against time.

        Args:
            element: of the state.

        Returns:
            The axes.
        """
        if not self.paths:
            raise ValueError("No method ran, so there is nothing to plot. See the table's notes.")
        means = {name: _flat(flattened(paths).mean()) for name, paths in self.paths.items()}
        labels = next(iter(self.paths.values())).labels
        element = find_element(element, labels.state_names(min(a.shape[1] for a in means.values())))
        return plot_comparison(
            {name: mean[:, element] for name, mean in means.items()},
            {name: errors[:, element] for name, errors in self._errors.items()},
            (self.table["fit_seconds"] + self.table["draw_seconds"]).to_dict(),
            self.table["error"].to_dict(),
            index=labels.index,
        )

    def __repr__(self) -> str:
        shown = self.table.drop(columns="note").to_string(
            na_rep="-",
            float_format="{:.3g}".format,
            formatters={"ess": "{:.0f}".format, "log_likelihood": "{:.2f}".format},
        )
        against = self.reference or "nothing: no exact method applies, so pass `reference`"
        notes = (f"{name}: {note}" for name, note in self.table["note"].items() if note)
        return "\n".join([shown, f"Errors are measured against {against}.", *notes])


@takes_panel
@one_call
def compare(
    key: Array,
    model: Model,
    y: Any,
    *,
    methods: Sequence[Method] | Mapping[str, Method] | None = None,
    num_draws: int = 1000,
    reference: Any = None,
) -> Comparison:
    """Run several methods, and tabulate their time, effective sample size and error.

    The error is the root mean square, over steps and state elements, of the mean's distance from
    the reference's in its standard deviations. Perfect draws give 1 / √`num_draws`.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing.
        methods: method objects or fitted samplers, or a map from names to them; by default all.
        num_draws: how many paths to draw.
        reference: `Paths`, or a result with `.mean` and `.cov`. By default the exact smoother, of
            Kalman or on a grid, where there is one.

    Returns:
        Each method's `paths`, and a `table` with a row for each.
    """
    check_key(key)
    num_draws = check_count("num_draws", num_draws)
    if not is_concrete(key, model, y):
        raise TypeError("xj.compare measures time, so it cannot run under jit, vmap or grad.")
    checked, series, labels = check_inputs(model, y)
    named = name_methods(methods)
    against: str | None = "the reference"
    if reference is None:
        against, _, reference = exact_smoother(model, y)
    shape = len(series), state_spec(checked, len(series)).size
    moments = None if reference is None else reference_moments(reference, shape)

    rows, drawn, errors = {}, {}, {}
    for (name, method), own_key in zip(
        named.items(), jax.random.split(key, len(named)), strict=True
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ReliabilityWarning)
            try:
                drawn[name], row = _run(own_key, model, y, method, num_draws)
            except ValueError as error:
                verdict = "Does not apply" if isinstance(error, UnsupportedModelError) else "Failed"
                rows[name] = {"note": f"{verdict}. {error}"}
                continue
        if moments is not None:
            mean = turned_to(_flat(flattened(drawn[name]).mean()), moments[0], labels.angles)
            errors[name] = (mean - moments[0]) / moments[1]
            row["error"] = np.sqrt(np.nanmean(errors[name] ** 2))
        notes = drawn[name].note, *(str(w.message) for w in caught)
        rows[name] = row | {"note": " ".join(dict.fromkeys(notes)).strip()}
    table = pd.DataFrame(list(rows.values()), list(rows), [*_COLUMNS, "note"])
    return Comparison(table.astype(dict.fromkeys(_COLUMNS, float)), drawn, against, errors)


def _run(key: Array, model: Model, y: Any, method: Any, num_draws: int) -> tuple[Paths, dict]:
    fit_key, key = jax.random.split(key)
    fit_seconds = 0.0
    if method.offers("fit_ahead"):
        method, fit_seconds = timed(lambda: method.fit_ahead(fit_key, model, y=y))

    def draw() -> Paths:
        return smooth(key, model, y, num_draws=num_draws, method=method)

    (_, cold), (paths, warm) = timed(draw), timed(draw)
    row = dict(zip(_COLUMNS, (fit_seconds, max(cold - warm, 0.0), warm), strict=False))
    # Unweighted draws have an ESS if their density and the model's give them weights.
    weighted: Paths | None = paths
    if paths.log_weights is None:
        try:
            weighted = reweight(model, y, paths)
        except ValueError:
            weighted = None
    if weighted is not None:
        row["ess"] = float(weighted.ess)
    for source in (weighted, paths):
        if source is not None and source.log_likelihood is not None:
            row["log_likelihood"] = float(source.log_likelihood)
    return paths, row


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The awaited result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def name_methods(methods: Any) -> dict[str, Method]:
    if methods is None:
        return {method.name: method for method in listed_methods(SMOOTH)}
    if not isinstance(methods, Sequence | Mapping) or not methods:
        raise TypeError("methods must be a list of method objects, or a dict from names to them.")
    if isinstance(methods, Mapping):
        return {name: as_method(method) for name, method in methods.items()}
    kinds = [as_method(method).name for method in methods]
    return {
        kind if kinds.count(kind) == 1 else f"{kind} {kinds[: i + 1].count(kind)}": as_method(
            methods[i]
        )
        for i, kind in enumerate(kinds)
    }


def exact_smoother(model: Model, y: Any) -> tuple[str | None, Callable | None, Any]:
    """Its name, the function, and its result for y; all None if there is none."""
    smoothers: dict[str, Callable] = {
        "the Kalman smoother": kalman_smoother,
        "a grid": scoring_smoother,
    }
    for name, smoother in smoothers.items():
        try:
            return name, smoother, smoother(model, y)
        except UnsupportedModelError:
            continue
    return None, None, None


def reference_moments(reference: Any, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The reference's means and standard deviations, which are NaN where the state is known."""
    if isinstance(reference, Paths):
        reference = for_summaries(reference)
        mean = reference.mean()
        variance = reference.mean(lambda x: (x - mean) ** 2)
    elif hasattr(reference, "mean") and hasattr(reference, "cov") and not callable(reference.cov):
        mean, variance = reference.mean, np.diagonal(reference.cov, axis1=1, axis2=2)
    else:
        raise TypeError(
            "reference must be Paths, or a result with .mean and .cov such as that of "
            f"xj.kalman_smoother; got {type(reference).__name__}."
        )
    rounding = np.finfo(np.asarray(mean).dtype).eps * np.abs(_flat(mean))
    mean, sd = _flat(mean), np.sqrt(np.maximum(_flat(variance), 0))
    if mean.shape != shape:
        raise ValueError(
            f"The reference has means of shape {mean.shape}, but this model and y call for {shape}."
        )
    return mean, np.where(sd > 10 * rounding, sd, np.nan)


def _flat(values: Any) -> np.ndarray:
    return np.asarray(values, float).reshape(len(values), -1)
