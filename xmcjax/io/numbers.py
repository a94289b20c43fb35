"""Numbers as files spell them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from xmcjax.core.values.gaps import find_gap_codes

MISSING = frozenset(
    ["", ".", "..", "...", "-", "--", "–", "—", ":", "na", "n/a", "n.a.", "nd", "nan", "<na>"]
) | {"null", "none", "#n/a", "#n/a n/a", "#nv"}
MARKS = (".", ",")

_PLAIN = str.maketrans("０１２３４５６７８９．，−–’\xa0\u202f\u2009", "0123456789.,--'   ")
_POWERS = {"K": 3, "M": 6, "B": 9}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Inner groups of two digits are India's.
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands}' ])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    return re.compile(
        rf"(?:[$€£¥] ?(?=[+-]))?(?P<sign>[+-]?)(?:[$€£¥] ?)?(?=[{decimal}]?\d)"
        rf"(?P<whole>{grouped}|\d*)(?:[{decimal}](?P<part>\d*))?"
        r"(?:[eE](?P<power>[+-]?\d{1,3})|(?P<suffix>[KMB]))?(?: ?[%$€£¥])?",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(cell: str, decimal: str) -> float | None:
    """The finite number that a cell spells with this decimal mark, if it spells one."""
    if not (match := _PATTERNS[decimal].fullmatch(cell.translate(_PLAIN))):
        return None
    whole = match["whole"].replace(match["gap"] or " ", "")
    power = match["power"] or _POWERS.get(match["suffix"], 0)
    value = float(f"{match['sign']}0{whole}.{match['part'] or 0}e{power}")
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(parse_number(cell, mark) is not None for mark in MARKS)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some cell is not a number."""
    proven = set()
    for cell in cells:
        marks = [mark for mark in MARKS if parse_number(cell, mark) is not None]
        if len(marks) == 1:
            proven.add(marks[0])
    return proven


def read_numbers(
    cells: Sequence[str],
    lines: Sequence[int],
    name: str,
    *,
    decimal: str | None,
    missing: frozenset[str],
    neighbours: Iterable[str],
    separator: str,
) -> list[float]:
    """One column's values. The cells of `neighbours` settle a mark that its own leave open."""
    given = {n: cell for n, cell in zip(lines, cells, strict=True) if cell.lower() not in missing}
    if not given:
        raise ValueError(f"column {name!r} has no values. Choose another with column=.")
    marks = MARKS if decimal is None else (decimal,)
    readings = {m: {n: parse_number(cell, m) for n, cell in given.items()} for m in marks}
    failures = {m: [n for n, v in values.items() if v is None] for m, values in readings.items()}
    mark = min(marks, key=lambda m: len(failures[m]))
    if failures[mark]:
        line = failures[mark][0]
        place = f"line {line} has {given[line]!r} in column {name!r}"
        if is_number(given[line]):
            raise ValueError(
                f"{place}, which is not a number with the decimal mark {mark!r}. Give the whole "
                "column one mark" + ("." if decimal is None else ", or change decimal=.")
            )
        raise ValueError(
            f"{place}, which is not a finite number. Correct it, or pass "
            f'missing="{given[line]}" if it marks a missing value.'
        )
    if decimal is None and not any(failures.values()) and readings["."] != readings[","]:
        line = next(n for n in given if readings["."][n] != readings[","][n])
        if len(proven := proven_marks(neighbours)) == 1:
            mark = proven.pop()
        elif not _plain_decimals(list(given.values()), separator):
            raise ValueError(
                f"{given[line]!r} on line {line} may be {readings['.'][line]:g} or "
                f'{readings[","][line]:g}. Pass decimal="." for the first, or decimal="," for the '
                "second."
            )
    percent = {cell.endswith("%"): n for n, cell in given.items() if readings[mark][n]}
    if len(percent) == 2:
        raise ValueError(
            f"column {name!r} is in percent on line {percent[True]}, but not on line "
            f"{percent[False]}. Give the whole column one unit."
        )
    gaps = {None, *(parse_number(text, ".") for text in missing)}  # -999 also covers -999.0
    return [math.nan if (value := readings[mark].get(n)) in gaps else value for n in lines]  # type: ignore[misc]


def without_gap_codes(values: list[float], lines: Sequence[int], name: str) -> list[float]:
    """With NaN in place of a number such as -999.99 that plainly marks a gap."""
    plain, doubtful = find_gap_codes(np.array(values))
    if doubtful:
        code = f"{doubtful[0]:.15g}"
        raise ValueError(
            f"line {lines[values.index(doubtful[0])]} has {code} in column {name!r}, which may be "
            f'a code for a gap. Pass missing="{code}" if it is, or missing="" if it is a value.'
        )
    return [math.nan if value in plain else value for value in values]


def _plain_decimals(cells: Sequence[str], separator: str) -> bool:
    """Whether 1.234 can be taken at face value: not where decimal commas are at home."""
    if separator in (";", "\t") or any("," in cell for cell in cells):
        return False
    # A writer that drops the point from 963 would drop the zero from 1.120.
    return all("." in c for c in cells) or not any("." in c and c.endswith("0") for c in cells)
