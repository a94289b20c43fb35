"""Checks of keys, counts and models. Values are checked where they are concrete."""

import dataclasses
import datetime
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from numpyro.distributions import constraints

from xmcjax.core.errors import warn
from xmcjax.core.identity import follow_laws
from xmcjax.core.model import (
    Default,
    Model,
    StateSpaceModel,
    TimeVarying,
    draw_initial,
    per_unit_fields,
)
from xmcjax.core.values.layout import Layout
from xmcjax.runtime.arrays import float_dtype, is_concrete, is_tracing
from xmcjax.runtime.compiling import quick_jit
from xmcjax.runtime.precision import require_float64
from xmcjax.runtime.programs import spare_maps

M = TypeVar("M", bound=Model)
_TIMES = datetime.date, datetime.timedelta
# Rounding steps as shares of a typical change: one that shows in any result, and one that shows if
# the state moves far less than y does.
_COARSE, _NOTICEABLE = 0.1, 1e-3
_LARGE = 1e3  # below it, nearly equal elements of a field are more likely meant to be so
_MAX_COLUMNS = 256  # that are looked at


def check_key(key: Any) -> None:
    """Refuse what is not one JAX random key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and shape == (2,)):
        raise TypeError(
            "The first argument must be one random key, such as jax.random.key(0); got "
            f"{type(key).__name__}{'' if shape is None else f' of shape {shape}'}."
        )


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as a Python integer of at least `minimum`."""
    whole = isinstance(value, float) and value.is_integer()
    try:
        count = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a whole number, fixed outside jit; got {value!r}."
        ) from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {count}.")
    return count


def check_choice(name: str, value: Any, choices: Iterable) -> None:
    """Refuse an option that is not among its choices."""
    if value not in (choices := tuple(choices)):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_levels(q: Any) -> None:
    """Refuse levels of quantiles outside [0, 1]."""
    if is_concrete(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
        raise ValueError(f"Quantile levels must lie between 0 and 1, such as 0.9; got {q}.")


def band_levels(level: float) -> tuple[float, float]:
    """The levels of the ends of a central band."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.8; got {level}.")
    return (1 - level) / 2, (1 + level) / 2


def check_element(element: int, size: int) -> int:
    """Refuse a position outside a flattened state of this size."""
    if not 0 <= element < size:
        raise ValueError(f"element must be from 0 to {size - 1}; got {element}.")
    return element


def find_elements(chosen: Any, names: Sequence[str]) -> list[int]:
    """The positions in a flat state of what is `chosen`: a position, a name, or several."""
    if np.ndim(chosen):
        return [i for one in chosen for i in find_elements(one, names)]
    if not isinstance(chosen, str):
        return [check_element(chosen, len(names))]
    if found := [i for i, name in enumerate(names) if chosen in (name, name.partition("[")[0])]:
        return found
    parts = dict.fromkeys(name.partition("[")[0] for name in names)
    raise ValueError(f"The state has no part {chosen!r}. It has {', '.join(parts)}.")


def find_element(chosen: int | str, names: Sequence[str]) -> int:
    """As `find_elements`, where only one will do."""
    if len(found := find_elements(chosen, names)) > 1:
        raise ValueError(f"{chosen!r} has several elements. Name one, as in {names[found[0]]!r}.")
    return found[0]


def check_model(model: M, num_steps: int) -> M:
    """Check a model for a series of this length, and return it with fields of uniform type.

    Uniform types keep `sigma=1` and `sigma=1.5` on one compiled program.
    """
    if not isinstance(model, Model):
        if isinstance(model, type) and issubclass(model, Model):
            raise TypeError(f"Pass an instance of the model, {model.__name__}(...), not its class.")
        raise TypeError(
            f"The model must be an xj.StateSpaceModel or an xj.PathModel; got "
            f"{type(model).__name__}."
        )
    require_one_unit(model)
    spare_maps()  # every verb passes here
    cls: Any = type(model)
    fields = {name: _check_field(model, name, real, num_steps) for name, real in _leaf_fields(cls)}
    model = dataclasses.replace(model, **fields)  # type: ignore[type-var]
    model.validate()
    if hasattr(model, "validate_form"):  # a linear form may hold arrays that vary in time
        model.validate_form(num_steps)
    follow_laws(model, num_steps)
    return model


def require_one_unit(model: Any) -> None:
    """Refuse a model that is for a whole panel."""
    if fields := per_unit_fields(model):
        raise ValueError(
            f"{type(model).__name__}.{fields[0]} has a value for each unit, so y must be an "
            "xj.Panel. For one unit alone, take its model from panel.models(model)."
        )


def check_whole_parts(model: Any, layout: Layout) -> None:
    """Refuse a first state whose whole numbers the floats beside them cannot hold."""
    rounds = layout.is_mixed and float_dtype() == np.float32 and isinstance(model, StateSpaceModel)
    if not rounds or is_tracing():
        return
    parts = layout.split(np.asarray(_first_state(model)))
    for name, kind in zip(layout.names, layout.kinds, strict=True):
        if kind == "int" and np.isnan(parts[name]).any():
            require_float64()
            raise ValueError(
                f"{type(model).__name__}.initial draws a count {name!r} that failed or reaches "
                "2²⁴, which float32 cannot hold beside floats. Check its parameters, make "
                'all parts whole, or call jax.config.update("jax_enable_x64", True).'
            )


@quick_jit()
def _first_state(model: StateSpaceModel) -> jax.Array:
    return draw_initial(jax.random.key(0), model)  # any key shows the size of the counts


@functools.cache
def _leaf_fields(cls: type) -> tuple[tuple[str, bool], ...]:
    """Each leaf field's name, and whether it holds real numbers."""
    return tuple(
        (field.name, "float" in str(field.type).lower())
        for field in dataclasses.fields(cls)
        if field.metadata.get("pytree_node", True)
    )


def _check_field(model: Model, name: str, real: bool, num_steps: int) -> Any:
    if type(value := getattr(model, name)) is Default:
        value = float(value)
    if type(value) is float and abs(value) < 1e38:  # the usual case, without NumPy's overhead
        array, constraint = np.array(value, float_dtype()), model.constraints.get(name)
        if constraint is None or constraint is constraints.real:
            return array
        if value > 1e-37 and (
            constraint is constraints.positive or constraint is constraints.nonnegative
        ):
            return array
        if not constraint.event_dim and constraint(array[()]):
            return array
    place = f"{type(model).__name__}.{name}"
    if isinstance(value, TimeVarying):
        length = np.shape(value.values)[0] if np.ndim(value.values) else 0
        num_steps -= name in getattr(model, "between_steps", ())
        if length < num_steps:
            raise ValueError(
                f"{place} varies over {length} steps, but {num_steps} are needed. Give it one "
                "entry for each step, on its first axis."
            )
        return TimeVarying(_check_array(value.values, place, real, model.constraints.get(name)))
    if isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value])):
        raise TypeError(
            f"{place} is not a number or an array. Declare it as a static field: "
            f"`{name}: ... = flax.struct.field(pytree_node=False)`."
        )
    return _check_array(value, place, real, model.constraints.get(name))


def _check_array(value: Any, place: str, real: bool, constraint: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value.astype(float_dtype()) if real else value  # type: ignore[attr-defined]
    if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
        return value
    array = np.asarray(value)
    if array.dtype.kind in "mM" or (array.dtype == object and isinstance(array.flat[0], _TIMES)):
        raise TypeError(
            f"{place} holds dates or lengths of time, which have no unit as numbers. Divide the "
            'gaps by a unit, as in np.diff(dates) / np.timedelta64(1, "D").'
        )
    too_long = array.dtype.kind in "iu" and array.size and np.abs(array).max() >= 2**31
    if real or array.dtype.kind == "f" or (too_long and float_dtype() == np.float32):
        if array.size > 1 and array.itemsize > 4 and np.abs(array).max() > _LARGE:
            check_digits(place, array, is_field=True)
        array = array.astype(float_dtype())
        if np.isnan(array).any():
            raise ValueError(f"{place} contains NaN. Give it finite values.")
    if constraint is not None and not np.all(constraint(array)):
        shown = f"; got {value}" if array.size == 1 else ""
        raise ValueError(f"{place} must be {describe(constraint)}{shown}.")
    on_device = isinstance(value, jax.Array) and value.ndim and value.dtype == array.dtype
    return value if on_device else array


def check_digits(name: str, values: np.ndarray, *, is_field: bool = False) -> None:
    """Ask for float64 if float32 is too coarse, at the level of `values`, for their changes."""
    if float_dtype() != np.float32 or len(values) < 2:
        return
    columns = np.asarray(values, np.float64).reshape(len(values), -1)
    for column in columns.T[:_MAX_COLUMNS]:
        column = column[np.abs(column) < 1e38]
        changes, sizes = np.abs(np.diff(column)), np.abs(column[1:])
        real = changes > 1e-12 * sizes  # above the rounding of float64 itself
        if not real.any() or (is_field and (column == column.astype(np.float32)).all()):
            continue
        spacing = np.spacing(sizes[real].astype(np.float32))
        share = np.median(spacing / changes[real])
        if share > (_COARSE if is_field else _NOTICEABLE):
            require_float64()
        if share > _COARSE:
            return warn(
                f"{name} holds values such as {column[1:][real][0]:.12g}, which change by about "
                f"{np.median(changes[real]):.3g}, and float32 rounds them to steps of "
                f"{np.median(spacing):.3g}. Subtract a constant, or enable float64 at the start of "
                'the program: jax.config.update("jax_enable_x64", True).',
                once=True,
            )


def describe(constraint: constraints.Constraint) -> str:
    """What a constraint asks, in words that follow "must be"."""
    low, high = (getattr(constraint, name, None) for name in ("lower_bound", "upper_bound"))
    bounds = [
        f"{closed if np.all(constraint(np.asarray(bound))) else strict} "
        + (str(np.asarray(bound)) if np.ndim(bound) else f"{bound:g}")
        for bound, closed, strict in ((low, "at least", "above"), (high, "at most", "below"))
        if bound is not None
    ]
    if constraint is constraints.real:
        return "finite"
    return " and ".join(bounds) or f"in the set {constraint!r}"
