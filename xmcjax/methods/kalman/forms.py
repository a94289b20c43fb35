"""From a user's model to the arrays of the recursions, and from their result to an error."""

import math
from typing import Any

import numpy as np
from jax import Array

from xmcjax.core.checks import check_model
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import Model, StateSpaceModel
from xmcjax.core.shapes import model_shapes
from xmcjax.methods.kalman.centring import Centred, centre, is_far_from_zero
from xmcjax.methods.kalman.fields import sizes
from xmcjax.methods.kalman.system import System
from xmcjax.runtime.arrays import float_dtype, is_concrete
from xmcjax.runtime.precision import require_float64

_LAWS = ("initial", "transition", "observation", "simulate_path")


def is_linear(model: Model) -> bool:
    """Whether the model gives a linear form that describes it."""
    return _obstacle(model) is None


def require_linear(model: Any, y: Array) -> None:
    """Check the linear form of a checked model, or say why it has none."""
    if (obstacle := _obstacle(model)) is not None:
        raise UnsupportedModelError(
            f"The Kalman recursions need a linear Gaussian model, and {obstacle}. If it is one, "
            "give it a method `linear_form` that returns an xj.LinearGaussian."
        )
    if hasattr(model, "validate_form"):  # check_model has seen to it
        return
    name, form = type(model).__name__, model.linear_form()
    if not hasattr(form, "system"):
        raise TypeError(
            f"{name}.linear_form must return an xj.LinearGaussian or an xj.FlexibleLinear; got "
            f"{type(form).__name__}."
        )
    found = sizes(check_model(form, len(y)))
    if found != (own := tuple(part.size for part in model_shapes(model, len(y)))):
        raise ValueError(
            f"{name}.linear_form has {found[0]} states and {found[1]} series, but the model's laws "
            f"have {own[0]} and {own[1]}. Make them agree."
        )


def is_complete(model: Model, y: Array) -> bool:
    """Whether y may feed back and is known to have no gap, so that its lags need no state."""
    if isinstance(model, StateSpaceModel) or not is_concrete(y) or np.isnan(y).any():
        return False
    return float_dtype() == np.float64 or not is_far_from_zero(y)  # only a state can be centred


def has_factor_form(model: Model) -> bool:
    """Whether the recursions for factor models describe this linear model."""
    owner = next(base for base in type(model).__mro__ if "linear_form" in vars(base))
    return "factor_form" in vars(owner)


def linear_system(model: Any, y: Array, complete: bool = False) -> System:
    """The arrays of a linear model for the series `(T, dy)`."""
    return model.linear_form().system(y, complete=complete)


def centred_system(
    model: Any, y: Array, complete: bool = False, remainder: Array | None = None
) -> Centred:
    """`linear_system` and the series, with any large level taken out of both."""
    y = y.reshape(len(y), -1)
    remainder = None if remainder is None else remainder.reshape(y.shape)
    return centre(linear_system(model, y, complete), y, remainder)


def check_result(model: Any, log_likelihood: Array) -> None:
    """Turn a log-likelihood that is not finite into an error that names the cause."""
    if not is_concrete(log_likelihood) or math.isfinite(value := np.asarray(log_likelihood).item()):
        return
    require_float64()
    name = type(model).__name__
    if value == -math.inf:
        raise ValueError(
            f"y is impossible under this {name}: an observation that has no variance left differs "
            "from its prediction. Give observation_cov or transition_cov a positive variance."
        )
    if value == math.inf:
        raise ValueError(
            f"y does not determine every diffuse element of this {name}: there are too few "
            "observations, or two elements cannot be told apart. Give those a proper initial law."
        )
    form = model.linear_form() if hasattr(model, "linear_form") else None
    if getattr(form, "has_intercepts", False):
        raise ValueError(
            f"The intercepts of this {name} are not finite. They cannot use a value of y that is "
            "missing, or yet to be forecast. Write linear terms as transition_feedback or "
            "observation_feedback, which can; or leave out method=."
        )
    wider = ', or enable float64: jax.config.update("jax_enable_x64", True)'
    raise ValueError(
        f"The Kalman recursions of this {name} overflowed, or lost an observation's noise to "
        f"rounding, in {float_dtype()}. Check that the state does not explode, rescale the model"
        f"{wider if float_dtype() == np.float32 else ''}."
    )


def replaced_law(cls: type, form: str) -> str | None:
    """Say so if a subclass replaces a law, and leaves the method `form` as it inherits it."""
    names = (*_LAWS, "response") if hasattr(cls, "signal_form") else _LAWS
    for base in cls.__mro__:
        if form in vars(base):
            break
        if laws := [law for law in names if law in vars(base)]:
            return (
                f"{base.__name__} replaces `{laws[0]}`, so the form that it inherits is not its own"
            )
    return None


def _obstacle(model: Model) -> str | None:
    cls: Any = type(model)
    if not hasattr(cls, "linear_form"):
        return f"{cls.__name__} does not say that it is one"
    return replaced_law(cls, "linear_form")
