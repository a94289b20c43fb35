"""How much of an earlier filter still holds for a longer series."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from xmcjax.core.series import check_inputs
from xmcjax.core.values.labels import Labels
from xmcjax.runtime.precision import require_float64
from xmcjax.tasks.filtered import FilteredStates
from xmcjax.xmc.pipeline.overlap import first_revision, model_overlap

_AFRESH = "Or leave out resume=, to start again."


class Overlap(NamedTuple):
    """The first steps, which nothing has changed; and the inputs that differ in any way."""

    num_steps: int
    inputs: tuple[str, ...] = ()


def overlap(
    earlier: FilteredStates, given: Any, model: Any, y: Array, labels: Labels, mend: str = _AFRESH
) -> Overlap:
    """For the user's model as it was `given`, and as it was checked for y."""
    assert earlier.memory is not None
    identity, length = earlier.memory.model, len(earlier.observations)
    found, inputs = model_overlap(identity, model, length, "in the earlier filter")
    if isinstance(found, str):
        # A default start follows the first values of y, and so changes with them.
        before = check_inputs(given, earlier_series(earlier))[0]
        if isinstance(model_overlap(identity, before, length, "")[0], str):
            raise ValueError(f"{found}. Pass the model that it ran. {mend}")
        found = 0
    same = first_revision(earlier.observations, earlier.labels, y, labels, mend)
    return Overlap(min(same, found), inputs)


def series_for_forecast(filtered: FilteredStates, method: Any, posterior: Any) -> Any:
    """The series of a filter that `xj.forecast` was given in place of y."""
    if method is not None or posterior is not None:
        raise ValueError(
            "A filter brings its own states, so method= and posterior= would go unused. Drop them, "
            "or pass the series itself."
        )
    if filtered.observations.dtype == np.float64:
        require_float64()
    return earlier_series(filtered)


def holds_last_state(
    filtered: FilteredStates, given: Any, model: Any, y: Array, labels: Labels
) -> bool:
    """Whether a forecast can start from the filter's state; an error if it ran another model."""
    if filtered.memory is None:
        return False
    shared = overlap(filtered, given, model, y, labels, "Or pass the series itself.")
    same_precision = filtered.observations.dtype == y.dtype
    return shared.num_steps == len(y) and same_precision and filtered.source.draws_states(model)


def earlier_series(result: FilteredStates) -> Any:
    """The series that a filter ran on, with its labels."""
    values = result.observations
    if result.labels.index is None:
        return values
    return result.labels.on(values if values.ndim == 1 else values.reshape(len(values), -1))
