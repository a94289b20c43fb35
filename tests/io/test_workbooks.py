import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import xmcjax as xj
from xmcjax.io.cells import Row
from xmcjax.io.times import find_time, warn_of_unread_times
from xmcjax.io.writing import as_file

DAYS = [datetime.date(2021, 3, day) for day in (5, 6, 7)]
TABLE = [["Date", "Close"], *zip(DAYS, [1.234, None, 3], strict=True)]
EXPECTED = pd.Series([1.234, np.nan, 3], pd.DatetimeIndex(DAYS, name="Date"), name="Close")


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(list(row))
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def assert_expected(series):
    pd.testing.assert_series_equal(series, EXPECTED, check_index_type=False)


def test_a_title_a_margin_notes_and_another_sheet_are_passed_over(workbook):
    rows = [["Prices in 2021"], [], *TABLE, [], ["Source: an exchange"]]
    assert_expected(xj.read_series(workbook(Notes=[["About"]], Data=rows)))
    assert_expected(xj.read_series(workbook(Data=[[None, *row] for row in rows]), "close"))


def test_an_error_in_a_cell_is_no_gap_unless_it_is_said_to_be(workbook):
    path = workbook(Data=[*TABLE[:2], [DAYS[1], "#DIV/0!"], TABLE[3]])
    with pytest.raises(ValueError, match="line 3 has '#DIV/0!'"):
        xj.read_series(path)
    assert_expected(xj.read_series(path, missing="#DIV/0!"))


def test_several_tables_need_a_sheet(workbook):
    path = workbook(Old=[["Date", "Close"], *([day, 9] for day in DAYS)], New=TABLE)
    with pytest.raises(ValueError, match="Set sheet= to one of 'Old', 'New'"):
        xj.read_series(path)
    for sheet in ("new", 2):
        assert_expected(xj.read_series(path, sheet=sheet))
    with pytest.raises(ValueError, match="no sheet 'Other'"):
        xj.read_series(path, sheet="Other")


def test_a_damaged_workbook_and_a_sheet_of_a_text_file_are_named(workbook, tmp_path):
    path = workbook(Data=TABLE)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        xj.read_series(path)
    path.write_text("1\n2\n")
    with pytest.raises(ValueError, match="Leave out sheet="):
        xj.read_series(path, sheet="Data")


@pytest.mark.parametrize("place", ["XFD1048576", "AA1048576"])
def test_a_stray_cell_far_from_the_table_is_named_as_the_cause(workbook, place):
    book = openpyxl.load_workbook(path := workbook(Data=TABLE))
    book["Data"][place] = "x"
    book.save(path)
    with pytest.raises(ValueError, match=r"sheet 'Data' spans .* A stray cell"):
        xj.read_series(path)


def test_excels_usual_dates_have_the_day_first(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Date,Close\n05-Mar-21,1.234\n06-Mar-21,\n07-Mar-21,3\n"
    )
    assert_expected(xj.read_series(path))
    assert xj.read_series(path, date_order="ymd").index[0] == pd.Timestamp("2005-03-21")


def test_the_columns_of_a_wide_file_are_not_searched_one_by_one():
    class Unsearchable(list):
        def __contains__(self, item):
            raise AssertionError("a search for each column takes quadratic time")

    names, rows = [f"column_{j}" for j in range(9)], [Row(1, ["1.5"] * 9)]
    assert find_time(names, rows, Unsearchable(range(9)), [], [], None) is None
    warn_of_unread_times(names, rows, Unsearchable(range(9)), [])


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("o.tsv", lambda raw: pd.read_csv(io.BytesIO(raw), sep="\t")),
        ("o.CSV.gz", lambda raw: pd.read_csv(io.BytesIO(gzip.decompress(raw)))),
        ("o.json", lambda raw: pd.read_json(io.BytesIO(raw))),
        ("o.2024", lambda raw: pd.read_csv(io.BytesIO(raw))),
    ],
)
def test_a_table_is_written_in_the_format_of_its_ending(name, read):
    found = read(as_file(EXPECTED.to_frame(), name))
    np.testing.assert_allclose(found["Close"], EXPECTED)
    assert list(pd.to_datetime(found["Date"])) == list(EXPECTED.index)


@pytest.mark.parametrize("name", ["o.xlsx", "o.zip", "o.tar.gz", "o.feather"])
def test_another_format_is_refused(name):
    with pytest.raises(ValueError, match="would not open"):
        as_file(EXPECTED.to_frame(), name)
