"""Where a file's table is: its column names and its rows of data."""

import collections
import dataclasses
import re
from collections.abc import Sequence

from xmcjax.core.errors import warn
from xmcjax.io.cells import Row, fold, listing, sample, unflagged
from xmcjax.io.dates import is_date, not_a_date
from xmcjax.io.numbers import is_number
from xmcjax.io.parts import find_parts, spell_dates
from xmcjax.io.times import TIME_NAME, find_time, warn_of_unread_times

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|min|max|count)\b.*")


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows of data. `time` and `numeric` are positions in `names`."""

    names: list[str]
    rows: list[Row]
    time: int | None
    dated: bool  # whether the times are spelled as dates, not as numbers
    numeric: list[int]
    parts: dict[str, int]  # the columns that hold parts of a date or a time, such as "week"

    def cells(self, column: int) -> list[str]:
        return [row.at(column) for row in self.rows]


def find_column(names: Sequence[str], name: str, option: str) -> int:
    """The position of a name, in any case unless only its case tells two columns apart."""
    found = [i for i, n in enumerate(names) if n == name]
    found = found or [i for i, n in enumerate(names) if fold(n) == fold(name)]
    if len(found) != 1:
        raise ValueError(f"it has no column {name!r}. Set {option}= to one of {listing(names)}.")
    return found[0]


def find_table(
    rows: list[Row],
    wanted: Sequence[str],
    *,
    date_column: str | bool | None,
    date_format: str | None,
    missing: frozenset[str],
    separator: str,
) -> Table:
    """Tell the data from the titles above and the notes below. No row of data is passed over."""
    numeric, dates = _kinds(rows, date_format, missing)

    def is_value(cell: str) -> bool:
        return cell.lower() in missing or is_number(cell)

    def is_data(row: Row) -> bool:
        cells = [row.cells[j] for j in numeric if j < len(row.cells)]
        if dates:
            return is_date(row.at(dates[0]), date_format) and any(map(is_value, cells))
        labelled = _SUMMARY.fullmatch(fold(row.cells[0])) and row is rows[-1]
        units = not row.cells[0] and row.cells[-1] == "-" and not any(map(is_number, cells))
        return (
            any(cells) and all(map(is_value, cells)) and not (_is_unnamed(row) or labelled or units)
        )

    start = next((i for i, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise ValueError("it has no rows of numbers. Check the file, or set separator=.")
    stop = next(i for i in range(len(rows), 0, -1) if is_data(rows[i - 1]))
    # Rows at either end that look like spoilt data are kept, so that their fault is reported.
    while start and _is_spoilt(
        rows[start - 1], numeric, dates, date_format, [date_column, *wanted]
    ):
        start -= 1
    for i in range(stop, len(rows)):
        if _is_spoilt(rows[i], numeric, dates, date_format, []):
            stop = i + 1
    # Spaces also part the words of a name, so only their count shows a name for each column.
    words = _usual([_filled(row) for row in rows[start:stop]]) if separator == " " else None
    above = [_uncommented(row, words, wanted) for row in rows[:start]]
    header = _find_header(above, numeric, dates, wanted, words)
    repeats = [row.cells for row in rows[:start] if header and row.line == header.line]
    data = [row for row in rows[start:stop] if row.cells not in repeats]
    if header and words and _filled(header) != words:
        raise ValueError(
            f"line {header.line} has {_filled(header)} names between its spaces, but the rows have "
            f"{words} cells. Give each column one name, with quotes around any that holds a space, "
            "or delete the line if it is a title."
        )
    names = _names(header, _check_widths(header, data, numeric))
    if date_column is False:
        return Table(names, data, None, False, numeric, {})
    if isinstance(date_column, str):
        time: int | None = find_column(names, date_column, "date_column")
    else:
        time = find_time(names, data, numeric, dates, wanted, date_format)
    parts = find_parts(names, data, wanted)
    # A column of seasons or of release dates may stand beside the parts, and tells less.
    num_dates = len({row.at(time) for row in data}) if time in dates else 0  # type: ignore[arg-type]
    has_own_dates = num_dates >= len({tuple(map(row.at, parts.values())) for row in data})
    is_chosen = isinstance(date_column, str) and time not in parts.values()
    if spell_dates(parts, data) and not (has_own_dates or is_chosen or date_format):
        values = [j for j in numeric if j not in parts.values()]
        return Table(names, data, parts["year"], False, values, parts)
    if time is None:
        warn_of_unread_times(names, data, numeric, wanted)
        _warn_of_left_out(header, rows, start, stop, numeric)
    elif time not in numeric and time not in dates and date_format is None:
        raise not_a_date(data[0].at(time), data[0].line)
    dated = time in dates or date_format is not None
    clock = {part: j for part, j in parts.items() if part in ("hour", "minute") and dated}
    values = [j for j in numeric if j != time and j not in clock.values()]
    return Table(names, data, time, dated, values, clock)


def _kinds(
    rows: list[Row], date_format: str | None, missing: frozenset[str]
) -> tuple[list[int], list[int]]:
    """The columns of numbers and of dates, judged by the rows that hold either."""
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    some = sample(rows)
    for row in some:
        kinds = {
            j: "number" if is_number(cell) else "date" if is_date(cell, date_format) else "text"
            for j, cell in enumerate(row.cells)
            if cell.lower() not in missing
        }
        if set(kinds.values()) - {"text"}:
            counts["rows"][0] += 1
            for j, kind in kinds.items():
                counts[kind][j] += 1
    numeric = [j for j, n in counts["number"].items() if n >= counts["text"][j] + counts["date"][j]]
    dates = [j for j, n in counts["date"].items() if 2 * n >= counts["rows"][0]]
    return sorted(numeric), sorted(dates)


def _is_unnamed(row: Row) -> bool:
    """Whether this is the header that pandas gives to columns without names."""
    return row.line == 1 and row.cells == ["", *map(str, range(len(row.cells) - 1))]


def _is_spoilt(
    row: Row, numeric: list[int], dates: list[int], date_format: str | None, names: Sequence
) -> bool:
    """Whether a row next to the data has a date or numbers, and is no header, total or note."""
    if dates and is_date(row.at(dates[0]), date_format) and len(row.cells) > 1:
        return True
    if dates and not names and re.fullmatch(r"\d[\d./-]*", row.at(dates[0])):
        return True  # a last row that was cut off
    folded = [fold(cell) for cell in row.cells]
    if _is_unnamed(row) or any(TIME_NAME.fullmatch(c) or _SUMMARY.fullmatch(c) for c in folded):
        return False
    if any(isinstance(name, str) and fold(name) in folded for name in names):
        return False
    # A row with flags, such as "2023 (p),4.5p", has a time and a value. A note has at most one.
    time, *values = (unflagged(row.at(j)) for j in dates[:1] + numeric)
    if (is_date(time, date_format) if dates else is_number(time)) and any(map(is_number, values)):
        return True
    return 2 * sum(is_number(row.at(j)) for j in numeric) >= len(numeric)


def _filled(row: Row) -> int:
    """The number of cells, without the empty ones at the end."""
    return max((j + 1 for j, cell in enumerate(row.cells) if cell), default=0)


def _usual(widths: list[int]) -> int:
    return collections.Counter(widths).most_common(1)[0][0]


def _uncommented(row: Row, words: int | None, wanted: Sequence[str]) -> Row:
    """A row without the # that NumPy and others put before the names, unless it is part of one."""
    first, *rest = row.cells
    if not first.startswith("#") or fold(first) in map(fold, wanted):
        return row
    if name := first.lstrip("# "):
        return Row(row.line, [name, *rest])
    return row if words is None else Row(row.line, rest)


def _find_header(
    above: list[Row], numeric: list[int], dates: list[int], wanted: Sequence[str], words: int | None
) -> Row | None:
    """The row that is most like column names, among titles, units and other details."""

    def merit(i: int) -> tuple:
        row = above[i]
        folded = [fold(cell) for cell in row.cells]
        return (
            len(row.cells) > max(numeric + dates),
            sum(fold(name) in folded for name in wanted),
            _filled(row) == words,
            len({fold(row.at(j)) for j in numeric} - {""}),
            any(TIME_NAME.fullmatch(cell) for cell in folded),
            i > 0 and row is above[-1] and row.line > above[i - 1].line + 1,  # after a blank line
        )

    # A lone cell above several columns is a title.
    least = 1 if len(numeric + dates) == 1 else 2
    named = [i for i, row in enumerate(above) if len(row.cells) >= least]
    named = [i for i in named if any(above[i].at(j) for j in numeric)]
    return above[max(named, key=merit)] if named else None


def _check_widths(header: Row | None, data: list[Row], numeric: list[int]) -> int:
    """The number of columns. A row with more or fewer cells may have its values out of place."""
    usual = _usual([len(row.cells) for row in data])
    width = usual if header is None else len(header.cells)
    for row in data:
        long = len(row.cells) > max(usual, width) or any(row.cells[width:])
        short = len(row.cells) <= min(numeric[-1], usual - 1) and any(map(row.at, numeric))
        if long or short:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but the table has {width} columns. "
                "Put quotes around a value that holds the separator, and delete a note, a cut-off "
                "row or a second table."
            )
    return width


def _names(header: Row | None, width: int) -> list[str]:
    """Each column's name. Its position, counted from 1, marks one that is absent or repeated."""
    given = [" ".join(header.at(j).split()) if header else "" for j in range(width)]
    counts = collections.Counter(given)
    return [
        name if name and counts[name] == 1 else f"{name or 'column'}_{j + 1}"
        for j, name in enumerate(given)
    ]


def _warn_of_left_out(
    header: Row | None, rows: list[Row], start: int, stop: int, numeric: list[int]
) -> None:
    """Without dates, a row that is left out shifts the series unseen."""
    data = rows[start:stop]
    lines = {row.line for row in data}
    first = data[0].line if header is None else header.line + 1
    left_out = [n for n in range(first, data[-1].line) if n not in lines]
    left_out += [row.line for row in rows[stop:] if any(row.at(j) for j in numeric)]
    if left_out:
        warn(
            f"Line {left_out[0]} has no number and was left out. The file has no dates, so write "
            "NA there if it is a step with a missing value."
        )
