"""`xj.read_series`: a series from a file as a website or a spreadsheet wrote it."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from xmcjax.core.errors import warn
from xmcjax.core.values.calendars import find_calendar
from xmcjax.io.cells import listing, read_bytes, read_text, sample, split_rows
from xmcjax.io.dates import ORDERS, is_sorted, read_dates, read_numeric_times, read_period_column
from xmcjax.io.layout import Table, find_column, find_table
from xmcjax.io.numbers import MARKS, MISSING, read_numbers, without_gap_codes
from xmcjax.io.parts import read_parts, time_of_day
from xmcjax.io.times import CLOCK
from xmcjax.io.workbooks import is_workbook, read_sheet

_ENCODING_HINT = ' If that text looks garbled, name the encoding, such as encoding="cp1251".'


def read_series(
    path: str | os.PathLike,
    column: str | Sequence[str] | None = None,
    *,
    date_column: str | Literal[False] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    date_format: str | None = None,
    duplicates: Literal["first", "last", "mean"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | Sequence[str] = (),
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Read one column of a CSV or TSV file or a workbook as a Series, or several as a DataFrame.

    The values are floats with NaN for a gap, oldest first, on the file's dates. The options are
    found from the file. Where it can be read in two ways, a `ValueError` names the line and the
    option that settles it. Files above 100 MB are refused.

    Args:
        path: of the file.
        column: a name, in any case. It may be left out if only one column holds numbers.
        date_column: the name of the times, or False to number the rows as they come.
        date_order: of the day, the month and the year in a date such as 01/02/2024.
        date_format: a `strptime` format; or "excel" or "excel1904" for a count of days.
        duplicates: what to keep of rows with the same date; "first" and "last" are in file order.
        decimal: the decimal mark.
        missing: marks of a missing value besides the usual ones, such as "-1". A code such as
            -999.99 that is unlike the other values is a gap too, unless `missing` holds "".
        separator, encoding: of the cells, and of the text.
        sheet: of a workbook, by name or by position from 0, if several hold such a table.

    Returns:
        A Series for one name, and a DataFrame for a list of them.
    """
    for name, value, choices in (
        ("date_order", date_order, tuple(ORDERS)),
        ("duplicates", duplicates, ("first", "last", "mean")),
        ("decimal", decimal, MARKS),
    ):
        if value is not None and value not in choices:
            raise ValueError(f"{name} must be one of {listing(choices)}; got {value!r}.")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f'separator must be one character, such as ";"; got {separator!r}.')
    wanted = [] if column is None else _as_list(column)
    if column is not None and not wanted:
        raise ValueError("column is an empty list. Name at least one column.")
    marks = MISSING | {mark.strip().lower() for mark in _as_list(missing)}
    path = Path(path).expanduser()
    try:
        if is_workbook(raw := read_bytes(path)):
            rows, separator = read_sheet(raw, sheet, wanted), "|"
        elif sheet is not None:
            raise ValueError("it is no workbook, so it has no sheets. Leave out sheet=.")
        else:
            text = read_text(raw, encoding)
            rows, separator = split_rows(text, separator) if text.strip() else ([], "")
        if not rows:
            raise ValueError("it is empty. Download or export it again.")
        table = find_table(
            rows,
            wanted,
            date_column=date_column,
            date_format=date_format,
            missing=marks,
            separator=separator,
        )
        index = _read_index(table, date_order, date_format)
        if separator == ",":
            _check_unsplit(table)
        columns, lines = {}, [row.line for row in table.rows]
        for j in _choose_columns(table, wanted):
            values = read_numbers(
                table.cells(j),
                lines,
                table.names[j],
                decimal=decimal,
                missing=marks,
                neighbours=_neighbours(table, marks),
                separator=separator,
            )
            if "" not in _as_list(missing):
                values = without_gap_codes(values, lines, table.names[j])
            columns[table.names[j]] = values
        frame = _in_order(pd.DataFrame(columns, index), table, duplicates)
    except ValueError as error:
        in_doubt = encoding is None and not str(error).isascii()
        raise ValueError(f"{path}: {error}{_ENCODING_HINT * in_doubt}") from None
    return frame.iloc[:, 0] if column is None or not pd.api.types.is_list_like(column) else frame


def _check_unsplit(table: Table) -> None:
    """Where rows leave out a last column, a number split at its comma fills that column unseen."""
    filled = [len(row.cells) for row in table.rows if any(map(row.at, table.numeric))]
    shortest = min(filled, default=len(table.names))
    for row in (row for row in table.rows if len(row.cells) > shortest):
        for left, right in itertools.pairwise(row.cells):
            if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}(\.\d+)?", joined := f"{left},{right}"):
                raise ValueError(
                    f"line {row.line} is longer than others, and {joined!r} may be one number. "
                    "If so, put quotes around it; if not, give every row the same number of commas."
                )


def _neighbours(table: Table, missing: frozenset[str]) -> Iterator[str]:
    """Cells that may show the decimal mark. A mostly empty column may hold notes, such as 1,2."""
    some = sample(table.rows)
    for j in table.numeric:
        cells = [row.at(j) for row in some if row.at(j).lower() not in missing]
        if 2 * len(cells) > len(some):
            yield from cells


def _as_list(names: Any) -> list[str]:
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


def _choose_columns(table: Table, wanted: Sequence[str]) -> list[int]:
    if not wanted:
        if len(table.numeric) != 1:
            choices = listing([table.names[j] for j in table.numeric] or table.names)
            how_many = "several columns hold" if table.numeric else "no other column holds"
            raise ValueError(f"{how_many} numbers. Set column= to one of {choices}.")
        return table.numeric
    columns = [find_column(table.names, name, "column") for name in wanted]
    if table.time in columns:
        raise ValueError(f"column {table.names[table.time]!r} holds the times. Choose another.")
    if len(set(columns)) < len(columns):
        raise ValueError(f"a column is asked for twice in {listing(wanted)}. Name each once.")
    return columns


def _read_index(table: Table, order: str | None, date_format: str | None) -> pd.Index:
    if table.time is None:
        if order or date_format:
            raise ValueError("no column holds such dates. Check date_format=, or set date_column=.")
        return pd.RangeIndex(len(table.rows), name="step")
    cells, lines = table.cells(table.time), [row.line for row in table.rows]
    name, index = table.names[table.time], None
    if "year" in table.parts:
        name, index = "date", read_parts(table.parts, table.names, table.rows)
        if index.has_duplicates and isinstance(index, pd.DatetimeIndex):
            cells = _with_clock(list(index.strftime("%Y-%m-%d")), table)
            index = read_dates(cells, lines, order=None, date_format=None)
    elif date_format is None and (table.dated or name.lower() not in ("t", "step", "obs")):
        index = read_period_column(cells, lines, name)
    if index is None and table.dated:
        if date_format is None and len(set(cells)) < len(cells):
            cells = _with_clock(cells, table)
        index = read_dates(cells, lines, order=order, date_format=date_format)
    elif index is None:
        index = read_numeric_times(cells, lines, name)
    if "hour" in table.parts and index.has_duplicates:
        index += time_of_day(table.parts, table.rows)
    if name == f"column_{table.time + 1}":
        name = "date" if isinstance(index, pd.DatetimeIndex) else "time"
    return index.rename(name)


def _with_clock(days: list[str], table: Table) -> list[str]:
    """Join the time of day to the dates, where it has a column of its own."""
    for j in range(len(table.names)):
        if ":" not in days[0] and all(CLOCK.match(row.at(j)) for row in table.rows):
            return [f"{day} {clock}" for day, clock in zip(days, table.cells(j), strict=True)]
    return days


def _in_order(frame: pd.DataFrame, table: Table, duplicates: Any) -> pd.DataFrame:
    """Oldest first, with one row for each time."""
    index = frame.index
    if table.time is not None and index.has_duplicates:
        if duplicates is None:
            second = int(index.duplicated().argmax())
            rows = table.rows[int((index == index[second]).argmax())], table.rows[second]
            date = rows[1].at(table.time)
            if "year" in table.parts:
                date = " ".join(map(rows[1].at, table.parts.values()))
            raise ValueError(
                f"lines {rows[0].line} and {rows[1].line} have the same date, {date!r}. Pass "
                'duplicates="first", "last" or "mean" to keep one value, or date_column=False if '
                "every row is a step. If another column holds the rest of the date, name the two "
                "year and month, week or quarter."
            )
        if duplicates == "mean":
            frame = frame.groupby(level=0, sort=False).mean()
        else:
            frame = frame[~index.duplicated(keep=duplicates)]
    ordered = frame.sort_index()
    # If the sorted dates fill a calendar, none was mistyped.
    if not is_sorted(frame.index) and not _is_complete(ordered.index):
        rising = index[1:] >= index[:-1]
        row = table.rows[int((rising != (rising.mean() >= 0.5)).argmax()) + 1]
        warn(f"The dates are out of order at line {row.line}, and were sorted. Check for a typo.")
    return ordered


def _is_complete(index: pd.Index) -> bool:
    calendar = find_calendar(index)
    return calendar is not None and not len(calendar.skipped)
