"""`xj.impute`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, check_key, check_model
from xmcjax.core.errors import one_call, warn
from xmcjax.core.matching import match_labels
from xmcjax.core.model import Model, StateSpaceModel, is_learned, own_model
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import step_size
from xmcjax.core.values.labels import Labels
from xmcjax.core.values.layout import named
from xmcjax.methods.kalman.method import Kalman
from xmcjax.methods.kalman.prediction import draw_linear
from xmcjax.methods.observations import fill_gaps, fills_exactly
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.capacity import require_memory
from xmcjax.tasks.choice import choose_method, for_posterior
from xmcjax.tasks.draws import Draws, for_each_draw, of_posterior, smoothed, without_failures
from xmcjax.tasks.results import Imputation

_MOST_DOUBTFUL = 0.2  # of the draws at one step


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
        method: any method of `xj.smooth`, by which to draw the states. By default the model's
            structure decides.

    Returns:
        Complete copies of y as `observations`, and their `states`, with `to_frame` and `plot`.
    """
    check_key(key)
    count = check_count("num_draws", num_draws)
    checked, values, labels = check_inputs(model, y)
    _require_inputs(model, labels, len(values))
    numbers = 2 * count * len(values) * step_size(checked, len(values))
    require_memory(numbers, f"{count:,} draws of {len(values):,} steps", "Lower num_draws.")
    key, state_key = jax.random.split(key)
    draws, fitted = Draws({}, None, False), False
    if posterior is None:
        method = choose_method(method, checked, values, "impute")
    else:
        draws = of_posterior(state_key, posterior, method, checked, values, count)
        method = for_posterior(checked, values, has_paths=draws.states is not None)
    if isinstance(method, Kalman):
        drawn = draw_linear(key, checked, values, draws.params, count)
    elif isinstance(checked, StateSpaceModel):
        if method is not None:
            draws = smoothed(state_key, model, y, method, count)
        assert draws.states is not None
        own = own_model(checked)
        filled, doubtful = for_each_draw(
            fill_gaps, (), key, own, draws.params, draws.states, values
        )
        _check_matches(doubtful, labels)
        drawn, fitted = (
            (draws.states, filled),
            is_concrete(values) and not fills_exactly(own, values),
        )
    else:
        from xmcjax.xmc.observations import draw_jointly  # here, since XMC is large

        drawn, fitted = draw_jointly(key, checked, values, method, draws.params, count), True
    states, observations = without_failures(type(model).__name__, *drawn)
    return Imputation(
        named(states, labels.state),
        observations,
        jnp.asarray(values),
        labels,
        type(method).__name__ if posterior is None else "posterior",
        draws.approximate or fitted or is_learned(checked),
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
    if is_concrete(doubtful) and (shares := np.mean(doubtful, axis=0)).max() > _MOST_DOUBTFUL:
        warn(
            f"The gap at {labels.step(shares.argmax())} is filled from simulations, and the values "
            "that it depends on lie outside all of them, so its draws are unreliable. Check that "
            "the model suits y there."
        )
