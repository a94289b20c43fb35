"""A model's fields, matched to a series: by dates, by the names of columns, and by its gaps."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from xmcjax.core.checks import M, check_model
from xmcjax.core.errors import UnsupportedModelError
from xmcjax.core.model import (
    Model,
    StateSpaceModel,
    TimeVarying,
    draw_observation,
    draw_transition,
    own_model,
)
from xmcjax.core.shapes import inspect_laws
from xmcjax.core.values.calendars import LONGEST_CLOSURE_DAYS
from xmcjax.core.values.labels import Labelled, Labels, labelled, names_of
from xmcjax.core.values.times import as_later_labels, as_times, calendar_of, following
from xmcjax.runtime.arrays import float_dtype, is_concrete

_MAY_HAVE_LABELS = {Labelled, TimeVarying}
_TRIAL_PATHS = 64  # on which a stand-in for a missing input must change nothing


def match_labels(model: M, labels: Labels) -> tuple[M, tuple[str, ...]]:
    """The model with its inputs on the dates of y, and the order in which it names y's columns."""
    if labels.short_inputs:
        model = model.replace(
            **{n: _with_skipped_rows(model, n, labels) for n in labels.short_inputs}
        )
    if not has_labels(model):
        return model, ()
    orders: dict[frozenset, tuple[str, ...]] = {}
    matched, columns = {}, names_of(labels.names)
    for name, field in vars(model).items():
        if not (axes := list(_axes(field))):
            continue
        varies, place = isinstance(field, TimeVarying), f"{type(model).__name__}.{name}"
        values = np.asarray(field.values if varies else field)
        if timed := varies or as_times(axes[0]) is not None:
            between = name in getattr(model, "between_steps", ())
            rows: Any = slice(None)
            if varies or _is_per_step(axes[0], labels.index):
                rows = _rows(place, axes[0], labels.index, may_end_early=between or not varies)
            values, axes[0] = values[rows], axes[0][rows]
        # The columns of an input are its own, such as regressors, unless it is added to y.
        for axis in range(timed, len(axes)) if not timed or is_of_y(name) else ():
            names = names_of(axes[axis])
            if len(set(names)) < max(len(names), 2):
                continue
            if axis == timed and is_of_y(name) and len(names) == len(columns):
                column_order(columns, names, place)
            order = [names.index(n) for n in orders.setdefault(frozenset(names), names)]
            values, axes[axis] = values.take(order, axis), axes[axis][order]
        values = labelled(values, axes, field_values(field).name)
        matched[name] = TimeVarying(values) if varies else values
    return model.replace(**matched), orders.get(frozenset(columns), ())


def rows_on(place: str, own: Any, dates: Any) -> np.ndarray | None:
    """The rows of future values that fall on these dates; None if they go by position."""
    times, wanted = _comparable(own, dates)
    if times is not None and wanted is not None:
        return _find(place, own, times, dates, wanted, "the forecast")
    are_row_numbers = dates is not None and dates.dtype.kind in "iu" and own.is_unique
    return own.get_indexer(dates) if are_row_numbers and dates.isin(own).all() else None


def row_for_last_step(own: Any, index: Any) -> int | None:
    """The row of future values that has the last date of y, if there is one."""
    times, wanted = _comparable(own, index)
    if times is None or wanted is None:  # row numbers match too, unless they only count from 0
        if index is None or index.dtype.kind not in "iu" or not names_of(own):
            return None
        times, wanted = own, index
    return next(iter(np.flatnonzero(times == wanted[-1]).tolist()), None)


def later_dates(fields: Iterable, labels: Labels, horizon: int, futures: Iterable = ()) -> Any:
    """The labels of the steps after y, or None if neither a calendar nor an input tells them.

    The inputs are among a model's `fields`, or are pandas objects in `futures`. They take
    precedence over a market's calendar, since they know the holidays.
    """
    index = labels.index
    if as_times(index) is None or _is_fixed(calendar_of(index)):
        return following(index, horizon)
    dated = [future.index for future in futures] + [
        _axes(field)[0]
        for field in fields
        if _axes(field) and (isinstance(field, TimeVarying) or _is_per_step(_axes(field)[0], index))
    ]
    found = []
    for times, wanted in (_comparable(own, index) for own in dated):
        if times is not None and wanted is not None and times.is_unique:
            found.append(times[_later_rows(times, wanted)][:horizon])
    found.sort(key=len, reverse=True)
    if any(not dates.equals(found[0][: len(dates)]) for dates in found):
        raise ValueError(
            "The inputs go on after y with different dates. Give them all a row for each date of "
            "the forecast."
        )
    if not found or len(found[0]) < horizon:
        return following(index, horizon)
    dates, own_times = found[0], as_times(index)
    if own_times.dtype.kind == "M" and dates.dtype.kind == "M" and dates.tz is None:
        dates = dates.tz_localize(own_times.tz)
    same_type = dates.dtype.kind == own_times.dtype.kind
    return as_later_labels(dates, index) if same_type else dates


def inputs_without_rows(
    model: Model, index: Any, skipped: np.ndarray, horizon: int
) -> tuple[str, ...]:
    """The inputs that have rows for y's own rows, but not for the `skipped` periods of `index`."""
    num_rows, names = int((~skipped).sum()), []
    for name, field in vars(model).items():
        values, varies = field_values(field), isinstance(field, TimeVarying)
        if not may_be_input(model, name) or not getattr(values, "ndim", 0):
            continue
        times, wanted = _comparable(_axes(field)[0], index) if _axes(field) else (None, None)
        if times is not None and wanted is not None:
            per_step = varies or _is_per_step(_axes(field)[0], index[~skipped])
            is_short = per_step and not wanted[skipped].isin(times).all()
        elif not varies:
            is_short = len(values) in {num_rows - 1, num_rows, num_rows + horizon} - {1}
        elif len(values) > len(index) and not horizon:
            raise ValueError(
                f"y skips {index[skipped.argmax()]}, and {type(model).__name__}.{name} has no "
                "dates to show whether it skips that period too. Give it dates, with pandas."
            )
        else:
            between = name in getattr(model, "between_steps", ()) and len(values) != num_rows
            is_short = len(values) < len(index) + horizon - between
        if is_short:
            names.append(name)
    return tuple(names)


def _with_skipped_rows(model: Model, name: str, labels: Labels) -> Any:
    """An input that only the observation reads, with the previous row in each skipped period."""
    import pandas as pd

    field, own_index = getattr(model, name), labels.index[~labels.skipped]
    values, axes = field_values(field), list(_axes(field))
    rows = np.arange(len(values))
    times, wanted = _comparable(axes[0], labels.index) if axes else (None, None)
    if times is not None and wanted is not None:
        place = f"{type(model).__name__}.{name}"
        rows = _find(place, axes[0], times, own_index, wanted[~labels.skipped], "y")
        later = _later_rows(times, wanted)
        rows, axes[0] = np.append(rows, later), wanted.append(times[later])
    elif len(rows) < len(own_index):
        return field  # its check will say that it is too short
    rows = np.append(rows[np.cumsum(~labels.skipped) - 1], rows[len(own_index) :])
    if not axes:
        values = values[rows]
    else:
        if wanted is None or times is None:
            axes[0] = pd.RangeIndex(len(rows))
        values = labelled(np.asarray(values)[rows], axes, values.name)
    return TimeVarying(values) if isinstance(field, TimeVarying) else values


def undated_inputs(model: Model, num_rows: int) -> dict[str, Any]:
    """The values of the fields without dates that have at least this many rows."""
    return {
        name: field_values(field)
        for name, field in vars(model).items()
        if may_be_input(model, name)
        and not (_axes(field) and as_times(_axes(field)[0]) is not None)
        if getattr(field_values(field), "shape", ())[:1] >= (num_rows,)
    }


def may_be_input(model: Model, name: str) -> bool:
    """Among the matrices of a linear model, only those that are marked so vary in time."""
    has_matrices = hasattr(model, "system") or hasattr(model, "regime_transition")
    return not has_matrices or isinstance(getattr(model, name), TimeVarying)


def check_on_series(model: M, values: Array, horizon: int = 0) -> M:
    """The checked model. An input may be absent where y is missing, if it is not used there."""
    try:
        return check_model(model, len(values) + horizon)
    except ValueError:
        if type(values) is not np.ndarray or not np.isnan(values).any():
            raise
        missing = np.pad(np.isnan(values).reshape(len(values), -1), ((0, horizon), (0, 0)))
        return check_model(_fill_unused_inputs(model, missing), len(missing))


def column_order(found: tuple[str, ...], wanted: tuple[str, ...], owner: str) -> list[int] | None:
    """Where each wanted name stands among the columns of y; None if nothing need move."""
    if found == wanted or len(wanted) < 2 or len(found) != len(wanted) or not names_of(found):
        return None
    if sorted(found) != sorted(wanted) or len(set(found)) < len(found):
        raise ValueError(
            f"y has the columns {list(found)}, but {owner} is for {list(wanted)}. Rename them, or "
            "pass y.to_numpy() to match them by position."
        )
    return [found.index(name) for name in wanted]


def has_labels(model: Any) -> bool:
    if not isinstance(model, Model) or _MAY_HAVE_LABELS.isdisjoint(map(type, vars(model).values())):
        return False
    return any(map(_axes, vars(model).values()))


def labelled_like(value: Any, field: Any) -> Any:
    """A new value of a field, with the labels that it had."""
    if not (axes := _axes(field)):
        return value
    values = labelled(np.asarray(field_values(value)), axes, field_values(field).name)
    return TimeVarying(values) if isinstance(value, TimeVarying) else values


def check_form_dates(model: Any, labels: Labels, num_steps: int) -> None:
    """Refuse a dated input that a linear form takes from outside the model, on other dates."""
    if not hasattr(model, "linear_form") or type(model).__module__.startswith("xmcjax."):
        return
    for name, own in inspect_laws(_inputs_of_form, model, num_steps).items():
        rows = _rows(f"{type(model).__name__}.linear_form's {name}", own, labels.index, True)
        if not np.array_equal(np.arange(len(own))[rows], np.arange(len(own))):
            raise ValueError(
                f"{type(model).__name__}.linear_form gives {name} on other dates than those of y. "
                "Make that input a field of the model, which is then matched to them."
            )


def _inputs_of_form(model: Any, _: Array) -> dict[str, Any]:
    fields = vars(model.linear_form()).items()
    return {name: _axes(f)[0] for name, f in fields if isinstance(f, TimeVarying) and _axes(f)}


def has_dated_inputs(model: Any) -> bool:
    fields = vars(model).values()
    return any(as_times(axes[0]) is not None for field in fields if (axes := _axes(field)))


def _fill_unused_inputs(model: M, missing: np.ndarray) -> M:
    """With stand-ins for the inputs that are absent only where y is `missing` `(T, series)`.

    A trial shows that they reach neither the states nor an observed value. If they do, the model
    stays as it is, and its check names the field.
    """
    fills = dict(_stand_ins(model, missing))
    if not fills:
        return model
    first, second = (model.replace(**{n: pair[i] for n, pair in fills.items()}) for i in (0, 1))
    (x, y), (other_x, other_y) = (_trial(filled, len(missing)) for filled in (first, second))
    seen = [np.where(missing[None], 0, np.reshape(a, (-1, *missing.shape))) for a in (y, other_y)]
    same = all(np.array_equal(a, b, equal_nan=True) for a, b in ((x, other_x), seen))
    return first if same else model


def _stand_ins(model: Model, missing: np.ndarray) -> Iterator[tuple[str, list]]:
    """Two different fillings of each input that is NaN or out of range at gaps of y alone."""
    for field in dataclasses.fields(model):
        given = getattr(model, field.name)
        values = given.values if isinstance(given, TimeVarying) else given
        if not (getattr(values, "ndim", 0) and is_concrete(values) and values.dtype.kind in "iuf"):
            continue
        if len(values := np.asarray(values)) < len(missing):
            continue
        bad, constraint = np.isnan(values), model.constraints.get(field.name)
        if constraint is not None and not constraint.event_dim:
            bad |= ~np.asarray(constraint(values))
        steps = bad.reshape(len(bad), -1).any(axis=1)
        if not steps.any() or steps.all() or (steps[: len(missing)] & ~missing.any(axis=1)).any():
            continue
        sound = values[steps.argmin()][None]
        pair = [np.where(bad, fill, values) for fill in (sound, 2 * np.abs(sound) + 1)]
        yield field.name, [TimeVarying(a) if isinstance(given, TimeVarying) else a for a in pair]


class FieldsRead(NamedTuple):
    """The names of the fields on which each law depends."""

    transition: frozenset[str]
    observation: frozenset[str]


def fields_read(model: StateSpaceModel, num_steps: int) -> FieldsRead:
    """For a checked model. It is found from the traced laws, so no value need be concrete."""
    return inspect_laws(_fields_read, own_model(model), num_steps)


def _fields_read(model: Any, x: Array) -> FieldsRead:
    fields = {n: field for n, field in vars(model).items() if hasattr(field, "shape")}
    fields |= {n: field for n, field in vars(model).items() if isinstance(field, TimeVarying)}

    def read_by(draw: Callable, *more: Any) -> frozenset[str]:
        def law(fields: dict, key: Array, x: Array, t: Array) -> Array:
            return draw(key, model.replace(**fields), x, t, *more)

        program = jax.make_jaxpr(law)(fields, jax.random.key(0), x, jnp.asarray(0)).jaxpr
        used = dce_jaxpr(program, [True] * len(program.outvars))[1]
        return frozenset(
            name for name, is_used in zip(sorted(fields), used, strict=False) if is_used
        )

    return FieldsRead(read_by(draw_transition, None), read_by(draw_observation))


def _trial(model: Any, num_steps: int) -> tuple[Array, Array]:
    """Paths from keys that never change; or single steps, if the start cannot be simulated."""
    keys = jax.random.split(jax.random.key(0), _TRIAL_PATHS)  # any key serves the comparison
    model = jax.tree.map(jnp.asarray, model)
    try:
        return jax.jit(jax.vmap(lambda key: model.simulate_path(key, num_steps)))(keys)
    except UnsupportedModelError:
        if not hasattr(model, "step_shapes") or not hasattr(model, "transition"):
            raise
    shape = getattr(declared := model.step_shapes()[0], "shape", declared)

    def one_step(key: Array, t: Array) -> tuple[Array, Array]:
        x = jax.random.normal(key, shape, float_dtype())
        return draw_transition(key, model, x, t, None), draw_observation(key, model, x, t)

    return jax.jit(jax.vmap(jax.vmap(one_step, (None, 0)), (0, None)))(keys, jnp.arange(num_steps))


def field_values(field: Any) -> Any:
    return field.values if isinstance(field, TimeVarying) else field


def _axes(field: Any) -> tuple:
    return values.axes if type(values := field_values(field)) is Labelled else ()


def is_of_y(name: str) -> bool:
    """Whether the field's first axis, after any time, runs over the columns of y."""
    return name.startswith("observation") or name == "loadings"


def _comparable(own: Any, index: Any) -> tuple[Any, Any]:
    """The times of an input and of y, in one type; the latter None if there is no such type."""
    pair = as_times(own), as_times(index)
    if pair[0] is None or pair[1] is None:
        return pair
    if any(numeric := [times.dtype.kind in "iuf" for times in pair]):
        years = [
            a if plain else getattr(a, "year", None) for a, plain in zip(pair, numeric, strict=True)
        ]
        yearly = all(a is not None and a.is_unique for a in years)
        return pair if all(numeric) else (years[0], years[1]) if yearly else (pair[0], None)
    if freq := next((times.freq for times in pair if hasattr(times, "to_timestamp")), None):
        first, second = (a.to_period(freq) if a.dtype.kind == "M" else a for a in pair)
        return first, second
    if pair[0].dtype.kind == pair[1].dtype.kind == "M":
        if (pair[0].tz is None) != (pair[1].tz is None):
            pair = pair[0].tz_localize(None), pair[1].tz_localize(None)
        # A month, a quarter or a year may go by its first day or by its last.
        for freq in "YQM" if min(map(len, pair)) > 1 else "":
            first, second = (a.tz_localize(None).to_period(freq) for a in pair)
            if first.is_unique and second.is_unique and min(map(_least_gap, pair)).days > 27:
                return first, second
    return pair


def _least_gap(times: Any) -> Any:
    return abs(times[1:] - times[:-1]).min()


def _is_per_step(own: Any, index: Any) -> bool:
    """Whether a dated array has y's spacing. One of another frequency is the model's to index."""
    if index is None or min(len(own), len(index)) < 2 or (wanted := as_times(index)) is None:
        return True
    pair = [a.to_timestamp() if hasattr(a, "to_timestamp") else a for a in (as_times(own), wanted)]
    if len({a.dtype.kind in "iuf" for a in pair}) > 1:
        return _comparable(own, index)[1] is not None
    first, second = map(_least_gap, pair)
    if first < 1.5 * second and second < 1.5 * first:
        return True
    # Uneven dates have no spacing to compare, so the input must have just those of y.
    times, wanted = _comparable(own, index)
    return wanted is not None and times[times <= wanted[-1]].sort_values().equals(wanted)


def _rows(place: str, own: Any, index: Any, may_end_early: bool) -> Any:
    """The rows of an input on the dates of y, and then those after them, for forecasts."""
    times, wanted = _comparable(own, index)
    if times is None or wanted is None:
        if times is not None and not times.is_monotonic_increasing:
            raise ValueError(
                f"The dates of {place} are not in ascending order, and y has none to match them "
                "to. Sort it with .sort_index(), or give y its dates."
            )
        # Labels that count from 0 say nothing, on either side.
        counted = index is not None and names_of(own) and names_of(index) and own.is_unique
        return own.get_indexer(index) if counted and index.isin(own).all() else slice(None)
    # The gaps between steps are one fewer, under the dates of their ends or of their starts.
    if times.equals(wanted) or (may_end_early and times.equals(wanted[1:])):
        return slice(None)
    if may_end_early and len(wanted) > 1 and wanted[-1] not in times:
        return _find(place, own, times, index, wanted[:-1], "y")
    by_ends = may_end_early and times[: len(wanted) - 1].equals(wanted[1:])
    skip = int(by_ends and not _is_fixed(calendar_of(wanted)))
    rows = _find(place, own, times, index[skip:], wanted[skip:], "y")
    return np.append(rows, _later_rows(times, wanted))


def _is_fixed(calendar: Any) -> bool:
    """Whether a series has a row for each period, so that its calendar alone tells the next."""
    return calendar is not None and not calendar.has_holidays and not len(calendar.skipped)


def _later_rows(times: Any, wanted: Any) -> np.ndarray:
    """The rows of an input for the steps that follow the times `wanted`, as far as it has them."""
    rows = np.flatnonzero(times > wanted[-1])
    rows = rows[times[rows].argsort()]
    if not len(rows) or (calendar := calendar_of(wanted)) is None or len(calendar.skipped):
        return rows
    if not calendar.has_holidays:
        found = times.get_indexer(calendar.after(len(rows)))
        return found[: np.argmax(np.append(found, -1) < 0)]
    # Every row on an open day is a step, until a gap that is too long for a holiday.
    open_times = calendar.after(2 * len(rows) + len(wanted) + LONGEST_CLOSURE_DAYS)
    rows = rows[times[rows].isin(open_times)]
    joined = wanted[-1:].append(times[rows])
    joined = joined.to_timestamp() if hasattr(joined, "to_timestamp") else joined
    gaps = joined[1:] - joined[:-1]
    too_long = getattr(gaps, "days", gaps) > LONGEST_CLOSURE_DAYS
    return rows[: np.argmax(np.append(too_long, True))]


def _find(place: str, own: Any, times: Any, index: Any, wanted: Any, owner: str) -> np.ndarray:
    """Where each `wanted` time stands. `own` and `index` are the labels that the two came from."""
    if not times.is_unique:
        raise ValueError(f"{place} has {own[times.duplicated()][0]} twice. Keep one row for it.")
    if ((rows := times.get_indexer(wanted)) < 0).any():
        raise ValueError(
            f"{place} has no row for {index[rows.argmin()]}, a date of {owner}. Add that row, or "
            "pass the input's .to_numpy() to match it by position."
        )
    return rows
