"""Draws of what is unknown, after a series or in its gaps, from a method or a posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.core.simulate import check_simulated
from xmcjax.methods.attempts import Attempt, Request
from xmcjax.methods.choosing import run_draws
from xmcjax.methods.protocol import FORECAST, IMPUTE, Method
from xmcjax.runtime.arrays import is_concrete
from xmcjax.tasks.posterior_draws import Draws, of_posterior


class Unknowns(NamedTuple):
    """Equally weighted draws of states and observations, and the name of their source."""

    states: Array
    observations: Array
    approximate: bool
    method: str = "posterior"


def draw_unknowns(
    key: Array,
    model: Model,
    y: Array,
    method: Any,
    posterior: Any,
    *,
    count: int,
    horizon: int,
    longer: Model,
    observe: Callable[[Array, Draws], Unknowns],
) -> Unknowns:
    """Over the `horizon` after y; if that is 0, over y itself.

    `longer` is the model with inputs that cover the horizon. `observe(key, draws)` simulates the
    observations of a Markov model from draws of its states.
    """
    key, state_key = jax.random.split(key)
    markov, draws = isinstance(model, StateSpaceModel), Draws({}, None, False)
    if posterior is not None:
        draws = of_posterior(state_key, posterior, method, model, y, count)
        if markov and draws.states is not None:
            return observe(key, draws)

    def attempt(method: Method, request: Request) -> Attempt[Unknowns]:
        if method.offers("draw_with_observations") and (method.exact or not markov):
            drawn = method.draw_with_observations(key, longer, y, draws.params, count, horizon)
            found = Unknowns(*drawn, draws.approximate or not method.exact)
            return Attempt(found, 0.0 if method.exact else None)
        if not markov:
            raise UnsupportedModelError(
                f"{type(model).__name__} only simulates whole paths, so its states do not give "
                f"the law of y, and {method.name} draws nothing else."
            )
        if posterior is not None:
            raise ValueError(
                "The posterior holds no paths for this y. Pass the series that it was drawn for, "
                "and leave num_paths above 0 in xj.sample_posterior."
            )
        return method.attempt_draws(state_key, model, y, request).map(
            lambda paths: observe(key, Draws({}, paths.states, paths.approximate))
        )

    verb, request = FORECAST if horizon else IMPUTE, Request(count, last_step_only=horizon > 0)
    if posterior is not None:  # each draw has its own parameters
        verb = verb._replace(members=("draw_with_observations",), varies=True)
    method, found = run_draws(key, verb, method, model, y, request, attempt)
    return found if posterior is not None else found._replace(method=method.name)


def without_failures(name: str, states: Array, observations: Array) -> tuple[Array, Array]:
    """Refuse many draws that are NaN or overflowed; put sound ones in the place of a few."""
    if not is_concrete(states, observations):
        return states, observations
    failed = check_simulated(name, states, observations, "Other draws take their place.")
    if not failed.any():
        return states, observations
    chosen = np.resize(np.flatnonzero(~failed), len(failed))
    return states[chosen], observations[chosen]
