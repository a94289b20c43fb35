"""The linear Gaussian state of a model, read from its laws, and what else SPDK asks of it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.density import require_densities
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.laws import Law, has_density, normal_parts
from xmcjax.core.model import (
    Model,
    StateSpaceModel,
    initial_law,
    observation_law,
    sees_y,
    transition_law,
)
from xmcjax.core.shapes import inspect_laws, state_spec
from xmcjax.methods.kalman.forms import is_linear
from xmcjax.methods.kalman.linear import LinearGaussian
from xmcjax.methods.linalg import factorise
from xmcjax.methods.spdk.signal import SignalModel
from xmcjax.runtime.arrays import float_dtype


class LinearState(NamedTuple):
    """x[t] = offset[t] + matrix[t] x[t − 1] + root[t] u[t] for the flattened state, from t = 0.

    Each element of u is standard normal where `proper` is 1, and has a flat prior where it is 0.
    """

    offset: Array
    matrix: Array
    root: Array
    proper: Array


def read_state(model: StateSpaceModel, y: Array) -> LinearState:
    """The state of a model that `require_linear_state` accepts."""
    num_steps = len(y)
    size, form = state_spec(model, num_steps).size, declared_form(model)
    flat = np.zeros(size, bool)
    if form is None:
        mean, root = _flatten(normal_parts(initial_law(model)))
        move = functools.partial(_linearise, _moves(model, y), _origin(model, num_steps))
    else:
        system = form.system()
        flat[list(system.diffuse)] = True
        cov = jnp.where(flat[:, None] | flat[None], np.diag(flat), system.initial_cov)
        mean, root = system.initial_mean, factorise(cov).lower
        roots = system.replace(transition_cov=factorise(system.transition_cov).lower)

        def move(t: Array) -> tuple[Array, ...]:  # type: ignore[misc]
            step = roots.at(t + 1)
            return step.f[:, 0], step.F, step.Q

    first, rest = (mean, jnp.zeros_like(root), root), jax.vmap(move)(jnp.arange(num_steps - 1))
    arrays = (jnp.concatenate([a[None], b]) for a, b in zip(first, rest, strict=True))
    proper = jnp.ones((num_steps, size)).at[0].set(~flat)
    return LinearState(*(array.astype(float_dtype()) for array in (*arrays, proper)))


def bends(model: StateSpaceModel, y: Array, state: LinearState, path: Array) -> Array:
    """Whether the transition departs from `state` on this path, as a step function would."""
    if declared_form(model) is not None:
        return jnp.asarray(False)
    shape = _origin(model, len(path)).shape

    def departs(x: Array, t: Array, offset: Array, matrix: Array) -> Array:
        mean = _flatten(normal_parts(_moves(model, y)(x.reshape(shape), t)))[0]
        slack = jnp.finfo(x.dtype).eps ** 0.5 * (jnp.abs(offset) + jnp.abs(matrix) @ jnp.abs(x))
        return jnp.any(jnp.abs(mean - offset - matrix @ x) > slack)

    times = jnp.arange(len(path) - 1)
    return jax.vmap(departs)(path[:-1], times, state.offset[1:], state.matrix[1:]).any()


def require_linear_state(model: Model, y: Array) -> Any:
    """Return the model if SPDK can serve it; else say what it lacks."""
    if not isinstance(model, StateSpaceModel):
        return require_densities(model, y, "xj.SPDK")
    obstacle, diffuse = inspect_laws(_obstacle, model, len(y))
    if obstacle is not None:
        raise refusal(model, obstacle)
    laws = ("observation", "transition") if sees_y(model) else ("observation",)
    return model if diffuse else require_densities(model, y, "xj.SPDK", laws)


def refusal(model: Model, obstacle: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        "xj.SPDK needs a linear Gaussian state and an observation density, and "
        f"{type(model).__name__}.{obstacle}."
    )


def _obstacle(model: StateSpaceModel, x: Array) -> tuple[str | None, bool]:
    """What stands in SPDK's way, and whether the start is diffuse, from the shapes alone."""
    form = declared_form(model)
    obstacle = _nonlinearity(model, x) if form is None else None
    if not has_density(observation_law(model, x, jnp.int32(0))):
        obstacle = obstacle or "observation is xj.Implicit"
    return obstacle, form is not None and bool(form.diffuse)


def _nonlinearity(model: StateSpaceModel, x: Array) -> str | None:
    t, move = jnp.int32(0), functools.partial(transition_law, model, y=None)
    for name, law in (("initial", initial_law(model)), ("transition", move(x, t))):
        if normal_parts(law) is None:
            return f"{name} is not a distrax or NumPyro normal law"
    for part, fault in ((1, "a mean that is not linear in x"), (2, "a variance that depends on x")):
        try:  # vmap refuses to leave unbatched an output that depends on its input
            jax.vmap(lambda x, part=part: _linearise(move, x, t)[part], out_axes=None)(x[None])
        except ValueError:
            return f"transition has {fault}"
    return None


def observes_linearly(model: StateSpaceModel, x: Array) -> bool:
    """Whether the observation is normal, with a slope and a variance that do not depend on x."""
    t, observe = jnp.int32(0), functools.partial(observation_law, model)
    if normal_parts(observe(x, t)) is None:
        return False
    try:
        jax.vmap(lambda x: _linearise(observe, x, t)[1:], out_axes=None)(x[None])
    except ValueError:
        return False
    return True


def declared_form(model: Any) -> LinearGaussian | None:
    """The linear form that a model gives of its state. Only such a state can start diffuse."""
    if isinstance(model, SignalModel):
        own = all(
            getattr(type(model), n) is vars(SignalModel)[n] for n in ("initial", "transition")
        )
        return model.noiseless_form() if own else None
    form = model.linear_form() if is_linear(model) else None
    return form if isinstance(form, LinearGaussian) else None


def _moves(model: StateSpaceModel, y: Array) -> Callable[[Array, Array], Law]:
    return lambda x, t: transition_law(model, x, t, jnp.asarray(y)[t])


def _linearise(law: Callable[[Array, Array], Law], x: Array, t: Array) -> tuple[Array, ...]:
    """A normal law's mean at x, its slope there, and the root of its covariance."""

    def moments(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        mean, root = _flatten(normal_parts(law(flat.reshape(x.shape), t)))
        return mean, (mean, root)

    slope, (mean, root) = jax.jacfwd(moments, has_aux=True)(x.ravel())
    return mean, slope, root


def _origin(model: StateSpaceModel, num_steps: int) -> Array:
    return jnp.zeros(state_spec(model, num_steps).shape)


def _flatten(parts: Any) -> tuple[Array, Array]:
    mean, root = parts
    return mean.ravel(), jnp.diag(root) if root.ndim == 1 else root
