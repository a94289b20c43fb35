"""A method's differentiable log-likelihood, as a function of the free coordinates."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.model import Model
from xmcjax.core.panels.stack import Stack, log_likelihood_of
from xmcjax.core.shapes import step_size
from xmcjax.densities.model import require_free
from xmcjax.methods.kalman.forms import is_linear
from xmcjax.methods.protocol import Method, is_value, split_for_jit
from xmcjax.parameters.free import Parameters
from xmcjax.parameters.optimise import Objective
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.devices import widest_floats

_REMEMBERED = 256
_SMALL_STEP = 32  # numbers in a state and an observation, up to which threads only delay a filter


def precision_of(method: Method) -> Any:
    """A context with float64, unless the method simulates: that keeps the user's precision."""
    return contextlib.nullcontext() if method.simulates else widest_floats()


def require_varying(method: Method, model: Model, names: Iterable[str]) -> None:
    """Refuse fields for which a fit or a learned density holds at one value only."""
    if method.approximate and method.offers("check_varying"):  # it reads no density of the model
        method.check_varying(model, names)
    else:
        require_free(model, names)


def objective_of(
    method: Any, parameters: Parameters, key: Array, model: Model, y: Any
) -> Objective:
    """The log-likelihood and its gradient, for a checked model and a series or a `Stack`."""
    evaluate = _compile(method, parameters, key, model, y)

    @functools.lru_cache(_REMEMBERED)  # each stage of a search starts where the last one ended
    def at(coordinates: bytes) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(np.frombuffer(coordinates))
        return float(value), np.asarray(gradient, float)

    def objective(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = at(np.asarray(coordinates, float).tobytes())
        return value, gradient.copy()

    return objective


def _compile(method: Any, parameters: Parameters, key: Array, model: Model, y: Any) -> Callable:
    given = method, parameters, key, jax.device_put(model), jax.tree.map(jnp.asarray, y)
    if split_for_jit(method)[0] is None:  # a fitted likelihood, whose arrays are arguments
        return functools.partial(_fitted_score, *given)
    if is_value(method) and not getattr(model, "compiles_for_gaps", False):
        score = _serial_score if _is_small(method, model, y) else _shared_score
        return functools.partial(score, *given)
    return jax.jit(functools.partial(_score, method, parameters, key, model, y))


def _is_small(method: Method, model: Model, y: Any) -> bool:
    """Whether a CPU would spend longer passing each step's work between threads than doing it."""
    if not (method.exact and is_linear(model)) or isinstance(y, Stack):
        return False
    return step_size(model, len(y)) <= _SMALL_STEP


def _score(
    method: Any, parameters: Parameters, key: Array, model: Model, y: Any, coordinates: Array
) -> tuple[Array, Array]:
    def log_likelihood(u: Array) -> Array:
        return log_likelihood_of(method, key, parameters.model(model, u), y)

    return jax.value_and_grad(log_likelihood)(coordinates)


# One program serves every series of a shape, as in a Monte Carlo study.
_shared_score = jax.jit(_score, static_argnums=(0, 1))
_serial_score = quick_jit(0, 1, serial=True)(_score)
_fitted_score = jax.jit(_score, static_argnums=1)
