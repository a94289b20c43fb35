"""A model's exogenous inputs: which they are, and how they go on over the steps of a forecast."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from xmcjax.core.inputs import input_lengths, is_marked, rows_suffice, with_inputs
from xmcjax.core.matching import (
    field_values,
    fields_read,
    later_dates,
    match_labels,
    row_for_last_step,
    rows_on,
)
from xmcjax.core.model import StateSpaceModel
from xmcjax.core.series import check_inputs
from xmcjax.core.values.labels import Labels, as_pandas, column_names, names_of, to_numbers
from xmcjax.core.values.times import as_times
from xmcjax.runtime.arrays import is_concrete

_TOO_SHORT = "past its end", "varies over"  # in the checks of a model's laws, and of its form


def forecast_dates(model: Any, labels: Labels, inputs: Any, horizon: int) -> Any:
    """The labels of the steps after y, from its calendar or from dated inputs; else None."""
    given = inputs if isinstance(inputs, Mapping) else {}
    futures = {name: as_pandas(field_values(future)) for name, future in given.items()}
    dated = {n: a for n, a in futures.items() if a is not None and as_times(a.index) is not None}
    fields = [field for name, field in vars(model).items() if name not in dated]
    return later_dates(fields, labels, horizon, dated.values())


def with_future(
    model: Any, y: Any, labels: Labels, inputs: Any, dates: Any, *, num_steps: int, horizon: int
) -> Any:
    """The checked model for the steps of y and the `horizon` after them, which fall on `dates`."""
    if not isinstance(inputs, Mapping | None):
        raise TypeError(
            'inputs maps each field to its future values, as in {"regressors": values}; got '
            f"{type(inputs).__name__}."
        )
    checked = check_inputs(model, y)[0] if inputs else None
    model, owner = match_labels(model, labels)[0], type(model).__name__
    lengths = input_lengths(model, num_steps)
    for name, future in (inputs or {}).items():
        if name not in lengths:
            known = f"It has {', '.join(lengths)}." if lengths else "It has none."
            raise ValueError(f"{owner} has no input {name!r} with a value for each step. {known}")
        field, role = getattr(model, name), _role(checked, name, num_steps)
        place = f"inputs[{name!r}]"
        rows = _continued(
            place, field_values(field), future, role, labels, dates, num_steps, horizon
        )
        model = with_inputs(model, {name: rows})
    between = getattr(model, "between_steps", ())
    short = [
        name
        for name, length in input_lengths(model, num_steps).items()
        if length < num_steps + horizon - (name in between)
    ]
    # Only a trial shows whether a plain array is an input, and how far it is read.
    if marked := [name for name in short if is_marked(model, name)]:
        short = marked
    else:
        try:
            return check_inputs(model, y, horizon)[0]
        except ValueError as error:
            if not short or not any(sign in str(error) for sign in _TOO_SHORT):
                raise
    ends = None if dates is None else dates.to_flat_index()[[0, -1]].astype(str)
    span = "" if ends is None else f", from {ends[0]} to {ends[1]}"
    raise ValueError(
        f"The forecast needs {' and '.join(f'{owner}.{name}' for name in short)} for {horizon} "
        f"steps after y{span}. Pass inputs={{{', '.join(f'{name!r}: ...' for name in short)}}} "
        "with those values, or give the model longer inputs."
    )


class _Role(NamedTuple):
    """How a model uses an input's row for the last observed step."""

    moves: bool  # the transition reads the input
    is_free: bool  # nothing up to the end of y reads that row, so it serves only the first move


def _role(model: Any, name: str, num_steps: int) -> _Role:
    if name in getattr(model, "between_steps", ()):
        return _Role(True, True)
    if not isinstance(model, StateSpaceModel):
        return _Role(False, False)
    read = fields_read(model, num_steps)
    if name not in read.transition or name in read.observation:
        return _Role(name in read.transition, False)
    is_free = rows_suffice(model, name, num_steps - 1, num_steps)  # else step t reads row t + 1
    return _Role(is_free, is_free)


def _continued(
    place: str,
    own: Any,
    future: Any,
    role: _Role,
    labels: Labels,
    dates: Any,
    num_steps: int,
    horizon: int,
) -> Any:
    """An input's `own` rows for y, and after them the `future` ones: a row for every step."""
    known = min(len(own), num_steps)
    start, count = min(known, num_steps - role.is_free), horizon
    if (data := as_pandas(future := field_values(future))) is not None:
        future, index = to_numbers(_same_columns(place, data, own)), data.index
        last = row_for_last_step(index, labels.index)
        is_dated = bool(getattr(own, "axes", ())) and as_times(own.axes[0]) is not None
        if is_dated and row_for_last_step(own.axes[0], labels.index) == num_steps - 2:
            known, last = num_steps - 1, None  # each move stands under the date at which it ends
        elif is_dated and known < num_steps and last is None and as_times(index) is not None:
            raise ValueError(
                f"{place} has no row for {labels.step(num_steps - 1)}, the last of y, where the "
                "first move of the forecast starts. Add that row."
            )
        if role.moves and last is not None:
            # That row leads to the first step of the forecast, and the last step starts no move.
            start, count = num_steps - 1, horizon + (not role.is_free)
            later = None if dates is None else dates[: count - 1]
            future = future[np.append(last, _rows_after(place, index, later, last))]
        elif (rows := rows_on(place, index, dates)) is not None:
            start, future = known, future[rows]
    future = _as_rows(place, future, own[:start], count)
    xp: Any = np if is_concrete(own, future) else jnp
    rows = xp.concatenate([own[:start], future])
    # A row for the last step of the forecast is never read if the input only serves the moves.
    return xp.concatenate([rows, rows[-1:]])[: num_steps + horizon] if role.is_free else rows


def _rows_after(place: str, index: Any, dates: Any, last: int) -> np.ndarray:
    """The rows on these dates; or without dates, those that follow row `last`."""
    if dates is not None and not len(dates):
        return np.arange(0)
    rows = rows_on(place, index, dates)
    return np.arange(last + 1, len(index)) if rows is None else rows


def find_inputs(model: Any, num_steps: int) -> list[str]:
    """The fields that are marked so, and the plain arrays that a law reads by step."""
    names = input_lengths(model, num_steps)
    few = max(num_steps - 2, 1)
    return [n for n in names if is_marked(model, n) or _is_read_by_step(model, n, few, num_steps)]


def _is_read_by_step(model: Any, name: str, few: int, num_steps: int) -> bool:
    return not rows_suffice(model, name, few, num_steps) and rows_suffice(
        model, name, few, max(few - 2, 1)
    )


def _same_columns(place: str, data: Any, own: Any) -> Any:
    """A frame of future values, with the columns of the input and in their order."""
    if data.ndim == 1 or not (wanted := column_names(own)) or not (found := names_of(data.columns)):
        return data
    if absent := [name for name in wanted if name not in found]:
        raise ValueError(f"{place} has no column {', '.join(absent)}. Add it.")
    return data.iloc[:, [found.index(name) for name in wanted]]


def _as_rows(place: str, future: Any, past: Any, count: int) -> Any:
    """`count` rows in the shape of the `past` ones."""
    xp: Any = np if is_concrete(future) else jnp
    shape = (count, *np.shape(past)[1:])
    try:
        future = xp.asarray(future) + 0
    except (TypeError, ValueError):
        raise ValueError(f"{place} must hold numbers, in rows of equal length.") from None
    if future.ndim == 0:
        return xp.full(shape, future)
    if len(future) > max(count + 1, len(past)) or len(future) == len(past) + count > count:
        if not _starts_with(future, past):
            raise ValueError(
                f"{place} has {len(future)} rows, which is too many for the {count} steps after y, "
                "and it does not start with the input's past values. Pass only the future rows."
            )
        future = future[len(past) :]
    if len(future) >= count and future[:count].size == np.prod(shape):
        future = future[:count]
        if future.squeeze().shape == np.empty(shape).squeeze().shape:
            return future.reshape(shape)
    raise ValueError(
        f"{place} has shape {future.shape}, but {count} steps after y call for {shape}. Give it "
        "a row for each, or one number for all."
    )


def _starts_with(column: Any, past: Any) -> bool:
    """Whether an input was given whole, with its past rows first."""
    first = column[: len(past)]
    if not is_concrete(first, past) or first.size != np.size(past):
        return False
    return np.allclose(first.ravel(), np.ravel(past), rtol=1e-6, atol=0, equal_nan=True)
