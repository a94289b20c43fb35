"""From a file's bytes to rows of cells: the size limit, the encoding and the separator."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from charset_normalizer import from_bytes

from xmcjax.io.dates import is_date
from xmcjax.io.numbers import is_number

T = TypeVar("T")
MAX_BYTES = 100_000_000

_NOT_TEXT = {
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}
# A table has too few words to tell one Windows code page from another, so only the western one is
# a candidate. Latin-1 takes any bytes, which keeps the numbers of every other code page readable.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_SEPARATORS = ("\t", ";", "|", ",", " ")
_FLAG = re.compile(r"(?<=\d) ?([*†‡]+|[(\[][^()\[\]]*[)\]]|[^\W\d]+\.?)$")
_ONE_COLUMN = "\x1f"  # a separator that no file holds


class Row(NamedTuple):
    """The trimmed cells of a row, and its first line, counted from 1."""

    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def fold(name: str) -> str:
    """A name without its case, its spacing and the way that its accents are stored."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def unflagged(cell: str) -> str:
    """A number or a date without the flag that follows it, as in 4.5p, 2023 (p) or 2023*."""
    return _FLAG.sub("", cell)


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(map(repr, names[:20])) + more


def sample(items: Sequence[T], size: int = 200) -> Sequence[T]:
    """Evenly spaced items, enough to tell what a file is like."""
    return items[:: max(1, len(items) // size)]


def read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    with path.open("rb") as file:  # a pipe has no size, so the read is bounded too
        if path.stat().st_size > MAX_BYTES or len(raw := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise ValueError(
                f"it is larger than the limit of {MAX_BYTES / 1e6:g} MB. Keep only the rows and "
                "columns that you need."
            )
    return raw


def read_text(raw: bytes, encoding: str | None) -> str:
    """A file's text, with plain line ends."""
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise ValueError(f"it is {kind}. Save or unpack the table as CSV.")
    try:
        if encoding is None:  # with no threshold, since many symbols are normal in a table
            text = str(from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf).best())
        else:
            text = raw.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"it cannot be decoded ({error}). Change encoding=.") from None
    if re.match(r"\s*<(!doctype|html|\?xml)", text, re.IGNORECASE):
        raise ValueError("it is a web page, as a failed download leaves. Download the CSV again.")
    return re.sub(r"\r\n?", "\n", text).replace("\ufeff", "")


def split_rows(text: str, separator: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank, and the separator of their cells."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        text, separator = text[declared.end() :], separator or declared[1]
    text = re.sub(r'(?m)^""$', "NA", text)  # how pandas writes a gap in a lone column
    text = re.sub(r"(?m)^```\w*$", "", text)  # a code fence that was copied with the table
    separator = separator or _find_separator([line for line in text.split("\n") if line.strip()])
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            # A quote that is left open takes the following rows into one cell.
            if reader.line_num > line and any(_holds_rows(cell, separator) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if any(trimmed := [cell.strip("\0").strip() for cell in cells]):
                rows.append(Row(line, trimmed))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} is not valid CSV: {error}. Correct it.") from None
    return rows, separator


def _holds_rows(cell: str, separator: str) -> bool:
    later = [line.split(separator) for line in cell.split("\n")[1:]]
    return any(len(cells) > 1 and sum(map(_is_value, cells)) > 1 for cells in later)


def _is_value(cell: str) -> bool:
    return is_number(cell.strip()) or is_date(cell)


def _find_separator(lines: list[str]) -> str:
    """The separator that puts the most digits into cells that are numbers or dates."""
    some = [line[:2000] for line in sample(lines, 50)]

    def score(separator: str) -> int:
        rows = (next(csv.reader([s], delimiter=separator, skipinitialspace=True)) for s in some)
        values = filter(_is_value, itertools.chain.from_iterable(rows))
        return sum(character.isdigit() for cell in values for character in cell)

    digits = [line for line in some if re.search(r"\d", line)]
    present = [s for s in _SEPARATORS if 2 * sum(s in line for line in digits) >= len(digits)]
    # Spaces also part the words of a date, so they are the last resort.
    present = [s for s in present if s != " "] or present
    best = max(present, key=score, default=_ONE_COLUMN)
    if best not in ", " or score(_ONE_COLUMN) < score(best):
        return best
    # Each line is also one number, such as 1,5: the heading tells how many columns there are.
    heading = list(itertools.takewhile(lambda line: not _is_value(line), lines))
    if all(best in line for line in lines[max(len(heading) - 1, 0) :]):
        return best
    firsts = [line.partition(best)[0] for line in lines[len(heading) :]]
    if len(firsts) > 3 and is_count(firsts):
        raise ValueError(
            f"{lines[-1]!r} may be one number, or a time and a value. Name both columns in the "
            'first line, or pass separator=";" if it is one number.'
        )
    return _ONE_COLUMN


def is_count(cells: Sequence[str]) -> bool:
    """Whether the cells count up or down by one."""
    if not all(cell.isdecimal() for cell in cells):
        return False
    return {int(b) - int(a) for a, b in itertools.pairwise(cells)} in ({1}, {-1})
