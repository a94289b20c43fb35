"""A model's exogenous inputs, continued over the steps of a forecast."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from xmcjax.core.matching import match_labels, rows_on
from xmcjax.core.model import TimeVarying
from xmcjax.core.series import check_inputs
from xmcjax.core.values.labels import Labels, as_pandas, column_names, names_of, to_numbers
from xmcjax.runtime.arrays import is_concrete

_TOO_SHORT = "past its end", "varies over"  # in the checks of a model's laws, and of its form


def with_future(
    model: Any, y: Any, labels: Labels, inputs: Any, dates: Any, *, num_steps: int, horizon: int
) -> Any:
    """The checked model for the steps of y and the `horizon` after them, which fall on `dates`."""
    if not isinstance(inputs, Mapping | None):
        raise TypeError(
            'inputs maps each field to its future values, as in {"regressors": values}; got '
            f"{type(inputs).__name__}."
        )
    model, owner = match_labels(model, labels)[0], type(model).__name__
    lengths = _lengths(model, num_steps)
    for name, future in (inputs or {}).items():
        if name not in lengths:
            known = f"It has {', '.join(lengths)}." if lengths else "It has none."
            raise ValueError(f"{owner} has no input {name!r} with a value for each step. {known}")
        field = getattr(model, name)
        past = (values := field.values if isinstance(field, TimeVarying) else field)[:num_steps]
        future = _read(f"inputs[{name!r}]", future, values, dates, horizon)
        joined = (np if is_concrete(past, future) else jnp).concatenate([past, future])
        model = model.replace(**{name: TimeVarying(joined) if values is not field else joined})
    between = getattr(model, "between_steps", ())
    short = [
        name
        for name, length in _lengths(model, num_steps).items()
        if length < num_steps + horizon - (name in between)
    ]
    # Only a trial shows whether a plain array is an input, and how far it is read.
    if marked := [name for name in short if isinstance(getattr(model, name), TimeVarying)]:
        short = marked
    else:
        try:
            return check_inputs(model, y, horizon)[0]
        except ValueError as error:
            if not short or not any(sign in str(error) for sign in _TOO_SHORT):
                raise
    span = "" if dates is None else ", from {} to {}".format(*dates[[0, -1]].astype(str))
    raise ValueError(
        f"The forecast needs {' and '.join(f'{owner}.{name}' for name in short)} for {horizon} "
        f"steps after y{span}. Pass inputs={{{', '.join(f'{name!r}: ...' for name in short)}}} "
        "with those values, or give the model longer inputs."
    )


def _lengths(model: Any, num_steps: int) -> dict[str, int]:
    """Of the fields that vary in time, and of the plain arrays that are long enough to."""
    lengths = {}
    for name, field in vars(model).items():
        if isinstance(field, TimeVarying):
            lengths[name] = len(field.values)
        elif getattr(field, "ndim", 0) and len(field) >= num_steps - 1:
            lengths[name] = len(field)
    if hasattr(model, "system") or hasattr(model, "regime_transition"):  # its matrices are marked
        return {n: size for n, size in lengths.items() if type(getattr(model, n)) is TimeVarying}
    return lengths


def _read(place: str, future: Any, past: Any, dates: Any, horizon: int) -> Any:
    """Future values in the shape of the `past` ones. Dates and column names are matched."""
    if isinstance(future, TimeVarying):
        future = future.values
    if (data := as_pandas(future)) is not None:
        wanted = column_names(past)
        if data.ndim > 1 and wanted and (found := names_of(data.columns)):
            if absent := [name for name in wanted if name not in found]:
                raise ValueError(f"{place} has no column {', '.join(absent)}. Add it.")
            data = data.iloc[:, [found.index(name) for name in wanted]]
        future = to_numbers(data)[rows_on(place, data.index, dates)]
    xp: Any = np if is_concrete(future) else jnp
    shape = (horizon, *np.shape(past)[1:])
    try:
        future = xp.asarray(future) + 0
    except (TypeError, ValueError):
        raise ValueError(f"{place} must hold numbers, in rows of equal length.") from None
    if future.ndim == 0:
        return xp.full(shape, future)
    if len(future) >= horizon and future[:horizon].size == np.prod(shape):
        future = future[:horizon]
        if future.squeeze().shape == np.empty(shape).squeeze().shape:
            return future.reshape(shape)
    raise ValueError(
        f"{place} has shape {future.shape}, but {horizon} steps after y call for {shape}. Give it "
        "a row for each, or one number for all."
    )
