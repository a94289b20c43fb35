"""`xj.forecast`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import one_call
from xmcjax.core.model import Model, StateSpaceModel, is_learned, own_model
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import model_shapes, step_size
from xmcjax.core.values.layout import named
from xmcjax.methods.kalman.method import Kalman
from xmcjax.methods.kalman.prediction import draw_linear
from xmcjax.methods.observations import continue_path
from xmcjax.methods.particle.filter import particle_filter
from xmcjax.methods.particle.method import FFBS
from xmcjax.runtime.capacity import require_memory
from xmcjax.tasks.choice import choose_method, for_posterior
from xmcjax.tasks.draws import (
    Draws,
    for_each_draw,
    of_posterior,
    resampled,
    smoothed,
    without_failures,
)
from xmcjax.tasks.inputs import forecast_dates, with_future
from xmcjax.tasks.results import Forecast, on_later_steps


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
        y: the series, in which NaN means missing.
        horizon: how many steps past the end of y.
        num_draws: how many paths to draw.
        inputs: the values over those steps of each field that varies in time and ends with y:
            an array, one number for all steps, or a pandas object, which is matched by its labels.
        posterior: from `xj.sample_posterior`. Each draw then has parameters of its own.
        method: any method of `xj.smooth`, by which to draw the last state. By default the model's
            structure decides.

    Returns:
        The draws, as `states` and `observations`, with `to_frame` and `plot` on the next dates.
    """
    check_key(key)
    horizon, count = check_count("horizon", horizon), check_count("num_draws", num_draws)
    checked, values, labels = check_inputs(model, y)
    num_steps, dates = len(values), forecast_dates(model, labels, inputs, horizon)
    longer = with_future(model, y, labels, inputs, dates, num_steps=num_steps, horizon=horizon)
    numbers = 2 * count * horizon * step_size(checked, num_steps)
    require_memory(numbers, f"{count:,} draws of {horizon:,} steps", "Lower num_draws or horizon.")
    key, state_key = jax.random.split(key)
    draws = Draws({}, None, False)
    if posterior is None:
        method = choose_method(method, checked, values, "forecast")
    else:
        draws = of_posterior(state_key, posterior, method, checked, values, count)
        method = for_posterior(checked, values, has_paths=draws.states is not None)
    if isinstance(method, Kalman):
        drawn = draw_linear(key, longer, values, draws.params, count, horizon)
    elif isinstance(checked, StateSpaceModel):
        if isinstance(method, FFBS):
            draws = _filtered(state_key, model, y, method, count)
        elif method is not None:
            draws = smoothed(state_key, model, y, method, count)
        assert draws.states is not None
        given = own_model(longer), draws.params, draws.states[:, -1], values
        drawn = for_each_draw(continue_path, (horizon,), key, *given)
    else:
        from xmcjax.xmc.observations import as_drawn, draw_jointly  # here, since XMC is large

        padded = check_inputs(longer, y, horizon)[1]
        states, filled = draw_jointly(key, longer, padded, method, draws.params, count)
        dtype = model_shapes(checked, num_steps).observation.dtype
        drawn = states[:, num_steps:], as_drawn(filled[:, num_steps:], dtype)
        draws = draws._replace(approximate=True)
    states, observations = without_failures(f"After y, {type(model).__name__}", *drawn)
    return Forecast(
        named(states, labels.state),
        observations,
        jnp.asarray(values),
        on_later_steps(labels, dates, num_steps, horizon),
        type(method).__name__ if posterior is None else "posterior",
        draws.approximate or is_learned(checked),
        labels if dates is not None else dataclasses.replace(labels, index=None),
    )


def _filtered(key: Array, model: Model, y: Any, method: FFBS, count: int) -> Draws:
    """Paths of the last step alone, which needs no backward pass."""
    key, choice_key = jax.random.split(key)
    options = dataclasses.asdict(method._options(quadratic=False))
    options["num_particles"] = method.num_particles or max(options["num_particles"], count)
    run: Any = particle_filter(key, model, y, keep_particles=True, **options)
    last = resampled(choice_key, run.particles[-1], run.log_weights[-1], count)
    return Draws({}, last[:, None], run.approximate)
