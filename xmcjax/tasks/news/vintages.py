"""Two vintages of the same data, on the same rows and columns; and a date among those rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xmcjax.core.series import as_series
from xmcjax.core.values.labels import Labels, as_pandas, names_of
from xmcjax.core.values.times import as_times, following

_MAX_HORIZON = 4096  # steps after the data, among which a date is sought


def align_vintages(before: Any, after: Any) -> tuple[Any, Any]:
    """Both with NaN in the rows and columns that only the other has.

    They are matched by their labels if both have any, and else by position from the first row.
    """
    (old, old_labels), (new, labels) = (as_series(y, all_digits=True) for y in (before, after))
    if all(as_pandas(y) is not None or isinstance(y, Mapping) for y in (before, after)):
        return _by_labels(old, old_labels, new, labels)
    if old[0].size != new[0].size:
        raise ValueError(
            f"before has {old[0].size} series, but after has {new[0].size}. Give both a column for "
            "each series, with NaN where it is not yet known."
        )
    if len(old) > len(new):
        raise ValueError(
            f"before has {len(old)} rows, but after has only {len(new)}. Pass the earlier vintage "
            "first; both must start at the same step."
        )
    longer = np.full(new.shape, np.nan)
    longer[: len(old)] = old.reshape(-1, *new.shape[1:])
    return (longer, new) if labels.index is None else (labels.on(longer), labels.on(new))


def _by_labels(old: Any, old_labels: Labels, new: Any, labels: Labels) -> tuple[Any, Any]:
    names, old_names = names_of(labels.names), names_of(old_labels.names)
    old, new = old.reshape(len(old), -1), new.reshape(len(new), -1)
    by_name = bool(names and old_names) and new.shape[1] > 1 and len(set(names)) == len(names)
    if by_name and (lost := [name for name in old_names if name not in names]):
        raise ValueError(
            f"before has the series {', '.join(lost)}, which after lacks. Give both the same "
            "columns."
        )
    if not by_name and old.shape[1] != new.shape[1]:
        raise ValueError(
            f"before has {old.shape[1]} series, but after has {new.shape[1]}. Give both the same "
            "columns."
        )
    first = Labels(old_labels.index, old_names if by_name else labels.names).on(old)
    second = labels.on(new)
    if not (first.index.is_unique and second.index.is_unique):
        raise ValueError("A vintage has the same date twice. Keep one row for each period.")
    if not first.index.isin(second.index).any():
        raise ValueError(
            f"before runs from {first.index[0]} and after from {second.index[0]}, and they share "
            "no date. Label their rows in the same way."
        )
    index = second.index
    if not first.index.isin(index).all():
        index = index.union(first.index)
    first = first.reindex(index, columns=second.columns if by_name else None)
    return first, second.reindex(index)


def find_step(date: Any, labels: Labels, num_steps: int) -> tuple[int, Any]:
    """The step that `date` names, which may lie after the data, and its label.

    A period longer than a step, such as "2017Q1" among months, names its last step.
    """
    import pandas as pd

    index = pd.RangeIndex(num_steps) if labels.index is None else labels.index
    is_whole = isinstance(date, int | np.integer)
    if is_whole and index.dtype.kind not in "iuf" and not index.isin([date]).any():
        raise TypeError(f"The rows have labels such as {index[-1]}, so date must be one of those.")
    if is_whole and labels.index is None and date >= 0:
        return int(date), int(date)
    for count in (0, 16, 256, _MAX_HORIZON):
        try:
            later = following(index, count) if count else None
        except (OverflowError, pd.errors.OutOfBoundsDatetime):
            break
        longer = index if later is None else index.append(later)
        steps, is_span = _matches(longer, date)
        # A span that reaches the last row may go on after it.
        is_final = count > 0 and later is None
        if len(steps) and (steps[-1] < len(longer) - 1 or not is_span or is_final):
            return int(steps[-1]), longer[steps[-1]]
    raise ValueError(
        f"date is {date!r}, which is neither a row of the data, from {index[0]} to {index[-1]}, "
        "nor a later step of their calendar. Give such a label, or add rows of NaN up to that date."
    )


def _matches(index: Any, date: Any) -> tuple[np.ndarray, bool]:
    """The rows that a date names, and whether it is a span of time."""
    import pandas as pd

    times = as_times(index)
    if times is None or not hasattr(times, "month"):
        return np.flatnonzero(index.isin([date]) | (index.astype(str) == str(date))), False
    try:
        span = pd.Period(date) if isinstance(date, str | pd.Period) else None
        start = pd.Timestamp(date) if span is None else span.start_time
    except (ValueError, TypeError):
        return np.flatnonzero(index.isin([date])), False
    end = start if span is None else span.end_time
    if not isinstance(times, pd.PeriodIndex):
        times, start, end = (t.tz_localize(None) for t in (times, start, end))
        # A month, a quarter or a year may go by its first day or by its last.
        unit = next((u for u in "YQM" if len(times) > 2 and _is_each(times, u)), None)
        if unit is None:
            return np.flatnonzero((times >= start) & (times <= end)), span is not None
        times = times.to_period(unit)
    return np.flatnonzero((times.end_time >= start) & (times.start_time <= end)), span is not None


def _is_each(times: Any, unit: str) -> bool:
    """Whether there is one row for each period of this unit."""
    return bool((np.diff(times.to_period(unit).asi8) == 1).all())
