"""The times in a pandas index: their order, which are skipped, and which come next."""

import datetime
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xmcjax.core.values.calendars import Calendar, find_calendar
from xmcjax.core.values.periods import (
    FIRST_YEAR,
    LAST_YEAR,
    date_part,
    first_days,
    read_periods,
    unit_in_name,
    year_and,
)

R = TypeVar("R")
_TIME_NAME = re.compile(r"years?|yr|time|t|date|step", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_LONG_GAP = 1.75  # times the usual one: beyond a holiday's shift, and below an absent February


class _Times(NamedTuple):
    """An index as dates, periods or numbers, and the function that labels other such times."""

    values: Any
    label: Callable[[Any], Any] = lambda times: times
    level: int | None = None  # that holds the times, where the other levels name a panel's unit


def _once_for(function: Callable[[Any], R]) -> Callable[[Any], R]:
    """An index cannot change, and a loop passes the same few again and again."""
    recent: list[tuple] = []

    @functools.wraps(function)
    def wrapped(index: Any) -> R:
        if (pair := next((pair for pair in recent if pair[0] is index), None)) is None:
            pair = index, function(index)
            recent[:] = pair, *recent[:3]
        return pair[1]

    return wrapped


def as_times(index: Any) -> Any:
    """The index as dates, periods or numbers that are seen to be times; None if it is none."""
    return None if (times := _read(index)) is None else times.values


@_once_for
def _read(index: Any) -> _Times | None:
    import pandas as pd

    if index is None or not len(index):
        return None
    if index.nlevels > 1:
        return _read_levels(index)
    if index.dtype.kind in "Mm" or isinstance(index, pd.PeriodIndex):
        return _Times(index)
    try:
        if index.dtype.kind in "iuf":
            return _read_numbers(index)
        if all(isinstance(label, datetime.date) for label in index):
            return _Times(pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None))
        if all(isinstance(label, str) for label in index):
            return _read_text(index)
    except (ValueError, OverflowError):
        pass
    return None


def _read_text(index: Any) -> _Times | None:
    import pandas as pd

    if all(map(_ISO.fullmatch, index)):
        zoned = re.search(r":\d\d(\.\d+)?(Z|[+-][\d:]+)$", index[0]) is not None
        return _Times(pd.to_datetime(index, format="ISO8601", utc=zoned))
    if all(label.isdecimal() for label in index):
        numbers = _read_numbers(index.astype("int64"))
        return numbers and _Times(numbers.values, lambda times: numbers.label(times).astype(str))
    unit, starts = read_periods(list(index), str(index.name)) or (None, None)
    if starts is None or starts.hasnans:
        return None
    if unit == "week":
        spelling = "{}-W{:02}".format
        return _Times(starts, lambda times: pd.Index(map(spelling, *year_and("week", times))))
    return _Times(starts.to_period("Q") if unit == "quarter" else starts)


def _read_numbers(index: Any) -> _Times | None:
    """Numbers that are not seen to be times may be the row labels that sorting has left behind."""
    low, high, name = index.min(), index.max(), str(index.name)
    for scale in (10, 100, 10_000) if index.dtype.kind != "f" else ():
        is_code = FIRST_YEAR * scale < low <= high < LAST_YEAR * scale
        if is_code and (found := _read_codes(index, scale)):
            return found
    # Days, weeks and months may start anew, and are then no times.
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    is_named = _TIME_NAME.fullmatch(name) or (ordered and _unit(index))
    is_years = FIRST_YEAR <= low <= high <= LAST_YEAR
    return _Times(index) if is_named or is_years else None


def _read_codes(index: Any, scale: int) -> _Times | None:
    """Numbers such as 20234, 202052 and 20240131, in which the year is multiplied by `scale`."""
    import pandas as pd

    if scale == 10_000:
        days = pd.to_datetime(index.astype(str), format="%Y%m%d", errors="coerce")
        return None if days.hasnans else _Times(days, lambda t: t.strftime("%Y%m%d").astype(int))
    if scale == 10 and not np.isin(index % 10, (1, 2, 3, 4)).all():
        return None
    found = read_periods(list(index.astype(str)), "quarter" if scale == 10 else str(index.name))
    if found is None or found[0] == "fiscal year" or found[1].hasnans:
        return None
    unit = "quarter" if scale == 10 else found[0]
    starts = first_days({"year": index // 10, unit: index % 10}) if scale == 10 else found[1]
    return _Times(starts, lambda times: pd.Index(np.dot((scale, 1), year_and(unit, times))))


def _read_levels(index: Any) -> _Times | None:
    """A year with its weeks, months or quarters, as `groupby` leaves them; or a panel's unit."""
    import pandas as pd

    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    parts: dict = {date_part(level.name): level for level in levels if level.dtype.kind in "iu"}
    units = [unit for unit in ("month", "week", "quarter") if unit in parts]
    if index.nlevels == 2 and units and "year" in parts:
        starts = first_days(parts, str(parts[units[0]].name))
        order = 1 if date_part(index.names[0]) == "year" else -1

        def label(times: Any) -> Any:
            return pd.MultiIndex.from_arrays(year_and(units[0], times)[::order])

        return None if starts.hasnans else _Times(starts, label)
    varying = [level for level in levels if level.nunique() > 1]
    if len(varying) != 1 or (own := _read(varying[0])) is None:
        return None

    def label_in_unit(times: Any) -> Any:
        new = own.label(times)
        arrays = [new if level is varying[0] else level[:1].repeat(len(new)) for level in levels]
        return pd.MultiIndex.from_arrays(arrays)

    return _Times(own.values, label_in_unit, [a is varying[0] for a in levels].index(True))


def _unit(index: Any) -> str | None:
    """What the name of an index says that its numbers count."""
    name = str(index.name)
    return date_part(name) or date_part(name.removesuffix("s")) or unit_in_name(name)


@_once_for
def check_order(index: Any) -> None:
    """Refuse times that do not ascend."""
    if (times := as_times(index)) is not None and not times.is_monotonic_increasing:
        raise ValueError(
            "The dates of y are not in ascending order. Use y.sort_index(), or y.to_numpy() if its "
            "rows are in the order of time and the labels are not times."
        )


def first_time(index: Any) -> str | None:
    return None if (times := as_times(index)) is None else str(times[0])


@_once_for
def calendar_of(index: Any) -> Calendar | None:
    """The calendar of an ascending index, in the type of `as_times`; None if none is evident."""
    if (times := as_times(index)) is None:
        return None
    is_years = times.dtype.kind in "iuf" and FIRST_YEAR <= times[0] <= times[-1] <= LAST_YEAR
    unit = _unit(times) or ("year" if is_years and str(times.name) != "t" else None)
    return find_calendar(times, counts_periods=unit in ("year", "quarter", "month", "week"))


@_once_for
def with_skipped(index: Any) -> tuple[Any, np.ndarray] | None:
    """The index with the periods that it skips, and a mask of those; None if it skips none."""
    if (calendar := calendar_of(index)) is None or not len(calendar.skipped):
        return None
    times, order = as_times(index).append(calendar.skipped).sort_values(return_indexer=True)
    return _as_labels(times, index), order >= len(index)


@_once_for
def first_uneven(index: Any) -> int | None:
    """The row before a repeated time or a long gap, in an index that follows no calendar."""
    if (times := as_times(index)) is None or len(times) < 2 or calendar_of(index) is not None:
        return None
    times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
    is_dated = times.dtype.kind in "Mm"
    gaps = np.diff(times.as_unit("us").asi8 if is_dated else times.to_numpy(float))
    if not times.is_unique:
        return int(times.duplicated().argmax()) - 1
    usual = np.quantile(gaps, 0.5, method="lower")
    are_events = is_dated and usual < 12 * 3600e6  # such as trades, each of which is a step
    long = gaps >= _LONG_GAP * usual
    return int(long.argmax()) if long.any() and not are_events else None


def following(index: Any, count: int) -> Any:
    """The labels of the steps after those of `index`; None if its calendar does not tell them."""
    if as_times(index) is not None:
        calendar = calendar_of(index)
    else:  # row numbers go on too
        is_whole = index is not None and index.dtype.kind in "iu"
        calendar = find_calendar(index) if is_whole else None
    if calendar is None or len(calendar.skipped):
        return None
    return as_later_labels(calendar.after(count), index)


def as_later_labels(times: Any, index: Any) -> Any:
    """Times of the type of `as_times(index)`, spelled as that index spells its own."""
    labels, own = _as_labels(times, index), _read(index)
    return labels if own is None or own.level is None else labels.get_level_values(own.level)


def _as_labels(times: Any, index: Any) -> Any:
    labels = times if (own := _read(index)) is None else own.label(times)
    return labels.set_names(index.names)
