"""`xj.forecast`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import one_call
from xmcjax.core.model import Model, is_learned, own_model
from xmcjax.core.panels.verbs import takes_panel
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import step_size
from xmcjax.core.values.layout import named
from xmcjax.methods.observations import continue_path, for_each_draw
from xmcjax.methods.protocol import as_method
from xmcjax.runtime.capacity import require_memory
from xmcjax.tasks.draws import Unknowns, draw_unknowns, without_failures
from xmcjax.tasks.filtered import FilteredStates
from xmcjax.tasks.inputs import forecast_dates, with_future
from xmcjax.tasks.posterior_draws import Draws
from xmcjax.tasks.results import Forecast, on_later_steps
from xmcjax.tasks.resuming import holds_last_state, series_for_forecast


@takes_panel
@one_call
def forecast(
    key: Array,
    model: Model,
    y: Any,
    *,
    horizon: int,
    num_draws: int = 1000,
    inputs: Mapping[str, Any] | None = None,
    posterior: Any = None,
    method: Any = None,
) -> Forecast:
    """Draw the states and observations of the `horizon` steps after y, given y.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing; or what `xj.filter` made of it, which spares
            filtering it again.
        horizon: how many steps past the end of y.
        num_draws: how many paths to draw.
        inputs: the values over those steps of each field that varies in time and ends with y:
            an array, one number for all steps, or a pandas object, which is matched by its labels.
        posterior: from `xj.sample_posterior`. Each draw then has parameters of its own.
        method: any method of `xj.smooth`, by which to draw the last state. By default it is
            chosen as there.

    Returns:
        The draws, as `states` and `observations`, with `to_frame` and `plot` on the next dates.
    """
    check_key(key)
    horizon, count = check_count("horizon", horizon), check_count("num_draws", num_draws)
    filtered = y if isinstance(y, FilteredStates) else None
    if filtered is not None:
        y = series_for_forecast(filtered, method, posterior)
    y = y if method is None else as_method(method).align(y)
    checked, values, labels = check_inputs(model, y)
    num_steps, dates = len(values), forecast_dates(model, labels, inputs, horizon)
    longer = with_future(model, y, labels, inputs, dates, num_steps=num_steps, horizon=horizon)
    numbers = 2 * count * horizon * step_size(checked, num_steps)
    require_memory(numbers, f"{count:,} draws of {horizon:,} steps", "Lower num_draws or horizon.")

    def observe(key: Array, draws: Draws) -> Unknowns:
        assert draws.states is not None
        given = own_model(longer), draws.params, draws.states[:, -1], values[-1], num_steps
        states, observations = for_each_draw(continue_path, (horizon,), key, *given)
        return Unknowns(states, observations, draws.approximate)

    if filtered is not None and holds_last_state(filtered, model, checked, values, labels):
        key, state_key = jax.random.split(key)
        last = filtered.source.draw_last(state_key, checked, filtered.memory.states[-1], count)  # type: ignore[union-attr]
        found = observe(key, Draws({}, last, filtered.approximate))._replace(method=filtered.method)
    else:
        found = draw_unknowns(
            key, checked, values, method, posterior,
            count=count, horizon=horizon, longer=longer, observe=observe,
        )  # fmt: skip
    states, observations = without_failures(f"After y, {type(model).__name__}", *found[:2])
    return Forecast(
        named(states, labels.state),
        observations,
        values,
        on_later_steps(labels, dates, num_steps, horizon),
        found.method,
        found.approximate or is_learned(checked),
        labels if dates is not None else dataclasses.replace(labels, index=None),
    )
