"""The method that a model's structure allows, where the user names none."""

from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.density import ALL_LAWS, require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import StateSpaceModel, is_learned
from xmcjax.core.shapes import state_spec
from xmcjax.methods.grid.method import Grid, converged_grid
from xmcjax.methods.kalman.forms import is_linear, linear_system
from xmcjax.methods.kalman.method import Kalman
from xmcjax.methods.particle.method import FFBS
from xmcjax.methods.spdk.method import SPDK
from xmcjax.methods.spdk.signal import SignalModel
from xmcjax.methods.spdk.state import require_linear_state
from xmcjax.runtime.arrays import is_concrete

_GRID_POINTS, _MOST_GRID_STEPS = 256, 1000  # beyond which a grid takes many times a filter's time
_MOST_COLUMNS, _MOST_ELEMENTS = 3, 4  # of y and of x, beyond which plain particles soon collapse


def choose_method(
    method: Any, model: Any, y: Array, verb: Literal["forecast", "impute", "residuals"]
) -> Any:
    """The user's method, or the first that serves, with the exact ones first."""
    if isinstance(method, type | str):
        raise TypeError(f"method must be a method object, such as xj.Kalman(); got {method!r}.")
    if method is not None:
        return method
    if is_linear(model) and _intercepts_are_known(model, y):
        return Kalman()
    if isinstance(model, StateSpaceModel):
        if hasattr(model, "switching_form") and (found := _rao_blackwell(model)):
            return found
        if isinstance(model, SignalModel) and allows(require_linear_state, model, y):
            return SPDK()
        if found := _grid(model, y):
            return found
        if verb == "residuals":  # which can learn the observation's density
            return FFBS()
        laws = ALL_LAWS if verb == "impute" else ("observation",)
        small = verb == "forecast" or state_spec(model, len(y)).size <= _MOST_ELEMENTS
        if small and y[0].size <= _MOST_COLUMNS and allows(require_densities, model, y, "", laws):
            return FFBS()
    return default_xmc()


def for_posterior(model: Any, y: Array, *, has_paths: bool) -> Any:
    """The method by which to draw for each value of the parameters; None if the paths suffice."""
    markov = isinstance(model, StateSpaceModel)
    if markov and has_paths:
        return None
    if is_linear(model) and _intercepts_are_known(model, y):
        return Kalman()
    if markov:
        raise ValueError(
            "The posterior holds no paths for this y. Pass the series that it was drawn for, and "
            "leave num_paths above 0 in xj.sample_posterior."
        )
    return default_xmc()


def default_xmc() -> Any:
    from xmcjax.xmc.method import XMC  # here, since it is large

    return XMC()


def allows(require: Callable, *arguments: Any) -> bool:
    """Whether a method's check of the model passes."""
    try:
        require(*arguments)
    except UnsupportedModelError:
        return False
    return True


def _intercepts_are_known(model: Any, y: Array) -> bool:
    """They are not if they are functions of a value that is missing."""
    if not getattr(model.linear_form(), "has_intercepts", False):
        return True
    system = linear_system(model, y.reshape(len(y), -1))
    offsets = system.transition_offset, system.observation_offset
    return not is_concrete(offsets) or not any(np.isnan(a).any() for a in offsets)


def _rao_blackwell(model: Any) -> Any:
    from xmcjax.methods.switching.inputs import require_switching  # here, since it loads distrax
    from xmcjax.methods.switching.method import RaoBlackwell

    return RaoBlackwell() if allows(require_switching, model, "") else None


def _grid(model: StateSpaceModel, y: Array) -> Grid | None:
    if len(y) > _MOST_GRID_STEPS or is_learned(model) or not is_concrete(model, y, jnp.zeros(())):
        return None
    return converged_grid(model, y, _GRID_POINTS)
