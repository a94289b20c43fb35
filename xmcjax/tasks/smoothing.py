"""`xj.smooth`."""

from typing import Any

import numpy as np
from jax import Array

from xmcjax.core.checks import check_count, check_key
from xmcjax.core.errors import one_call
from xmcjax.core.model import Model, is_learned
from xmcjax.core.panels.padding import first_steps
from xmcjax.core.panels.verbs import pads_panel
from xmcjax.core.paths import Paths, with_labels
from xmcjax.core.series import check_inputs
from xmcjax.core.shapes import state_spec
from xmcjax.core.values.labels import Labels
from xmcjax.methods.attempts import Attempt, Request
from xmcjax.methods.choosing import run_draws, run_verb
from xmcjax.methods.protocol import SMOOTH, Method, as_method
from xmcjax.runtime.arrays import is_concrete
from xmcjax.runtime.capacity import require_room
from xmcjax.runtime.precision import match_data_precision


def _cut(paths: Paths, length: int, labels: Labels) -> Paths:
    """The density of a longer path says nothing of its first steps."""
    states, y = first_steps(paths.states, length), np.asarray(paths.observations)[:length]
    return paths.replace(
        states=states, observations=y, labels=labels, log_density=None, proposals=None
    )


@pads_panel(_cut)
@one_call
def smooth(
    key: Array, model: Model, y: Any, *, num_draws: int = 1000, method: Method | None = None
) -> Paths:
    """Draw paths of the hidden states given the series `y`, in which NaN means missing.

    Args:
        key: a JAX random key.
        model: a state space model.
        y: the series, in which NaN means missing; or an `xj.Panel`, which gets a result for each.
        num_draws: how many paths to draw.
        method: a method object or a fitted sampler. By default it is the cheapest of `xj.METHODS`
            that is exact, or whose measured error is small beside the noise of the draws. A
            default's draws have equal weights.

    Returns:
        `num_draws` paths, under the dates of y and the names of the state, with the `method` that
        drew them and its `error`.
    """
    check_key(key)
    num_draws = check_count("num_draws", num_draws)
    if method is not None:
        method = as_method(method)
        match_data_precision(method.keeps_digits)  # early, so that y is not checked twice
    model, values, labels = check_inputs(model, method.align(y) if method else y)
    path_size = len(values) * state_spec(model, len(values)).size
    require_room(num_draws, path_size, method.devices if method else None)
    if method is None:
        method, paths = _by_default(key, model, values, num_draws)
    else:
        _, paths = run_verb(
            SMOOTH, method, model, [values], lambda own: own.draw(key, model, values, num_draws)
        )
    paths = paths.replace(
        observations=values,
        approximate=paths.approximate or is_learned(model),
        method=paths.method or method.name,
    )
    return with_labels(paths, labels)


def _by_default(key: Array, model: Model, y: Array, num_draws: int) -> tuple[Method, Paths]:
    def attempt(method: Method, request: Request) -> Attempt[Paths]:
        return method.attempt_draws(key, model, y, request)

    method, paths = run_draws(key, SMOOTH, None, model, y, Request(num_draws), attempt)
    if not method.exact and not is_concrete(paths.states):
        raise TypeError(
            "Under jit or vmap, xj.smooth cannot measure the error by which it chooses a method. "
            "Call it once outside, and pass the method that `paths.method` names."
        )
    return method, paths
