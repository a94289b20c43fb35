"""Dates as files spell them.

pandas reads ISO dates and times of day, but it guesses at what other spellings leave open. For
those, every reading is tried on the whole column, and a column with two valid readings is refused.
"""

import datetime as dt
import re
from collections.abc import Sequence

import pandas as pd

from xmcjax.core.values.periods import MONTHS_IN, full_year, read_periods, split_period
from xmcjax.io.numbers import parse_number

ORDERS = {"dmy": "the day", "mdy": "the month", "ymd": "the year"}

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_CLOCK = re.compile(
    r"(?:t|,? +)(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)$"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]([01]\d|2[0-3])(:\d\d){1,2}(\.\d+)?)?")  # with no offset
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|[年月日년월일]")
_EPOCHS = {"excel": dt.datetime(1899, 12, 30), "excel1904": dt.datetime(1904, 1, 1)}


def parse_date(cell: str, order: str, date_format: str | None = None) -> dt.datetime | None:
    """The date that a cell spells, if any. `order` applies where the spelling leaves it open."""
    try:
        if date_format is None:
            return _parse(" ".join(cell.lower().split()), order)
        if date_format not in _EPOCHS:
            return dt.datetime.strptime(cell, date_format)
        days = float(cell.replace(",", "."))
        return _EPOCHS[date_format] + dt.timedelta(seconds=round(86400 * days))
    except (ValueError, OverflowError):
        return None


def is_date(cell: str, date_format: str | None = None) -> bool:
    period = split_period(cell) if date_format is None else None
    if period and (period.unit or re.search("[-/_:]", cell)):  # 2020.1 and 202052 are numbers
        return True
    return any(parse_date(cell, order, date_format) for order in ORDERS)


def _parse(text: str, order: str) -> dt.datetime | None:
    if re.search("[a-z]", text) and (period := split_period(text)) and period.unit in MONTHS_IN:
        return dt.datetime(period.year, (period.number - 1) * MONTHS_IN[period.unit] + 1, 1)
    clock = _CLOCK.search(text)
    text = _FILLER.sub(" ", text[: clock.start()] if clock else text).strip(" ,")
    if not re.fullmatch(r"\w[\w ,./:-]*", text):
        return None
    parts = re.findall(r"\d+|[^\W\d]+", text)
    shape = "".join("w" if not p.isdigit() else "Y" if len(p) == 4 else "n" for p in parts)
    if any(p.isdigit() and len(p) not in (1, 2, 4) for p in parts):
        return None
    roles = {"Ynn": "ymd", "Ywn": "ymd", "nwY": "dmy", "wnY": "mdy", "wnn": "mdy"}
    roles |= {"wY": "my", "Yw": "ym", "nnn": order, "nwn": "ymd" if order == "ymd" else "dmy"}
    if order != "ymd":
        roles["nnY"] = order
    if "-" in text or "/" in text or " " in text:  # 2020.01 and 1,2020 are numbers
        roles |= {} if re.search("[.,:]", text) else {"Yn": "ym", "nY": "my"}
    if shape not in roles:
        return None
    fields = dict(zip(roles[shape], parts, strict=True))
    if len(fields["y"]) == 1:
        return None
    month, day = int(MONTHS.get(fields["m"], fields["m"])), int(fields.get("d", 1))
    date = dt.datetime(full_year(fields["y"]), month, day)
    return pd.Timestamp(f"{date.date()} {clock[1].upper().replace(',', '.')}") if clock else date


def read_dates(
    cells: Sequence[str], lines: Sequence[int], *, order: str | None, date_format: str | None
) -> pd.Index:
    """The dates of a column, under the one order of day, month and year that suits them all."""
    if date_format is None and all(map(_ISO.fullmatch, cells)):
        index = pd.to_datetime(cells, format="ISO8601", errors="coerce")
        if index.hasnans:
            raise not_a_date(cells[index.isna().argmax()], lines[index.isna().argmax()])
        return index
    orders = [order] if order else ["dmy"] if date_format else list(ORDERS)
    if all(re.match(r"\d{4}", cell) for cell in cells):
        orders = orders[:1]
    readings = {o: [parse_date(cell, o, date_format) for cell in cells] for o in orders}
    valid = {o: _index(dates) for o, dates in readings.items() if None not in dates}
    if not valid:
        best = min(orders, key=lambda o: readings[o].count(None))
        i = readings[best].index(None)
        if date_format is None and is_date(cells[i]):
            raise ValueError(
                f"{cells[i]!r} on line {lines[i]} is not a date with {ORDERS[best]} first"
                + (". Change date_order=." if order else ", as others are. Spell them all alike.")
            )
        raise not_a_date(cells[i], lines[i])
    if "ymd" in valid and not is_sorted(valid["ymd"]) and any(map(is_sorted, valid.values())):
        del valid["ymd"]  # 31/01/24 is rarely in 2031, and never before 01/02/24
    if "dmy" in valid and all(re.match(r"\d\d?[- ][^\W\d]{3}[- ]\d\d\b", c) for c in cells):
        valid.pop("ymd", None)  # 05-Mar-21 is how Excel writes the fifth of March
    if "dmy" in valid and all(re.match(r"\d\d?\. ?\d\d?\. ?\d{4}", cell) for cell in cells):
        valid.pop("mdy", None)  # no country writes the month first with points
    (first, index), *others = valid.items()
    for other, rival in others:
        if not index.equals(rival):
            i = int((index != rival).argmax())
            raise ValueError(
                f"{cells[i]!r} on line {lines[i]} may be {index[i]:%Y-%m-%d} or "
                f'{rival[i]:%Y-%m-%d}. Pass date_order="{first}" if {ORDERS[first]} comes first, '
                f'or date_order="{other}" if {ORDERS[other]} does.'
            )
    return index


def not_a_date(cell: str, line: int) -> ValueError:
    return ValueError(
        f"line {line} has {cell!r} in place of a date. Correct or delete the line, or give the "
        'dates\' spelling, such as date_format="%b-%y".'
    )


def read_numeric_times(cells: Sequence[str], lines: Sequence[int], name: str) -> pd.Index:
    """Times that are written as numbers: 20210708, Unix times, years or steps."""
    if all(re.fullmatch(r"[12]\d{7}", cell) for cell in cells):
        return read_dates(cells, lines, order=None, date_format="%Y%m%d")
    values = [parse_number(cell, ".") for cell in cells]
    if None in values:
        raise not_a_date(cells[values.index(None)], lines[values.index(None)])
    index = pd.Index(values)
    if (index % 1 == 0).all() and abs(index).max() < 2**53:
        index = index.astype("int64")
    for unit, scale in (("s", 1), ("ms", 1000)):
        if 3e8 * scale < index.min() <= index.max() < 4e9 * scale:
            return pd.to_datetime(index, unit=unit)
    if name.lower() not in ("t", "step", "obs") and 3000 < index.min() <= index.max() < 80_000:
        raise ValueError(
            f"{cells[0]!r} on line {lines[0]} looks like a spreadsheet's count of days. Pass "
            'date_format="excel" if they count from 1900, as is usual, or date_format="excel1904". '
            "If they count something else, such as seconds, pass date_column=False."
        )
    if "dat" in name.lower() and index.max() > 3000:
        raise not_a_date(cells[0], lines[0])
    if not is_sorted(index):
        raise ValueError(
            f"the numbers in column {name!r} are not in order, so they are not times. Name the "
            "dates with date_column=, or pass date_column=False to keep the rows as they come."
        )
    return index


def read_period_column(cells: Sequence[str], lines: Sequence[int], name: str) -> pd.Index | None:
    """The first days of weeks, months or quarters, or None if the cells spell something else."""
    if (found := read_periods(cells, name)) is None:
        return None
    unit, starts = found
    if unit == "month" and any(len(cell) == 5 and cell.isdecimal() for cell in cells):
        return None  # 20231 may be a count, but is no way to write January
    if starts.hasnans:
        i = int(starts.isna().argmax())
        raise ValueError(
            f"line {lines[i]} has {cells[i]!r}, but that year has no such {unit}. Correct the "
            "line, or pass date_column=False to keep the rows as they come."
        )
    return starts.year if unit == "fiscal year" else starts


def _index(dates: list) -> pd.DatetimeIndex:
    """Midnights keep their local day. Other times that carry an offset become UTC."""
    if any(d.tzinfo for d in dates) and any(d.time() != dt.time() for d in dates):
        if bare := [d for d in dates if not d.tzinfo]:
            raise ValueError(f"the time {bare[0]} has no offset, but others do. Give it one.")
        return pd.to_datetime(dates, utc=True)
    return pd.DatetimeIndex([d.replace(tzinfo=None) for d in dates])


def is_sorted(index: pd.Index) -> bool:
    """Whether times run oldest first or newest first."""
    return index.is_monotonic_increasing or index.is_monotonic_decreasing
