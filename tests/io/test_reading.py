import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import xmcjax as xj
from xmcjax.io.cells import MAX_BYTES
from xmcjax.io.writing import as_csv

DATES = pd.to_datetime(["2024-01-30", "2024-01-31", "2024-02-01", "2024-02-02"])
VALUES = [1234.5, np.nan, -0.25, 987.0]
CLEAN = (
    "Date,Open,Close\n2024-01-30,1,1234.5\n2024-01-31,2,\n2024-02-01,3,-0.25\n2024-02-02,4,987\n"
)
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, column="Close", **options):
        path = tmp_path / "prices.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return xj.read_series(path, column=column, **options)

    return read


def dated(*dates):
    return "Date,Close\n" + "".join(f'"{date}",{i}.5\n' for i, date in enumerate(dates))


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": f"Börse München\n{GERMAN}".encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"$1,234.50"'),
    "minus sign and suffix": CLEAN.replace("-0.", "−0.").replace("987", ".987K"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": f"Prices\nExported,2024-03-01\nDecimals,2\n\n{CLEAN}",
    "units and groups": f",Prices,Prices\n{HEADER},USD,USD\n{BODY}",
    "three header rows": f"Price,Open,Close\nTicker,BTC,BTC\nDate,,\n{BODY}",
    "blank rows": CLEAN.replace("\n", "\n\n,,\n \n"),
    "notes": f"{CLEAN}Total,10,2221.25\nSource: an exchange\n",
    "repeated header": "".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "other case": CLEAN.replace("Close", " CLOSE "),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "dates last": "".join(",".join(r.split(",")[::-1]) + "\n" for r in CLEAN.splitlines()),
    **{mark: CLEAN.replace(",\n", f",{mark}\n") for mark in (".", "NA", "null", "#N/A")},
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_variant_gives_the_clean_result(read, content):
    series = read(content)
    np.testing.assert_array_equal(series, VALUES)
    assert list(series.index) == list(DATES) and series.name.lower() == "close"


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d/%m/%y", "%m/%d/%y"),
        *("%b %d, %Y", "%d %B %Y", "%d-%b-%y", "%d%b%Y", "%A, %B %d, %Y", "%Y-%m-%dT00:00:00Z"),
        *("%Y-%m-%d 00:00:00-05:00", "%m/%d/%Y 12:00 AM"),
    ],
)
def test_date_spellings(read, spelling):
    assert list(read(dated(*DATES.strftime(spelling))).index) == list(DATES)


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["2020Q2", "2020Q3"], "2020-04-01"),
        (["2020M04", "2020M05"], "2020-04-01"),
        (["2020-04", "2020-05"], "2020-04-01"),
        (["202004", "202005"], "2020-04-01"),
        (["1. Mai 2020", "1. Okt. 2020"], "2020-05-01"),
        (["01.04.2020", "01.05.2020"], "2020-04-01"),
        (["2020年4月1日", "2020年4月2日"], "2020-04-01"),
        (["1585699200", "1585785600"], "2020-04-01"),
        (["2020-04-01 09:30-04:00", "2020-12-01 09:30-05:00"], "2020-04-01 13:30Z"),
    ],
)
def test_periods_and_times(read, cells, first):
    assert read(dated(*cells)).index[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        (dated("01/02/2024", "01/03/2024"), {"date_order": "dmy"}, ("2024-02-01", 0.5)),
        (dated("01/02/2024", "01/03/2024"), {"date_order": "mdy"}, ("2024-01-02", 0.5)),
        (dated("45321", "45322"), {"date_format": "excel"}, ("2024-01-30", 0.5)),
        (dated("Jan-24", "Feb-24"), {"date_format": "%b-%y"}, ("2024-01-01", 0.5)),
        (dated("2024-01-30", "2024-01-30"), {"duplicates": "first"}, ("2024-01-30", 0.5)),
        (dated("2024-01-30", "2024-01-30"), {"duplicates": "last"}, ("2024-01-30", 1.5)),
        (dated("2024-01-30", "2024-01-30"), {"duplicates": "mean"}, ("2024-01-30", 1.0)),
        ("Date;Close\n2024-01-30;1.234\n", {"decimal": ","}, ("2024-01-30", 1234)),
        ('Date,Close\n2024-01-30,"1,234"\n', {"decimal": ","}, ("2024-01-30", 1.234)),
        (CLEAN.replace("987", "closed"), {"missing": "closed"}, ("2024-01-30", 1234.5)),
        ("From,To,Close\n2024-01-01,2024-01-30,1\n", {"date_column": "to"}, ("2024-01-30", 1)),
    ],
)
def test_the_message_names_the_option_that_settles_it(read, content, options, first):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        read(content)
    assert next(read(content, **options).items()) == (pd.Timestamp(first[0]), first[1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1234.5", "1,234.5"), "line 2 has 4 cells"),
        (CLEAN.replace(",4,987\n", ",4"), "line 5 has 2 cells"),
        (CLEAN.replace("1234.5", "about 12"), "line 2 has 'about 12'"),
        (CLEAN.replace("987", "inf"), "line 5 .* not a finite number"),
        (CLEAN.replace("987", "98²"), "line 5 .* not a finite number"),
        (CLEAN.replace("987", "9%"), "percent on line 5"),
        (GERMAN.replace("987", "9.87"), "line 5 .* decimal mark"),
        (CLEAN.replace("2024-01-30", "Tuesday"), "line 2 has 'Tuesday' in place of a date"),
        (CLEAN.replace("2024-02-01", "2024-02-31"), "line 4 .* in place of a date"),
        (CLEAN.replace("2024-02-02", ""), "line 5 .* in place of a date"),
        (CLEAN.replace("-0.25", '"-0.25'), "line 4 .* not closed"),
        (dated("13/01/2024", "01/14/2024"), "line 3 is not a date with the day first"),
        (CLEAN.replace("Close", "Last"), "no column 'Close'.*'Open', 'Last'"),
        (CLEAN.replace("Open", "Close"), "'Close_2', 'Close_3'"),
        (CLEAN + "2024-02-0", "line 6 .* in place of a date"),
        (
            ",A,Close\n192607,1,2\n192608,1,2\nAnnual\n,A,Close\n1927,3,4\n",
            "line 4 .* second table",
        ),
        (dated("21/01/01", "22/01/01", "23/01/01"), "date_order="),
        (dated("080721", "090721"), "date_format="),
        (dated("2020-01-01 09:30", "2020-01-01 10:30+02:00"), "no offset"),
        (HEADER, "no rows of numbers"),
        ("", "empty"),
        (b"PK\x03\x04\x14", "a workbook that is damaged"),
        ("<!DOCTYPE html><p>1,2", "web page"),
    ],
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(ValueError, match=f"prices.csv: .*{message}"):
        read(content)


def test_the_time_of_day_may_have_its_own_column(read):
    series = read("Date,Time,Close\n2024-01-30,9:31,2\n2024-01-30,9:30,1\n")
    assert list(series.index.strftime("%d %H:%M")) == ["30 09:30", "30 09:31"]
    assert list(series) == [1, 2]


def test_other_columns_settle_the_decimal_mark(read):
    assert read("Date;Open;Close\n2024-01-30;1,5;1.234\n").iloc[0] == 1234
    assert read("Date;Open;Close\n2024-01-30;1.5;1.234\n").iloc[0] == 1.234


def test_choosing_columns(read):
    frame = read(CLEAN, ["close", "open"])
    assert list(frame) == ["Close", "Open"] and frame.index.name == "Date"
    np.testing.assert_array_equal(frame, np.c_[VALUES, 1:5])
    assert read(CLEAN, ["Close"]).shape == (4, 1)
    with pytest.raises(ValueError, match=r"column= to one of 'Open', 'Close'"):
        read(CLEAN, None)


@pytest.mark.parametrize(
    ("content", "index", "values"),
    [
        ("1.5\nNA\n-2\n", [0, 1, 2], [1.5, np.nan, -2]),
        ("y\n1,5\n2,25\n-2\n", [0, 1, 2], [1.5, 2.25, -2]),
        ('y\n1.5\n""\n-2\n', [0, 1, 2], [1.5, np.nan, -2]),
        (",0\n0,1.5\n1,\n2,-2.0\n", [0, 1, 2], [1.5, np.nan, -2]),
        ("1871,1120\n1872,1160\n1873,963\n", [1871, 1872, 1873], [1120, 1160, 963]),
        ("Year,flow\n1873,963\n1872,1160\n1871,1120\n", [1871, 1872, 1873], [1120, 1160, 963]),
    ],
)
def test_files_without_dates(read, content, index, values):
    series = read(content, None)
    assert list(series.index) == index
    np.testing.assert_array_equal(series, values)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["Población", "Price £", "Température °C", "Größe in €"])
def test_a_name_keeps_its_letters_in_the_usual_encodings(read, name, encoding):
    assert read(CLEAN.replace("Close", name).encode(encoding), name).name == name


@pytest.mark.parametrize(("name", "encoding"), [("Цена", "cp1251"), ("始値", "cp932")])
def test_encoding_settles_a_wrong_guess(read, name, encoding):
    content = CLEAN.replace("Open", name).encode(encoding)
    np.testing.assert_array_equal(read(content), VALUES)
    with pytest.raises(ValueError, match="encoding="):
        read(content, name)
    assert read(content, name, encoding=encoding).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2024-02-01", "2023-02-01"), "out of order at line 4"),
        ("Close\n1\n\n2\n", "Line 3 .* left out"),
        ("When,Close\nwk 2,1\nwk 1,2\n", "No dates were found"),
    ],
)
def test_a_doubt_gets_a_warning(read, content, message):
    with pytest.warns(xj.ReliabilityWarning, match=message):
        read(content)


def test_a_large_file_is_refused(tmp_path):
    with (path := tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        xj.read_series(path)


def test_written_text_is_not_a_formula():
    frame = pd.DataFrame({"@a": [-1.5], "b;=1": [2]}, pd.Index(["-x"], name=" =cmd()"))
    assert as_csv(frame) == "'=cmd(),'@a,\"b,=1\"\n'-x,-1.5,2\n"


@pytest.mark.parametrize(
    ("name", "column", "size", "first", "last"),
    [
        ("yahoo_BTC-USD", "close", 203, "2020-12-18", "2021-07-08"),
        ("investing_bitcoin", "price", 203, "2020-12-18", "2021-07-08"),
        ("fred_DCOILWTICO", None, 260, "2017-01-02", "2017-12-29"),
        ("bundesbank_usd_eur", None, 257, "2021-08-01", "2022-04-14"),
    ],
)
def test_files_as_their_sites_export_them(data_dir, name, column, size, first, last):
    series = xj.read_series(data_dir / "messy" / f"{name}.csv", column)
    assert (len(series), *series.index[[0, -1]].astype(str)) == (size, first, last)
    told = {"sep": ";", "decimal": ",", "skiprows": 8} if "bund" in name else {"thousands": ","}
    plain = pd.read_csv(data_dir / "messy" / f"{name}.csv", na_values=".", **told)
    values = plain[column.title()] if column else plain.iloc[:, 1]
    np.testing.assert_allclose(series, values[::-1] if "investing" in name else values)


def test_reading_does_not_import_jax():
    script = "import sys, xmcjax; xmcjax.read_series; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_number_that_spills_into_a_spare_column_is_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "date,close,note\n2024-01-01,998.5\n2024-01-02,1,234.5\n2024-01-03,999.0\n"
    )
    with pytest.raises(ValueError, match=r"line 3 .* '1,234\.5' may be one number"):
        xj.read_series(path, "close")


def test_dotted_dates_have_the_day_first_unless_told_otherwise(read):
    content = dated("01.01.2024", "02.01.2024", "03.01.2024")
    assert read(content).index.day.tolist() == [1, 2, 3]
    assert read(content, date_order="mdy").index.month.tolist() == [1, 2, 3]


@pytest.mark.parametrize(("cell", "mark"), [("-999,00", "-999"), ("-99,99", "-99.99")])
def test_a_numeric_mark_of_a_gap_matches_in_any_spelling(read, cell, mark):
    assert read(GERMAN.replace("987", cell), missing=mark).isna().tolist() == [0, 1, 0, 1]


def timed(name, *times):
    return f"{name},Close\n" + "".join(f"{time},{i}.5\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    "content",
    [
        "# year Close unc\n2019 1.5 7\n2020 2.5 8\n",
        "# The mean Close of each year\n#\n# year Close unc\n 2019  1.5 7 \n 2020  2.5 8 \n",
        "#year,Close\n2019,1.5\n2020,2.5\n",
        "LAST UPDATE,TIME_PERIOD,Close\n21/03/24 23:00,2019,1.5\n21/03/24 23:00,2020,2.5\n",
        "Year,Close,CPI,U\n2019,1.5,1,2\n2020,2.5,1,2\n2020 provisional\n1 Revised,,,\n",
    ],
)
def test_names_and_times_fall_on_their_columns(read, content):
    assert read(content).to_dict() == {2019: 1.5, 2020: 2.5}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Date Adj Open Close Volume\n2020-01-01 1.5 7.5 100\n", "5 names .* 4 cells"),
        ("Year,Close,A,B\n2021,1,1,2\n2022,1,1,2\n2023,4.5p,1p,2p\n", "line 4 has '4.5p'"),
        ("Year,Close,A,B\n2023,4.5p,1p,2p\n2022,1,1,2\n2021,1,1,2\n", "line 2 has '4.5p'"),
        (timed("Year", 2021, 2022) + "2023 (p),4.5 (p)\n", "line 4 .* in place of a date"),
        ("Date,Close,A,B\n2022Q3,1,2,3\n2022Q4,1,2,3\n2023Q1 (p),4,,\n", "line 4 .* of a date"),
        ("Date,Close,A,B\n2020-01-03*,4,,\n2020-01-02,1,1,2\n2020-01-01,1,1,2\n", "line 2 has"),
        (
            "Date,A,Date.1,Close\n2020-01-01,1,2020-01-01,5\n2020-01-02,2,2020-01-03,6\n",
            r"date_column= to one of 'Date', 'Date\.1'",
        ),
        (timed("Year,Out", "2019,2020-03-15", "2020,2021-03-15"), "one of 'Year', 'Out'"),
        ("t\tClose\tNote\n1\t1.234\t1,2\n2\t1.456\t\n3\t1.457\t\n", "decimal="),
        (timed("time", 3600, 7200), "seconds, pass date_column=False"),
        (timed("year,part", "2020,11", "2020,12"), "name the two year and month"),
        (timed("year,month", "2020,12", "2020,13"), "line 3 has a date that does not exist"),
        (timed("year,week", "2021,52", "2021,53"), "line 3 .* no such week"),
        (timed("Date", "2019-12", "2019-13", "2020-01"), "line 3 .* no such month"),
    ],
)
def test_a_likely_misreading_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        timed("DATE,TIME PERIOD", "1990-01-01,01 Jan 1990", "1990-04-01,01 Apr 1990"),
        timed("Year,Date", "1990,1990-01-01", "1991,1991-01-01"),
        timed("Release date,Period", "2024-03-01,1990Q1", "2024-03-01,1990Q2"),
        timed("Quarter", "1990-01", "1990-04", "1990-07"),
    ],
)
def test_dates_that_leave_no_doubt_need_no_option(read, content):
    assert read(content).index[0] == pd.Timestamp("1990-01-01")


@pytest.mark.parametrize(
    "times", [(20240104, 20240103), (2020, 2018), (1700086400, 1700000000), (17e11 + 1e3, 17e11)]
)
def test_unrecognised_times_that_run_backwards_get_a_warning(read, times):
    content = timed("id,when", *(f"7,{time:.0f}" for time in times))
    with pytest.warns(xj.ReliabilityWarning, match='date_column="when"'):
        read(content)
    assert list(read(content, date_column="when")) == [1.5, 0.5]


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        *(("when", s) for s in ("%G-W%V", "%GW%V", "%G week %V", "W%V %G", "KW %V/%G", "%G-%V")),
        *(("year_week", s) for s in ("%G%V", "%G_%V", "%V/%G")),
        ("code", "%G%V"),
        ("ISO_YEAR,ISO_WEEK", "%G,%V"),
        ("Week,Year", "W%V,%G"),
        ("year,week", "%G.0,%V.0"),
        ("week,date", "%G-W%V,%F"),
        ("season,year,week", "%G-%y,%G,%V"),
        ("season,starting", "%G/%y,%F"),
        ("Year,Month,Day", "%Y,%m,%d"),
        ("Tag,Monat,Jahr", "%d,%b,%Y"),
        ("YEAR,DOY", "%Y,%j"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_weeks_and_dates_in_several_columns(read, name, spelling, order):
    mondays = pd.date_range("2020-12-14", periods=6, freq="7D")
    series = read(timed(name, *mondays[::order].strftime(spelling)), None)
    assert list(series.index) == list(mondays)
    assert series.tolist() == [0.5, 1.5, 2.5, 3.5, 4.5, 5.5][::order]


def test_a_week_53_shows_which_calendar_the_weeks_follow(read):
    for times, first in (
        (["2014,52", "2014,53", "2015,1"], "2014-12-21"),  # MMWR weeks, from Sunday
        (["2014,51", "2014,52", "2015,1"], "2014-12-15"),  # ISO weeks, from Monday
        (["2015,51", "2015,52", "2016,1"], "2015-12-20"),
    ):
        index = read(timed("YEAR,WEEK", *times)).index
        assert list(index) == list(pd.date_range(first, periods=3, freq="7D"))


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        *(
            ("when", s)
            for s in ("{y}Q{q}", "{y}-Q{q}", "Q{q} {y}", "{q}Q{y}", "{y} T{q}", "{y}:{q}")
        ),
        *(
            ("Date", s)
            for s in ("{y}-{q}", "{y}0{q}", "{y}{q}", "{q}Q{yy}", "Q{q}-{yy}", "{y} {r}")
        ),
        ("Quarter", "{y}.{q}"),
        *(("Year,Quarter", s) for s in ("{y},{q}", "{y},Q{q}", "{y},{r}")),
        ("Year,Period", "{y},Q0{q}"),
    ],
)
def test_quarters(read, name, spelling):
    quarters = pd.period_range("2019Q3", periods=5, freq="Q")
    roman = ["", "I", "II", "III", "IV"]
    cells = [
        spelling.format(y=p.year, yy=p.year % 100, q=p.quarter, r=roman[p.quarter])
        for p in quarters
    ]
    assert list(read(timed(name, *cells), None).index) == list(quarters.to_timestamp())


@pytest.mark.parametrize(
    ("content", "times"),
    [
        (timed("Year,Month", "2019,Nov", ",Dec", "2020,Jan"), ["2019-11", "2019-12", "2020-01"]),
        (timed("Date,Hour", "2020-03-01,23", "2020-03-01,24"), ["2020-03-01 23:00", "2020-03-02"]),
        (timed("YY,MM,DD,hh,mm", "20,3,1,0,0", "20,3,1,0,30"), ["2020-03", "2020-03-01 00:30"]),
        (timed("Yr,Mo,Dy,Time", "2020,3,1,0:00", "2020,3,1,6:00"), ["2020-03", "2020-03-01 6:00"]),
    ],
)  # fmt: skip
def test_other_parts_of_a_time(read, content, times):
    assert list(read(content, None).index) == list(map(pd.Timestamp, times))


def test_a_fiscal_year_is_its_first_year_and_a_yearly_day_is_a_value(read):
    assert list(read(timed("Year", "1998-99", "1999-00", "2000-01")).index) == [1998, 1999, 2000]
    assert read("year,day\n2001,95\n2002,91\n", None).to_dict() == {2001: 95, 2002: 91}


def column(*values):
    return "Close\n" + "".join(f"{value}\n" for value in values)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ((401.2, 402.4), -999.99),
        ((0, 52000), -999),
        ((-1.5, 2.0), -99.9),
        ((0.2, 0.7), -9.99),
        ((12.5, 31.0), 9999.9),
        ((-3.0, 8.0), -1e30),
    ],
)
def test_a_code_that_plainly_marks_a_gap_is_missing(read, values, code):
    content = column(values[0], code, values[1])
    np.testing.assert_array_equal(read(content), [values[0], np.nan, values[1]])
    assert read(content, missing="").iloc[1] == code


@pytest.mark.parametrize(
    "values", [(-1500, -999, 200), (1010.2, 999.9, 1003), (2.5, -9.99, -4), (0, 99, 3), (1, 99.99)]
)
def test_nines_among_values_like_them_are_data(read, values):
    assert tuple(read(column(*values))) == values


def test_a_code_that_may_be_data_is_refused(read):
    with pytest.raises(ValueError, match=r'line 3 has -999 .* missing="-999" .* missing=""'):
        read(column(-200, -999, 150))


def test_shuffled_dates_that_fill_a_calendar_need_no_warning(read):
    assert read(HEADER + "".join(ROWS[i] for i in (2, 0, 3, 1))).index.equals(DATES)
