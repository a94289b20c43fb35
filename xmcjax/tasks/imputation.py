"""`xj.impute`."""

from typing import Any

import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, check_key, check_model
from xmcjax.core.errors import one_call, warn
from xmcjax.core.matching import match_labels
from xmcjax.core.model import Model, is_learned, own_model
from xmcjax.core.panels.padding import first_steps
from xmcjax.core.panels.verbs import pads_panel
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import step_size
from xmcjax.core.values.labels import Labels
from xmcjax.core.values.layout import named
from xmcjax.methods.observations import fill_gaps, fills_exactly, for_each_draw
from xmcjax.methods.protocol import as_method
from xmcjax.runtime.arrays import is_concrete, is_tracing
from xmcjax.runtime.capacity import require_memory
from xmcjax.runtime.devices import to_host
from xmcjax.runtime.precision import has_more_digits
from xmcjax.tasks.draws import Unknowns, draw_unknowns, without_failures
from xmcjax.tasks.posterior_draws import Draws
from xmcjax.tasks.results import Imputation

_MAX_DOUBTFUL = 0.2  # of the draws at one step


def _cut(found: Imputation, length: int, labels: Labels) -> Imputation:
    draws = {name: first_steps(getattr(found, name), length) for name in ("states", "observations")}
    return found.replace(**draws, series=found.series[:length], labels=labels)


@pads_panel(_cut)
@one_call
def impute(
    key: Array,
    model: Model,
    y: Any,
    *,
    num_draws: int = 1000,
    posterior: Any = None,
    method: Any = None,
) -> Imputation:
    """Draw the missing values of y, given all those that are known.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing. A row may be partly missing, as in a nowcast.
        num_draws: how many copies to draw.
        posterior: from `xj.sample_posterior`. Each draw then has parameters of its own.
        method: any method of `xj.smooth`, by which to draw the states. By default it is
            chosen as there.

    Returns:
        Complete copies of y as `observations`, and their `states`, with `to_frame` and `plot`.
    """
    check_key(key)
    count = check_count("num_draws", num_draws)
    y = y if method is None else as_method(method).align(y)
    checked, values, labels = check_inputs(model, y)
    _require_inputs(model, labels, len(values))
    numbers = 2 * count * len(values) * step_size(checked, len(values))
    require_memory(numbers, f"{count:,} draws of {len(values):,} steps", "Lower num_draws.")

    def observe(key: Array, draws: Draws) -> Unknowns:
        assert draws.states is not None
        own = own_model(checked)
        filled, doubtful = for_each_draw(fill_gaps, (), key, own, *draws[:2], values)
        _check_matches(doubtful, labels)
        matched = is_concrete(values) and not fills_exactly(own, values)
        return Unknowns(draws.states, filled, draws.approximate or matched)

    found = draw_unknowns(
        key, checked, values, method, posterior,
        count=count, horizon=0, longer=checked, observe=observe,
    )  # fmt: skip
    states, observations = without_failures(type(model).__name__, *found[:2])
    if values.dtype == np.float32 and has_more_digits(y) and not is_tracing():
        known = check_inputs(model, y, all_digits=True)[1]
        if not np.array_equal(known, values, equal_nan=True):  # what is known stays as it was
            values = known
            observations = np.where(np.isnan(known), to_host(observations), known)  # type: ignore[assignment]
    return Imputation(
        named(states, labels.state),
        observations,
        values,
        labels,
        found.method,
        found.approximate or is_learned(checked),
    )


def _require_inputs(model: Model, labels: Labels, num_steps: int) -> None:
    """Other verbs do without an input where y is missing, but that is where this one draws."""
    if labels.short_inputs:
        raise ValueError(
            f"y skips {labels.index[labels.skipped.argmax()]}, and to draw y there, "
            f"{type(model).__name__}.{labels.short_inputs[0]} needs a row for it. Give that input "
            "a row for every period."
        )
    try:
        check_model(match_labels(model, labels)[0], num_steps)
    except ValueError as error:
        raise ValueError(
            f"{error} To draw y where it is missing, it is needed there too."
        ) from None


def _check_matches(doubtful: Array, labels: Labels) -> None:
    if is_concrete(doubtful) and (shares := np.mean(doubtful, axis=0)).max() > _MAX_DOUBTFUL:
        warn(
            f"The gap at {labels.step(shares.argmax())} is filled from simulations, and the values "
            "that it depends on lie outside all of them, so its draws are unreliable. Check that "
            "the model suits y there."
        )
