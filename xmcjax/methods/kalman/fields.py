"""The fields that the linear models share: their shapes, their checks and the initial law."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from xmcjax.core.checks import check_model
from xmcjax.core.errors import UnsupportedModelError, warn
from xmcjax.core.model import TimeVarying
from xmcjax.methods.linalg import stationary_cov
from xmcjax.runtime.arrays import float_dtype, is_concrete
from xmcjax.runtime.precision import require_float64

REQUIRED = ("transition_matrix", "transition_cov", "observation_matrix", "observation_cov")
_NEAR_UNIT, _MAX_ROUNDING = 0.9, 0.002


def values_of(field: Any) -> Any:
    return field.values if isinstance(field, TimeVarying) else field


def step_shape(field: Any) -> tuple[int, ...]:
    """The shape of a field at one step."""
    return np.shape(values_of(field))[isinstance(field, TimeVarying) :]


def as_array(field: Any, shape: tuple[int, ...]) -> Array:
    """A checked field with this shape, after any time axis. None is zero, and a number fills it."""
    if field is None:
        return jnp.zeros(shape, float_dtype())
    array = jnp.asarray(values_of(field), float_dtype())
    if step_shape(field) != ():
        return array
    return jnp.broadcast_to(array.reshape(array.shape + (1,) * len(shape)), array.shape + shape)


def sizes(model: Any) -> tuple[int, int]:
    """The sizes of the state and of the observation."""
    state, observation = step_shape(model.transition_matrix), step_shape(model.observation_matrix)
    return state[0] if state else 1, observation[0] if len(observation) > 1 else 1


def form_shapes(model: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of a state and an observation, which a diffuse model cannot simulate."""
    dx, dy = sizes(model.linear_form())
    return (dx,), (dy,)


def conforms(found: tuple[int, ...] | None, shape: tuple[int, ...]) -> bool:
    """Whether an array has this shape, or is a number in place of a vector or 1 × 1 matrix."""
    return found == shape or (found == () and (len(shape) == 1 or set(shape) == {1}))


def check_form(model: Any, num_steps: int, kind: Any) -> None:
    """Check the linear form of a user's model. The package's own check their fields, for less."""
    if type(model).__module__.startswith("xmcjax.") or (form := model.linear_form()) is model:
        return
    if not isinstance(form, kind):
        raise TypeError(
            f"{type(model).__name__}.linear_form must return an xj.{kind.__name__}; got "
            f"{type(form).__name__}. An xj.LinearModel gives an xj.LinearGaussian, and an "
            "xj.FlexibleModel an xj.FlexibleLinear."
        )
    check_model(form, num_steps)


def check_numbers(model: Any, *names: str) -> None:
    """Check that each of these fields is one finite number."""
    for name in names:
        value = getattr(model, name)
        if getattr(value, "shape", None) != ():
            raise ValueError(
                f"{type(model).__name__}.{name} must be one number. For several series, or values "
                "that vary in time, use xj.LinearGaussian."
            )
        if not isinstance(value, jax.core.Tracer) and math.isinf(value):
            flat = " For a flat initial law, set diffuse=True." * (name == "initial_var")
            raise ValueError(f"{type(model).__name__}.{name} must be finite.{flat}")


def check_shapes(model: Any, shapes: dict[str, tuple[int, ...]]) -> None:
    """Check that the fields have these shapes at each step, and finite values."""
    owner = type(model).__name__
    needed = REQUIRED if model.stationary or model.diffuse is True else (*REQUIRED, "initial_cov")
    for name, shape in shapes.items():
        field = getattr(model, name)
        if field is None:
            if name in needed:
                other = ", or set stationary=True or diffuse=True" * (name == "initial_cov")
                raise ValueError(f"{owner}.{name} is missing. Give it a value{other}.")
            continue
        values = values_of(field)
        if isinstance(values, list | tuple):
            raise ValueError(f"{owner}.{name} is not an array. Give it rows of equal length.")
        if name.startswith("initial") and isinstance(field, TimeVarying):
            raise ValueError(f"{owner}.{name} cannot vary in time. Pass a plain array.")
        found = step_shape(field)
        if not conforms(found, shape):
            dx, dy = sizes(model)
            timed = found[1:] == shape and not name.startswith("initial")
            raise ValueError(
                f"{owner}.{name} has shape {found}, but {dx} states (the rows of "
                f"transition_matrix) and {dy} series (the rows of observation_matrix) call for "
                f"{shape}.{' If its first axis is time, wrap it in xj.TimeVarying.' * timed}"
            )
        if is_concrete(values) and not np.isfinite(values).all():
            flat = " For a flat initial law, set diffuse=True or list the diffuse elements."
            raise ValueError(f"{owner}.{name} must be finite.{flat * (name == 'initial_cov')}")


def check_cov(place: str, field: Any) -> None:
    """Refuse a matrix that is not symmetric and positive semi-definite, in any units."""
    if field is None or not is_concrete(field):
        return
    cov = np.asarray(values_of(field), np.float64)
    cov = cov.reshape(-1, *(step_shape(field) or (1, 1)))
    # Values often arrive rounded to float32, whatever the precision in use.
    slack = 10 * cov.shape[-1] * np.finfo(np.float32).eps
    variances = np.diagonal(cov, axis1=1, axis2=2)
    floor = np.finfo(np.float64).eps * np.abs(cov).max(axis=(1, 2))[:, None] / slack
    sd = np.sqrt(np.maximum(np.maximum(np.abs(variances), floor), np.finfo(np.float64).tiny))
    scaled = cov / sd[:, :, None] / sd[:, None, :]
    if (bad := np.abs(scaled - scaled.mT).max(axis=(1, 2)) > slack).any():
        fault = "is not symmetric"
    elif (bad := np.linalg.eigvalsh(scaled)[:, 0] < -slack).any():
        lowest = np.linalg.eigvalsh(cov[bad.argmax()])[0]
        fault = f"is not positive semi-definite (it has the eigenvalue {lowest:.3g})"
    else:
        return
    when = f" at step {bad.argmax()}" if isinstance(field, TimeVarying) else ""
    raise ValueError(f"{place} {fault}{when}. It must be a covariance matrix.")


def check_stable(place: str, matrix: Any, mend: str) -> None:
    """Refuse a transition matrix that has no stationary law."""
    if not is_concrete(matrix) or np.size(matrix) == 0:
        return
    radius = np.abs(np.linalg.eigvals(np.atleast_2d(np.asarray(matrix, np.float64)))).max()
    if radius >= 1 - 2 * np.finfo(float_dtype()).eps:
        if radius < 1:
            require_float64()
        raise ValueError(
            f"{place} has a root of modulus {radius:.6g}, so there is no stationary law to start "
            f"from. {mend}"
        )
    if radius > _NEAR_UNIT and float_dtype() == np.float32 and _loses_digits(matrix, radius):
        require_float64()
        warn(
            f"{place} has a root of modulus {radius:.6g}, so near 1 that float32 loses the digits "
            "of its stationary law, and the results are unreliable. Enable float64 at the start of "
            'the program: jax.config.update("jax_enable_x64", True).',
            once=True,
        )


def _loses_digits(matrix: Any, radius: float) -> bool:
    """Whether rounding the stationary covariance would move its conditional variances."""
    square, eps = np.atleast_2d(np.asarray(matrix, np.float64)), np.finfo(np.float32).eps
    cov, power = np.eye(len(square)), square
    for _ in range(32):  # by doubling
        cov, power = cov + power @ cov @ power.T, power @ power
    sd = np.sqrt(np.diagonal(cov))
    least = np.linalg.eigvalsh(cov / np.outer(sd, sd))[0]
    # Each doubling amplifies the last one's rounding, over a memory of 1 / (1 − radius) steps.
    return bool(eps / max(min(least, 1 - radius), 1e-300) > _MAX_ROUNDING)


def diffuse_elements(model: Any, size: int) -> tuple[int, ...]:
    """The positions that a model's `diffuse` field names."""
    if isinstance(model.diffuse, bool):
        return tuple(range(size)) if model.diffuse else ()
    listed = isinstance(model.diffuse, tuple)
    if not listed or not all(type(i) is int and 0 <= i < size for i in model.diffuse):
        raise ValueError(
            f"{type(model).__name__}.diffuse must be True, False or a list of positions from 0 to "
            f"{size - 1}; got {model.diffuse!r}."
        )
    return tuple(sorted(set(model.diffuse)))


def freeze_diffuse(model: Any) -> None:
    """Make a list of diffuse elements hashable, as a static field must be."""
    if not isinstance(model.diffuse, bool | tuple):
        listed = np.asarray(model.diffuse).tolist()
        object.__setattr__(model, "diffuse", tuple(listed) if isinstance(listed, list) else listed)


def check_start(model: Any, size: int, place: str, matrix: Callable[[], Any]) -> None:
    """Check the initial law. `matrix()` gives the transition that a stationary start assumes."""
    owner, flat = type(model).__name__, diffuse_elements(model, size)
    check_cov(f"{owner}.initial_cov", model.initial_cov)
    if not model.stationary:
        return
    for name in ("initial_mean", "initial_cov"):
        if getattr(model, name) is not None:
            raise ValueError(f"{owner}.{name} conflicts with stationary=True. Leave one out.")
    with jax.ensure_compile_time_eval():
        transition = matrix()
    if is_concrete(transition):
        transition, rest = np.asarray(transition), np.setdiff1d(np.arange(size), flat)
        if transition[rest][:, list(flat)].any():
            raise ValueError(
                f"{place} lets a diffuse element drive a stationary one. List both in `diffuse`."
            )
        mend = "List the elements that are not stationary in `diffuse`, or give initial_cov."
        check_stable(place, transition[rest][:, rest], mend)


def stationary_law(
    offset: Array, matrix: Array, cov: Array, diffuse: tuple[int, ...]
) -> tuple[Array, Array]:
    """The stationary mean and covariance of the elements that are not diffuse."""
    rest = ~np.isin(np.arange(len(offset)), diffuse)
    matrix, cov = (jnp.where(np.outer(rest, rest), a, 0.0) for a in (matrix, cov))
    mean = jnp.linalg.solve(jnp.eye(len(offset)) - matrix, jnp.where(rest, offset, 0.0))
    return mean, stationary_cov(matrix, cov)


def refuse_diffuse(model: Any) -> None:
    """Say that a diffuse start has no draws and no density."""
    if model.diffuse:
        raise UnsupportedModelError(
            f"{type(model).__name__} has a diffuse start, which cannot be simulated and has no "
            "density. Give it a proper initial law, as model.replace(diffuse=False) does where "
            "that has a default."
        )


def pad_steps(
    mean: Any, cov: Any, steps: Sequence[Mapping[str, Any]], shapes_for: Callable
) -> dict[str, Any]:
    """Pad steps of changing size into fields, whose shapes are `shapes_for(dx, dy, lags)`."""
    mean, cov = np.atleast_1d(mean), np.atleast_2d(cov)
    if cov.shape != (len(mean), len(mean)) or not steps:
        raise ValueError(
            "Give initial_cov a row and a column for each mean, and at least one step."
        )
    checked = []
    before: tuple[int, int | None] = len(mean), None
    for t, step in enumerate(steps):
        if lacking := [name for name in REQUIRED if name not in step]:
            raise ValueError(
                f"Step {t} has no {lacking[0]}. Give every step {', '.join(REQUIRED)}."
            )
        arrays = {n: np.array(a, float, ndmin=1 if "offset" in n else 2) for n, a in step.items()}
        dx, dy = len(arrays["transition_cov"]), len(arrays["observation_cov"])
        shapes = shapes_for(dx, dy, dy if before[1] is None else before[1])
        shapes |= {"transition_matrix": (dx, before[0]), "lagged_state_matrix": (dy, before[0])}
        for name, array in arrays.items():
            if name not in shapes:
                raise ValueError(f"Step {t} names {name!r}. Choose from: {', '.join(shapes)}.")
            if array.shape != shapes[name]:
                raise ValueError(
                    f"{name} has shape {array.shape} at step {t}, but the covariances of that step "
                    f"and the one before call for {shapes[name]}."
                )
        checked.append(arrays)
        before = dx, dy

    def pad(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.pad(array, [(0, n - m) for n, m in zip(shape, array.shape, strict=True)])

    dx = max(len(mean), *(len(step["transition_cov"]) for step in checked))
    dy = max(len(step["observation_cov"]) for step in checked)
    padded: dict[str, Any] = {"initial_mean": pad(mean, (dx,)), "initial_cov": pad(cov, (dx, dx))}
    for name, shape in shapes_for(dx, dy, dy).items():
        if any(name in step for step in checked):
            entries = [pad(step.get(name, np.zeros(shape)), shape) for step in checked]
            padded[name] = TimeVarying(np.stack(entries))
    return padded
