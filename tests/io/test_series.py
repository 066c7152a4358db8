"""Layouts, columns, missing values and duplicates."""

import subprocess
import sys

import numpy as np
import pytest

from jaxpoly import read_series

pytestmark = pytest.mark.filterwarnings("ignore:rates.csv")

DAYS = ["2024-01-12", "2024-01-15", "2024-01-16"]
VALUES = [4.25, -0.5, 4.0]
ROWS = "2024-01-12,4.25\n2024-01-15,-0.5\n2024-01-16,4\n"
CLEAN = "Date,Rate\n" + ROWS

DATED = {
    "clean": CLEAN,
    "title": "Rates, as published in 2024\n\n" + CLEAN,
    "date as title": "2024-02-01,\n" + CLEAN,
    "metadata": "Rows,3\nDate,2024-02-01\nSource,A bank\n" + CLEAN,
    "two headers": "Name,A long name\nMultiplier:,1\nTime Period,Rate\n" + ROWS,
    "metadata below header": ",Rate\n,A long name\nDecimals,2\nAs of,1.2.2024\n" + ROWS,
    "header over lines": 'Date,"Rate\n"\n' + ROWS,
    "footers": CLEAN + "Total,7.75\n\nSource: a bank, 2024\n",
    "empty rows": CLEAN.replace("\n", "\n,\n \n"),
    "comment": CLEAN.replace("4.25\n", "4.25\n# revised, see notes\n"),
    "repeated header": CLEAN.replace("4.25\n", "4.25\nDate,Rate\n"),
    "newest first": "Date,Rate\n" + "".join(reversed(ROWS.splitlines(True))),
    "equal duplicate": CLEAN + "2024-01-12,4.250\n",
    "dates last": "Rate,Date\n4.25,2024-01-12\n-0.5,2024-01-15\n4,2024-01-16",
    "row numbers": ",Date,Rate\n0,2024-01-12,4.25\n1,2024-01-15,-0.5\n2,2024-01-16,4",
    "constant date first": "Issued,Date,Rate\n"
    + ROWS.replace("2024-", "2024-02-01,2024-"),
    "year, month, day": "Year,Month,Day,Rate\n" + ROWS.replace("-01-", ",1,"),
    "labelled rows": "Kind,Date,Rate\n" + ROWS.replace("2024-", "Average,2024-"),
    "ragged note": CLEAN.replace("4.25", "4.25,revised"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "Title:  Some rate\n\n" + CLEAN.replace(",", "     "),
    "padded": CLEAN.replace(",", " , "),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("4.25", '"4,25"').replace("-0.5", '"-0,5"'),
    "CR": CLEAN.replace("\n", "\r"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
}


@pytest.mark.parametrize("text", DATED.values(), ids=DATED)
def test_dated_layouts(text_file, text):
    series = read_series(text_file(text))
    assert series.dates.astype(str).tolist() == DAYS
    assert series.values.tolist() == VALUES
    assert series.values.dtype == np.float64
    assert (series.column, series.missing, series.percent) == ("Rate", 0, False)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("4.25\n-0.5\n4\n", "column 1"),
        ("Rates for 10 years\n10Y\n4.25\n-0.5\n4\nSource: a bank", "10Y"),
        ("Rate\n4,25\n-0,5\n4\n", "Rate"),
        ("id,Rate\n1,4.25\n2,-0.5\n3,4\nTotal,7.75", "Rate"),
        (",0\n0,4.25\n1,-0.5\n2,4\n", "0"),
        ("time,Rate\n1990.25,4.25\n1990.5,-0.5\n1990.75,4\n", "Rate"),
        ("a,4.25\nb,-0.5\nc,4\nTotal,7.75", "column 2"),
    ],
)
def test_undated_layouts(text_file, text, name):
    series = read_series(text_file(text))
    assert (series.dates, series.values.tolist(), series.column) == (None, VALUES, name)


def test_no_header(text_file):
    series = read_series(text_file(ROWS))
    assert (series.column, series.values.tolist()) == ("column 2", VALUES)


@pytest.mark.parametrize("mark", [".", "ND", "null", "#N/A", "", " ", "NaN"])
def test_missing_values_are_counted(text_file, mark):
    text = f"Date,Rate\n2024-01-11,{mark}\n{ROWS}2024-01-17,{mark}\n"
    series = read_series(text_file(text))
    assert series.dates.astype(str).tolist() == DAYS
    assert series.missing == 2


@pytest.mark.parametrize("line", [2, 3, 5])
@pytest.mark.parametrize(
    "bad", ["about 4.2", "4.2¹", "inf", "#DIV/0!", "4.2%", "4.2.1", "4.2e999"]
)
@pytest.mark.parametrize("dated", [True, False])
def test_an_unreadable_cell_is_reported(text_file, dated, bad, line):
    lines = CLEAN.splitlines() if dated else ["Rate", *map(str, VALUES)]
    lines.insert(line - 1, f"2024-01-02,{bad}" if dated else bad)
    with pytest.raises(ValueError, match=f"rates.csv: line {line}: '{bad}' in column"):
        read_series(text_file("\n".join(lines)))


def test_a_long_and_mostly_missing_series(text_file):
    days = np.datetime64("2020-01-01") + np.arange(1400).astype("m8[D]")
    rows = [f"{day},{4.25 if i == 703 else '.'}" for i, day in enumerate(days)]
    series = read_series(text_file("\n".join(["Date,Rate", *rows])))
    assert (series.dates[0], series.missing) == (days[703], 1399)


@pytest.mark.parametrize("line", [2, 3, 5])
@pytest.mark.parametrize("bad", ["2024-02-30", "2O24-01-02", "", "#REF!"])
def test_an_unreadable_date_is_reported(text_file, bad, line):
    lines = CLEAN.splitlines()
    lines.insert(line - 1, f"{bad},4.2")
    with pytest.raises(ValueError, match=f"line {line}: cannot read '{bad}' as a date"):
        read_series(text_file("\n".join(lines)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("-0.5", "-0,5"), "line 3 has 3 cells where the table has 2"),
        (CLEAN.replace("4.25", '4.25,"note'), "line 2: a quotation mark is never"),
        ("Date  A  B\n2024-01-12  1.5  2\n2024-01-15     2\n", "line 3 has 2 cells"),
        ("When,Rate\nspring 2023,1.5\nautumn 2023,2.5\n", "line 2: cannot read"),
        ("Date,Rate\n31012024,1.5\n1022024,2\n", "line 2: cannot read"),
    ],
)
def test_damaged_tables_are_refused(text_file, text, message):
    with pytest.raises(ValueError, match=message):
        read_series(text_file(text))


def wide(*headers):
    """A table in which the value in each column is its place, plus a half."""
    values = ",".join(f"{place}.5" for place in range(1, headers[0].count(",") + 1))
    return "\n".join([*headers, *(f"{day},{values}" for day in DAYS)])


@pytest.mark.parametrize(
    ("headers", "column", "value"),
    [
        (["Date,Open,Adj Close,Close,Volume"], None, 3.5),
        (["Date,X Open,X Close"], None, 2.5),
        (["Date,Price,High,Low,Change %"], None, 1.5),
        (["Price,Close,High", "Ticker,X,X", "Date,,"], None, 1.5),
        (["Date,1 Yr,10 Yr"], " 10 YR", 2.5),
        (["Date,r,R"], "R", 2.5),
        (["Date,Short (A.1),Long (A.2)"], "a.2", 2.5),
        (["Name,Short,Long", "Date,A1,A2"], "long", 2.5),
        (["Date,A,A"], "A column 3", 2.5),
        (["Date,[red]x,$x^$,=1+1"], "=1+1", 3.5),
    ],
)
def test_choice_of_column(text_file, headers, column, value):
    assert read_series(text_file(wide(*headers)), column).values[0] == value


@pytest.mark.parametrize(
    ("header", "column", "message"),
    [
        ("Date,A,B", None, "several columns hold numbers; choose from 'A', 'B' with"),
        ("Date,A Close,B Close", None, "several columns hold numbers"),
        ("Date,A,B", "C", "no column 'C'; choose from 'A', 'B'"),
        ("Date,A,B", "date", "no values in column 'date'"),
        ("Date,A,A", "a", "several columns are called 'a'"),
    ],
)
def test_the_choices_are_listed(text_file, header, column, message):
    with pytest.raises(ValueError, match=rf"{message}.*\(--column NAME\)"):
        read_series(text_file(wide(header)), column)


@pytest.mark.parametrize(
    ("text", "percent"),
    [
        ("Date,Rate\n2024-01-12,4.25%\n2024-01-15,-0.5 %\n2024-01-16,4%", True),
        ("Date,Rate (%)\n" + ROWS, True),
        ("Date,Rate\n,%\n" + ROWS, True),
        ("Unit:,Percent:_Per_Year\n" + CLEAN, True),
        ("Units: Percent\n" + CLEAN, True),
        ("Date,90th percentile\n" + ROWS, False),
        ("Date,Close,Change %\n" + ROWS.replace("\n", ",1%\n"), False),
    ],
)
def test_percent(text_file, text, percent):
    series = read_series(text_file(text))
    assert (series.values.tolist(), series.percent) == (VALUES, percent)


def test_conflicting_duplicates(text_file):
    path = text_file(CLEAN + "2024-01-12,9\n")
    with pytest.raises(ValueError, match=r"lines 2 and 5 .*\(--duplicates last\)"):
        read_series(path)
    assert read_series(path, duplicates="first").values.tolist() == VALUES
    assert read_series(path, duplicates="last").values.tolist() == [9, *VALUES[1:]]


def test_bad_arguments(text_file):
    with pytest.raises(ValueError, match="date_order must be one of"):
        read_series(text_file(CLEAN), date_order="dmy")
    with pytest.raises(TypeError, match="column must be a name"):
        read_series(text_file(CLEAN), 1)


def test_reading_does_not_import_jax(text_file):
    script = (
        "import sys, jaxpoly, jaxpoly.io.curve, jaxpoly._time_steps;"
        "jaxpoly.read_series(sys.argv[1]); print('jax' in sys.modules)"
    )
    command = [sys.executable, "-c", script, text_file(CLEAN)]
    assert subprocess.check_output(command, text=True).strip() == "False"
