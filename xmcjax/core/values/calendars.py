"""The calendar that a series follows: which periods it skips, and which come after its end.

A calendar is accepted only if the times make it evident. Dates are handled as whole microseconds
or days since 1970.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

LONGEST_CLOSURE_DAYS = 14  # of an exchange at the lunar new year
ONE_DAY, _ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")

_HOUR = 3_600_000_000
_DAY = 24 * _HOUR
_WEEKENDS = [5, 6], [4, 5]  # Monday is 0
_MONTH_END = 31
_MAX_SKIPPED = 1_000_000  # beyond this, and beyond ten for each row, a date is probably mistyped
_JITTER = 0.1  # of a step, by which rounding or a slow clock may move a time
_HOLIDAY_SHIFT_DAYS = 4  # by which a holiday may move a weekly or a monthly date
_CLEAR_SHARE = 0.75  # of the rows, that must follow a pattern which could arise by chance

Grid = Callable[[np.ndarray], np.ndarray]  # from the numbers of steps to their times


class Calendar(NamedTuple):
    """The times that have no row, and a function that gives the next `count` times.

    With `has_holidays`, as for a market, a day without a row is closed and is no step.
    """

    skipped: Any
    after: Callable[[int], Any]
    has_holidays: bool = False

    def map(self, convert: Callable[[Any], Any]) -> "Calendar":
        """The same calendar, with its times in another form."""
        return Calendar(convert(self.skipped), lambda n: convert(self.after(n)), self.has_holidays)


def find_calendar(times: Any, *, counts_periods: bool = False) -> Calendar | None:
    """The calendar of an ascending pandas index of dates, periods, durations or numbers.

    `counts_periods` says that whole numbers are years, weeks or the like, however few are present.
    """
    import pandas as pd

    if isinstance(times, pd.PeriodIndex):
        if len(times) == 1:
            return Calendar(times[:0], lambda n: pd.period_range(times[0] + 1, periods=n))
        starts = find_calendar(pd.DatetimeIndex(times.to_timestamp(), freq=None))
        return starts and starts.map(lambda dates: dates.to_period(times.freq))
    if times.dtype.kind in "iuf":
        numbers = _of_numbers(times.to_numpy(), counts_periods)
        return numbers and numbers.map(lambda values: pd.Index(values, times.dtype))
    if times.freq is not None:
        make = pd.date_range if times.dtype.kind == "M" else pd.timedelta_range
        return Calendar(times[:0], lambda n: make(times[-1], periods=n + 1, freq=times.freq)[1:])
    elapsed = times.as_unit("us").asi8
    if len(times) < 2 or not (np.diff(elapsed) > 0).all():
        return None

    def from_elapsed(values: np.ndarray) -> Any:
        return times[0] + pd.TimedeltaIndex((values - elapsed[0]).astype("m8[us]"))

    def from_local(values: np.ndarray) -> Any:
        dates, summer = pd.DatetimeIndex(values.astype("M8[us]")), np.ones(len(values), bool)
        return dates.tz_localize(times.tz, ambiguous=summer, nonexistent="shift_forward")

    # Days and opening hours follow the local clock, which daylight saving moves.
    local = times.tz_localize(None).as_unit("us").asi8 if times.dtype.kind == "M" else elapsed
    if times.dtype.kind == "M" and (found := _of_dates(local) or _of_opening_hours(local)):
        return found.map(from_local)
    if found := _evenly_spaced(elapsed):
        return found.map(from_elapsed)
    found = None if np.array_equal(local, elapsed) else _evenly_spaced(local)
    return found and found.map(from_local)


def _of_numbers(times: np.ndarray, counts_periods: bool) -> Calendar | None:
    if not (np.diff(times) > 0).all():
        return None
    if (times % 1 != 0).any():
        return _evenly_spaced(times)
    whole = times.astype(np.int64)
    if counts_periods or len(whole) == 1:
        return _on_grid(whole, lambda steps: steps)
    # A count of days may leave out the weekends.
    market = _of_weekdays(whole) if len(whole) >= 14 and np.diff(whole).min() == 1 else None
    return market if market and market.has_holidays else _evenly_spaced(whole, jitter=0)


def _evenly_spaced(times: np.ndarray, jitter: float = _JITTER) -> Calendar | None:
    """Every gap is a multiple of the shortest, which is also the usual one."""
    if (gaps := np.diff(times)).min() <= 0:
        return None
    single = gaps[gaps < 1.5 * gaps.min()]
    is_float = times.dtype.kind == "f"
    step = single.mean() if is_float else np.sort(single)[len(single) // 2]
    multiples = np.rint(gaps / step).astype(np.int64)
    if not _are_mostly_single(multiples) or _are_too_many(multiples - 1):
        return None
    if (np.abs(gaps - multiples * step) > jitter * step).any():
        return None
    skipped = np.repeat(times[:-1], multiples - 1) + step * _ranges(1, multiples - 1)
    return Calendar(skipped, lambda n: times[-1] + step * np.arange(1, n + 1))


def _on_grid(steps: np.ndarray, grid: Grid) -> Calendar | None:
    """For rows on these steps of a grid. They may take every third month, say."""
    stride = np.gcd.reduce(np.diff(steps)) or 1
    if _are_too_many(counts := np.diff(steps) // stride - 1):
        return None
    skipped = np.repeat(steps[:-1], counts) + stride * _ranges(1, counts)
    return Calendar(grid(skipped), lambda n: grid(steps[-1] + stride * np.arange(1, n + 1)))


def _of_dates(times: np.ndarray) -> Calendar | None:
    """For at most one row a day. New dates take the last row's time of day."""
    days = times[0] // _DAY + (times - times[0] + _DAY // 2) // _DAY
    if np.ptp(times - days * _DAY) > 2 * _HOUR:  # the time varies by more than daylight saving
        days = times // _DAY
        if np.ptp(np.diff(times)) == 0:
            return None
    if (gaps := np.diff(days)).min() < 1:
        return None
    found = _of_weeks_or_months(days) if gaps.min() >= 4 else None
    if found is None and np.ptp(gaps) > 0:
        found = _of_weekdays(days)
    found = found or _evenly_spaced(days, jitter=0)
    return found and found.map(lambda new: times[-1] + (new - days[-1]) * _DAY)


def _of_weeks_or_months(days: np.ndarray) -> Calendar | None:
    """The grid on which most dates fall exactly. Holidays may have moved the others."""
    best, best_share = None, 0.0
    least_share = 1.0 if len(days) < 8 or np.ptp(np.diff(days)) == 0 else _CLEAR_SHARE
    for grid, is_monthly in _grids(days):
        points = grid(np.arange((days[-1] - days[0]) // 7 + 12))
        steps = np.searchsorted((points[:-1] + points[1:]) / 2, days)
        shifts, gaps = np.abs(days - points[steps]), np.diff(steps)
        share = np.mean(shifts == 0)
        if share < least_share or share <= best_share or shifts.max() > _HOLIDAY_SHIFT_DAYS:
            continue
        if gaps.min() > 0 and (is_monthly or _are_mostly_single(gaps // np.gcd.reduce(gaps))):
            best, best_share = _on_grid(steps, grid), share
        if best_share == 1:
            break
    return best


def _grids(days: np.ndarray) -> Iterator[tuple[Grid, bool]]:
    """The weekly and monthly grids that the dates may follow, and whether each is monthly."""
    dates = days.astype("M8[D]")
    months = dates.astype("M8[M]")
    in_month, is_last = (dates - months).astype(int) + 1, (dates + ONE_DAY).astype("M8[M]") > months
    weekday = np.bincount(_weekday(days)).argmax()
    weekmask = np.arange(7) == weekday

    def on_days(chosen: tuple, roll: Any, steps: np.ndarray) -> np.ndarray:
        month = months[0] + (steps // len(chosen) - 1) * _ONE_MONTH
        day = month.astype("M8[D]") + (np.array(chosen)[steps % len(chosen)] - 1) * ONE_DAY
        day = np.minimum(day, (month + _ONE_MONTH).astype("M8[D]") - ONE_DAY)
        return (np.busday_offset(day, 0, roll) if roll else day).astype(np.int64)

    def on_weekday(position: int, steps: np.ndarray) -> np.ndarray:
        start = (months[0] + (steps - (position >= 0)) * _ONE_MONTH).astype("M8[D]")
        return np.busday_offset(start, position, "forward", weekmask).astype(np.int64)

    # The end of a short month stands for any later day, such as the 30th.
    seen = {*in_month[~is_last], in_month.max() if in_month.max() in in_month[~is_last] else 31}
    seen_days = tuple(sorted(seen))
    if len(seen_days) == 1:
        yield functools.partial(on_days, seen_days, None), True
    first = days[0] - 7 - (_weekday(days[0]) - weekday) % 7
    yield (lambda steps: first + 7 * steps), False
    choices = [(_MONTH_END,), (1,), (np.bincount(in_month).argmax(),), (1, 15), (15, _MONTH_END)]
    if len(seen_days) <= min(3, (len(days) + 1) // 2):
        choices.append(seen_days)
    for roll in (None, "forward", "backward"):  # from a weekend to a business day
        for chosen in choices:
            yield functools.partial(on_days, chosen, roll), len(chosen) == 1
    for position in (0, 1, 2, 3, -1) if len(days) > 2 else ():  # the third Friday, say
        yield functools.partial(on_weekday, position), True


def _of_weekdays(days: np.ndarray) -> Calendar | None:
    """For a week with days off."""
    if (weekdays := _open_weekdays(days)) is None:
        return None
    is_market = len(weekdays) >= 4
    counted = np.diff(days) > LONGEST_CLOSURE_DAYS if is_market else True
    return _weekly(days, weekdays, 1, counted, is_market)


def _open_weekdays(days: np.ndarray) -> np.ndarray | None:
    """The weekdays that have rows, if the others are evidently days off."""
    seen = np.bincount(_weekday(days), minlength=7)
    passed = (days[-1] - days[0] - (np.arange(7) - _weekday(days[0])) % 7) // 7 + 1
    closed, dates = seen <= 0.1 * seen.max(), days.astype("M8[D]")

    def share_of_single_steps(closed: np.ndarray) -> float:
        return float(np.mean(np.busday_count(dates[:-1], dates[1:], ~closed) <= 1))

    weekends = [pair for pair in _WEEKENDS if closed[pair].all() and passed[pair].all()]
    # Christmas and New Year close the same weekday twice, so a third week must confirm it.
    least_weeks = 3 if weekends and closed.sum() == 3 else 2
    is_repeated = closed.any() and passed[closed].min() >= least_weeks and seen[~closed].min() > 1
    if is_repeated and share_of_single_steps(closed) >= _CLEAR_SHARE:
        return np.flatnonzero(~closed)
    for pair in weekends if np.diff(days).min() == 1 else ():
        if share_of_single_steps(closed := np.isin(np.arange(7), pair)) >= 0.5:
            return np.flatnonzero(~closed)
    return None


def _of_opening_hours(times: np.ndarray) -> Calendar | None:
    """For several rows a day, with none at night or none at weekends."""
    gaps, days = np.diff(times), np.unique(times // _DAY)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    if not 1 < len(days) < len(times) or np.mean(gaps == usual) < 1 / 3:
        return None
    clocks = _common(times % _DAY)
    night = np.diff(clocks, append=clocks[0] + _DAY).max()
    has_nights = max(4 * _HOUR, 1.2 * usual) <= night <= gaps.max()
    weekdays = _open_weekdays(days)
    if weekdays is None and not has_nights:
        return None
    if weekdays is None:
        weekdays = np.arange(5 if len(days) <= 5 and (_weekday(days) < 5).all() else 7)
    slots = (weekdays[:, None] * _DAY + clocks).ravel()
    if len(weekdays) < 7 and days[-1] - days[0] >= 21:  # each weekday shows its own hours
        slots = _common((times + 3 * _DAY) % (7 * _DAY))
    # A market may open late, close early or stay shut. Only a hole within a day is missing.
    is_market = len(weekdays) < 7
    counted = (np.diff(times // _DAY) == 0) | (gaps > LONGEST_CLOSURE_DAYS * _DAY) | (not is_market)
    return _weekly(times, slots, _DAY, counted, is_market)


def _weekly(
    times: np.ndarray, slots: np.ndarray, day: int, counted: Any, has_holidays: bool
) -> Calendar | None:
    """For times that recur at `slots` after each Monday. Only `counted` gaps have missing steps."""

    def grid(steps: np.ndarray) -> np.ndarray:
        return (steps // len(slots) * 7 - 3) * day + slots[steps % len(slots)]

    weeks, within = np.divmod(times + 3 * day, 7 * day)
    own = weeks * len(slots) + np.searchsorted(slots, within)
    following = weeks * len(slots) + np.searchsorted(slots, within, "right")
    if _are_too_many(counts := (own[1:] - following[:-1]).clip(0) * counted):
        return None
    skipped = grid(_ranges(following[:-1], counts))
    return Calendar(skipped, lambda n: grid(following[-1] + np.arange(n)), has_holidays)


def _weekday(days: Any) -> Any:
    return (days + 3) % 7  # 1970 began on a Thursday


def _common(values: np.ndarray) -> np.ndarray:
    """The distinct values, without the rare ones."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts >= counts.max() / 4]


def _ranges(starts: Any, counts: np.ndarray) -> np.ndarray:
    """`counts[i]` consecutive numbers from each of `starts`, in one array."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def _are_mostly_single(steps: np.ndarray) -> bool:
    """Whether consecutive rows are usually one step apart. A long series may lack more rows."""
    num_single = np.sum(steps == 1)
    return num_single >= len(steps) / 2 or num_single >= max(len(steps) / 4, 10)


def _are_too_many(skipped: np.ndarray) -> bool:
    return skipped.sum() > max(_MAX_SKIPPED, 10 * len(skipped))
