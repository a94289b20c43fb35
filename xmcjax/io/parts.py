"""Dates that a file spreads over several columns, such as YEAR and WEEK."""

import re
from collections.abc import Sequence

import pandas as pd

from xmcjax.core.values.periods import date_part, first_days, full_year, split_period
from xmcjax.io.cells import Row, fold
from xmcjax.io.dates import MONTHS, read_period_column

_WITHIN_YEAR = ("month", "day"), ("day of year",), ("week",), ("month",), ("day",), ("quarter",)


def find_parts(names: Sequence[str], rows: list[Row], wanted: Sequence[str]) -> dict[str, int]:
    """The columns that are named for a part of a date or a time, and that start with one."""
    parts: dict[str, int] = {}
    asked = set(map(fold, wanted))
    for j, name in enumerate(names):
        part = None if fold(name) in asked else date_part(name)
        if part == "month" and "hour" in parts:  # as in MM DD hh mm
            part = "minute"
        if part and _number(part, rows[0].at(j)) is not None:
            parts.setdefault(part, j)
    return parts


def spell_dates(parts: dict[str, int], rows: list[Row]) -> bool:
    """Whether the parts make up dates. If every row has a year of its own, the rest are data."""
    if "year" not in parts or not _parts_of_date(parts):
        return False
    return len({row.at(parts["year"]) for row in rows} - {""}) < len(rows)


def read_parts(parts: dict[str, int], names: Sequence[str], rows: list[Row]) -> pd.Index:
    """The first day of each row's period."""
    used, lines = _parts_of_date(parts), [row.line for row in rows]
    # A spreadsheet often gives the year only in its first row.
    cells = pd.Series([row.at(parts["year"]) or None for row in rows]).ffill()
    years = _numbers("year", list(cells), lines)
    if used[0] in ("week", "quarter", "period"):
        own = [row.at(parts[used[0]]) for row in rows]
        labels = [f"{year}-{_whole(cell)}" for year, cell in zip(years, own, strict=True)]
        name = f"{names[parts[used[0]]]} {used[0]}"
        if (index := read_period_column(labels, lines, name)) is not None:
            return index
        _numbers(used[0], own, lines)  # which names the line, if one cell is at fault
        raise ValueError(f"column {names[parts[used[0]]]!r} mixes spellings. Spell all alike.")
    fields = {part: _numbers(part, [row.at(parts[part]) for row in rows], lines) for part in used}
    if (index := first_days({"year": years, **fields})).hasnans:
        raise ValueError(
            f"line {lines[index.isna().argmax()]} has a date that does not exist. Correct or "
            "delete the line."
        )
    return index


def time_of_day(parts: dict[str, int], rows: list[Row]) -> pd.TimedeltaIndex:
    """From a column of hours, and one of minutes if there is one."""
    lines = [row.line for row in rows]
    hours, minutes = (
        pd.Index(_numbers(part, [row.at(parts[part]) for row in rows], lines))
        if part in parts
        else 0
        for part in ("hour", "minute")
    )
    return pd.to_timedelta(60 * hours + minutes, "min")


def _parts_of_date(parts: dict[str, int]) -> tuple[str, ...]:
    """The finest of the parts that divide a year."""
    return next((used for used in (*_WITHIN_YEAR, ("period",)) if set(used) <= set(parts)), ())


def _numbers(part: str, cells: list[str], lines: list[int]) -> list:
    numbers = [_number(part, cell) for cell in cells]
    if None in numbers:
        i = numbers.index(None)
        raise ValueError(f"line {lines[i]} has {cells[i]!r} as its {part}. Correct or delete it.")
    return numbers


def _whole(cell: str) -> str:
    """Without the decimals that a column of floats gives to whole numbers."""
    return re.sub(r"[.,]0*$", "", cell)


def _number(part: str, cell: str) -> int | None:
    text = _whole(cell.lower())
    if part == "year":
        return full_year(text) if re.fullmatch(r"\d\d|[12]\d{3}", text) else None
    if re.fullmatch(r"\d{1,3}", text):
        return int(text)
    if part == "month" and text in MONTHS:
        return MONTHS[text]
    period = split_period(f"2000-{text}")  # Q1, W05, M12 or IV
    return period.number if period and part not in ("day", "hour", "minute") else None
