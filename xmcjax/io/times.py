"""Which of a table's columns holds its times."""

import re
from collections.abc import Sequence

from xmcjax.core.errors import warn
from xmcjax.core.values.periods import split_period, unit_in_name
from xmcjax.io.cells import Row, fold, is_count, listing, unflagged
from xmcjax.io.dates import ORDERS, parse_date

TIME_NAME = re.compile(
    r"(.* )?(date|datum|fecha|datetime|timestamp)( .*)?|dates|time( period)?|period|day|week|month"
    r"|quarter|year|jahr|année|año|zeit|t|step|obs|дата|日期|日付|날짜"
    r"|(year|yr|iso|epi|mmwr)[- ]?(week|wk|month|quarter|qtr)|yyyy(mm|ww|q)|qtr|woche|monat|quartal"
)
CLOCK = re.compile(r"\d\d?:\d\d")
_CALENDAR = re.compile(r"(1[6-9]|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?")  # 2024, 202401, 20240131
_COMPACT = re.compile(r"(19|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?|[1-4]\d|5[0-3])")  # or a week
_UNIX = re.compile(r"1\d{9}(\d{3}){0,3}")  # in seconds, or down to nanoseconds


def find_time(
    names: list[str],
    data: list[Row],
    numeric: list[int],
    dates: list[int],
    wanted: Sequence[str],
    date_format: str | None,
) -> int | None:
    """The column of times, if there is one. Candidates that disagree are refused."""

    def varies(j: int) -> bool:
        return any(row.at(j) != data[0].at(j) for row in data)

    asked = set(map(fold, wanted))
    free = [j for j, name in enumerate(names) if fold(name) not in asked and numeric != [j]]
    numbers = set(numeric)
    if not dates:
        return _find_numeric_time(names, data, free)
    # A date that never changes is that of the export, unless a time of day goes with it.
    if not any(map(CLOCK.match, data[0].cells)):
        other = _find_numeric_time(names, data, [j for j in free if j in numbers and varies(j)])
        if other is not None and not any(map(varies, dates)):
            return other
        dates = list(filter(varies, dates)) or dates
    # A week or a season has no one day to compare, so a column of days beside it is preferred.
    dates = [j for j in dates if not _spans_days(data[0].at(j), names[j])] or dates
    # Tables that lie side by side number their names, as in Date.1, or leave them out.
    named = [
        j for j in dates if TIME_NAME.fullmatch(re.sub(r"\.?\d+$", "", fold(names[j])).strip())
    ]
    first, *rivals = named + [j for j in dates if named and names[j] == f"column_{j + 1}"] or dates
    rivals += [
        j
        for j in free
        if j in numbers
        and TIME_NAME.fullmatch(fold(names[j]))
        and not _spans_days(data[0].at(j), names[j])
        and len({row.at(j) for row in data if _CALENDAR.fullmatch(row.at(j))}) == len(data) > 1
    ]
    if not all(_agree(row.at(first), row.at(j), date_format) for j in rivals for row in data):
        choices = listing([names[j] for j in sorted([first, *rivals])])
        raise ValueError(f"several columns hold dates. Set date_column= to one of {choices}.")
    return first


def _spans_days(cell: str, name: str) -> bool:
    """Whether a cell spells a week, or a season such as 2019-20."""
    if (period := split_period(cell)) is None:
        return False
    return (period.unit or unit_in_name(name)) == "week" or period.number > 12


def _agree(date: str, other: str, date_format: str | None) -> bool:
    """Whether two cells can spell one time, or the second the year or month of the first."""
    if date == other:
        return True
    ours, theirs = ({parse_date(c, o, date_format) for o in ORDERS} for c in (date, other))
    return any(d in theirs or f"{d:%Y%m%d}".startswith(other or "?") for d in ours if d)


def _find_numeric_time(names: list[str], data: list[Row], free: list[int]) -> int | None:
    """A column with the name of a time, or else a first column that looks like one."""
    if named := [j for j in free if TIME_NAME.fullmatch(fold(names[j]))]:
        return named[0]
    first = [row.at(0) for row in data]
    compact = all(map(_COMPACT.fullmatch, first))
    # Only years and days are trusted to count down, since that reverses the series.
    counts = len(first) > 2 and is_count(first) and (len(first[-1]) >= 4 or first[0] in ("0", "1"))
    return 0 if 0 in free and (compact or counts) else None


def warn_of_unread_times(
    names: list[str], data: list[Row], numeric: list[int], wanted: Sequence[str]
) -> None:
    """Times that go unrecognised leave a file that has its newest row first reversed."""
    kept = "No dates were found, so the rows keep the file's order."
    asked, numbers = set(map(fold, wanted)), set(numeric)
    for j, name in enumerate(names):
        if j not in numbers and all(re.search(r"\d", row.at(j)) for row in data):
            return warn(
                f"{kept} If {data[0].at(j)!r} is a date, give its column and spelling with "
                "date_column= and date_format=."
            )
        if fold(name) not in asked and numeric != [j] and _counts_back(data, j):
            return warn(
                f"{kept} Column {name!r} looks like times that run backwards: if so, pass "
                f'date_column="{name}", and if not, date_column=False.'
            )


def _counts_back(data: list[Row], column: int) -> bool:
    """Whether a column falls, and holds years, days such as 20240131 or Unix times."""
    cells = (unflagged(row.at(column)) for row in data)
    if not all(_CALENDAR.fullmatch(cell) or _UNIX.fullmatch(cell) for cell in cells):
        return False
    times = [int(unflagged(row.at(column))) for row in data]
    return times[0] > times[-1] and times == sorted(times, reverse=True)
