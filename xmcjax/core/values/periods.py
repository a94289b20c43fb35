"""Weeks, months and quarters that are written as a year and a number, as in 2020-W52 or 20234."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmcjax.core.values.calendars import ONE_DAY

FIRST_YEAR, LAST_YEAR = 1500, 2200

_MONDAY, _SUNDAY = 0, 6  # the first day of an ISO week, and of the CDC's MMWR week
MONTHS_IN = {"half": 6, "quarter": 3, "month": 1}
_WORDS = {
    "week": "w|wk|week|kw|cw|ew|epi ?week|woche|semaine|semana",
    "month": "m",
    "quarter": "q|qtr|quarter|quartal|t|trim|trimestre|k|kv",
    "half": "h|s",
}
_WORD = "(?:" + "|".join(f"(?P<{unit}>{words})" for unit, words in _WORDS.items()) + r")\.?"
_YEAR, _NUMBER, _GAP = r"(?P<year>\d{4})", r"(?P<number>\d\d?)", r"[-_/:.,' ]"
_ORDINAL = rf"{_NUMBER}(?:st|nd|rd|th|er|e|\.|º)? ?{_WORD}"
_SPELLINGS = [
    re.compile(spelling)
    for spelling in (
        rf"{_YEAR}[-_/:. ]?{_NUMBER}",  # 2020-52, 202052, 20234
        rf"{_NUMBER}[-/ ]{_YEAR}",  # 52/2020
        rf"{_YEAR}{_GAP}*{_WORD}{_GAP}*{_NUMBER}",  # 2020-W52, 2023Q4
        rf"{_YEAR}{_GAP}+{_ORDINAL}",  # 2023 4Q
        rf"{_WORD} ?{_NUMBER}{_GAP}*{_YEAR}",  # Q4 2023
        rf"{_ORDINAL}{_GAP}*{_YEAR}",  # 4Q2023, 4th quarter 2023
        rf"(?P<quarter>q)(?P<number>\d){_GAP}+(?P<year>\d\d)",  # Q4-23
        r"(?P<number>\d)(?P<quarter>q)[-' ]?(?P<year>\d\d)",  # 4Q23
        r"(?P<year>\d\d)[- ]?(?P<quarter>q)(?P<number>\d)",  # 23Q4
    )
]
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_UNIT_NAMES = {
    "week": re.compile(r"week|wk|woche|kw|semaine|semana|settimana", re.IGNORECASE),
    "quarter": re.compile(r"quart|qtr|trimest|yq", re.IGNORECASE),
}
_PART_NAMES = {
    "year": "year|yr|yyyy|yy|jahr|année|annee|año|ano|anno|jaar|år|rok|год|年",
    "quarter": "quarter|qtr|q|quartal|trimestre|kwartaal|kvartal",
    "month": "month|mon|mo|mm|mth|monat|mois|mes|mês|mese|maand|месяц|月",
    "week": "week|wk|woche|kw|kalenderwoche|semaine|semana|settimana",
    "day": "day|dy|dd|tag|jour|día|dia|giorno|dag|день|日",
    "day of year": "doy|dayofyear|yday",
    "hour": "hour|hr|hh|stunde|heure|hora",
    "minute": "minute",
    "period": "period",
}


class Period(NamedTuple):
    """A year, a number within it, and what that number counts if the spelling says so."""

    year: int
    number: int
    unit: str | None


def split_period(text: str) -> Period | None:
    """The period that a text spells, if any."""
    text = re.sub(r"(?<=\d{4})[-:. ]+(iv|i{1,3})$", lambda m: f"q{_ROMAN[m[1]]}", text.lower())
    if not (match := next(filter(None, (s.fullmatch(text) for s in _SPELLINGS)), None)):
        return None
    unit = next((unit for unit in _WORDS if match.groupdict().get(unit)), None)
    year = full_year(match["year"])
    return Period(year, int(match["number"]), unit) if FIRST_YEAR <= year <= LAST_YEAR else None


def full_year(digits: str) -> int:
    """A year of two digits is the latest one that is at most ten years ahead."""
    latest = datetime.date.today().year + 10
    return int(digits) if len(digits) > 2 else latest - (latest - int(digits)) % 100


def read_periods(labels: Sequence[str], name: str) -> tuple[str, Any] | None:
    """The unit and the first days of the periods, or None unless every label spells one.

    A period that does not exist, such as a fifth quarter, is NaT.
    """
    periods = []
    for label in labels:
        if (period := split_period(label)) is None:
            return None
        periods.append(period)
    years, numbers, units = zip(*periods, strict=True)
    if len(set(units)) > 1:
        return None
    unit = units[0] or _unit_of(np.array(years), np.array(numbers), name)
    if units[0] is None and "." in labels[0] and unit_in_name(name) != "quarter":
        return None  # 2020.5 is the middle of a year
    if unit == "fiscal year":
        return unit, first_days({"year": years})
    is_iso = re.fullmatch(r"\d{4}-?W\d\d", labels[0]) is not None
    return unit, first_days({"year": years, unit: numbers}, "iso" if is_iso else name)


def _unit_of(years: np.ndarray, numbers: np.ndarray, name: str) -> str:
    """What the number in 2020-04 counts, from the column's name or from where a year ends."""
    named, several_years = unit_in_name(name), years.min() < years.max()
    if several_years and (numbers == (years + 1) % 100).all():
        return "fiscal year"
    # Quarters are also written as their first months: 1, 4, 7 and 10.
    if numbers.max() <= 4 and named == "quarter" and len(set(numbers % 3)) > 1:
        return "quarter"
    if named == "week":
        return "week"
    if numbers.max() == 4 and several_years and len(set(numbers % 3)) > 1:
        return "quarter"
    # One number above 12 among several years of months is a mistake, and not a week.
    return "week" if numbers.max() > (40 if several_years else 13) else "month"


def unit_in_name(name: str) -> str | None:
    return next((unit for unit, pattern in _UNIT_NAMES.items() if pattern.search(name)), None)


def date_part(name: Any) -> str | None:
    """The part of a date that a column of this name holds, such as "week" for MMWR_WEEK."""
    letters = re.sub(r"[\W_]", "", str(name).lower())
    letters = re.sub(r"^(iso|mmwr|epi|calendar)|(number|num|no|nr|name)$", "", letters)
    letters = re.sub(r"(?<=week)ofyear|(?<=day)ofmonth", "", letters)
    return next((part for part, names in _PART_NAMES.items() if letters in names.split("|")), None)


def first_days(parts: Mapping[str, Any], name: str = "") -> Any:
    """The days on which periods start, from their parts as numbers; NaT if there is none."""
    import pandas as pd

    fields = {part: np.asarray(values, float) for part, values in parts.items()}
    year = fields["year"]
    if "week" in fields and not {"month", "day"} <= set(fields):
        return pd.DatetimeIndex(_week_starts(year, fields["week"], name)).as_unit("us")
    unit = next((unit for unit in ("month", "quarter", "half") if unit in fields), None)
    month = 1 if unit is None else (fields[unit] - 1) * MONTHS_IN[unit] + 1
    day = fields.get("day", 1) if unit == "month" else 1
    days = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")
    if unit is None:
        days += pd.to_timedelta(fields.get("day of year", fields.get("day", 1)) - 1, "D")
    return pd.DatetimeIndex(days)


def _week_starts(years: np.ndarray, weeks: np.ndarray, name: str) -> np.ndarray:
    """By the ISO or the MMWR calendar. They differ in which years have a week 53."""

    def first_week(years: np.ndarray, weekday: int) -> np.ndarray:
        # It always holds January 4.
        fourth = (years - 1970).astype("M8[Y]").astype("M8[D]") + 3 * ONE_DAY
        return fourth - (fourth.astype(int) + 3 - weekday) % 7 * ONE_DAY

    def starts(weekday: int) -> np.ndarray:
        days = first_week(years, weekday) + 7 * (weeks - 1) * ONE_DAY
        exists = (weeks >= 1) & (days < first_week(years + 1, weekday))
        return np.where(exists, days, np.datetime64("NaT", "D"))

    def misfit(days: np.ndarray) -> tuple:
        """The weeks that do not exist, and then the span, which a skipped week 53 would stretch."""
        known = days[~np.isnat(days)].astype(int)
        is_named = re.search("iso|mmwr", name, re.IGNORECASE)
        return -len(known), 0 if is_named or not len(known) else np.ptp(known)

    years, weeks = years.astype(int), weeks.astype(int)
    prefers_mmwr = re.search("mmwr|epi", name, re.IGNORECASE)
    return min(map(starts, (_SUNDAY, _MONDAY) if prefers_mmwr else (_MONDAY, _SUNDAY)), key=misfit)


def year_and(unit: str, starts: Any) -> tuple[np.ndarray, np.ndarray]:
    """The year and the number of the periods that start on these days."""
    if unit == "week":
        middles = starts + np.timedelta64(3, "D")  # a week belongs to the year of its middle day
        return np.asarray(middles.year), np.asarray((middles.day_of_year - 1) // 7 + 1)
    return np.asarray(starts.year), np.asarray((starts.month - 1) // MONTHS_IN[unit] + 1)
