"""Encodings, and files that are refused."""

import gzip

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxpoly import read_series
from jaxpoly.io.curve import read_curve

TEXT = "Date,{}\n2024-01-12,4.25\n2024-01-15,4.5\n"


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *(
            (encoding, "Börse €")
            for encoding in [
                "utf-8",
                "utf-8-sig",
                "utf-16",
                "utf-16-le",
                "utf-16-be",
                "utf-32",
            ]
        ),
        ("cp1252", "Rendite Börse"),
        ("cp1252", "Taux à échéance"),
        ("cp1251", "Доходность облигаций"),
    ],
)
def test_encodings(text_file, encoding, name):
    series = read_series(text_file(TEXT.format(name), encoding))
    assert (series.column, series.values.tolist()) == (name, [4.25, 4.5])


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1250", "Rentowność"), ("cp932", "金利"), ("cp850", "Höhe")],
)
def test_the_wanted_column_settles_the_code_page(text_file, encoding, name):
    assert read_series(text_file(TEXT.format(name), encoding), name).column == name


def test_an_unknown_code_page(text_file):
    path = text_file(TEXT.format("Ставка"), "koi8-r")
    with pytest.raises(ValueError, match=r"no column.*--encoding"):
        read_series(path, "Ставка")
    assert read_series(path, encoding="koi8-r").column == "Ставка"
    with pytest.raises(ValueError, match="not valid utf-8"):
        read_series(path, encoding="utf-8")
    with pytest.raises(ValueError, match="not a known text encoding"):
        read_series(path, encoding="runic")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"Date,Rate\n", "no rows of numbers"),
        (b"\n<!DOCTYPE html><html><h1>404</h1>\n404\n</html>", "HTML"),
        (
            b'<?xml version="1.0"?>\n<?mso-application progid="Excel.Sheet"?>\n'
            b'<Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet">',
            r"in Excel's 2003 XML format.*save it from there as \.xlsx",
        ),
        (b'{"error": 429}', "JSON"),
        (gzip.compress(TEXT.encode(), mtime=0), "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), "workbook is damaged"),
        (b"PK\x03\x04 cut short", "workbook is damaged"),
    ],
)
def test_refusals(text_file, content, message):
    with pytest.raises(ValueError, match=message):
        read_series(text_file(content))


def test_no_such_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_series(tmp_path / "absent.csv")


PIECES = [
    *'\n\n\n\n,,,;\t ".%',
    *["Date", "Year", "Month", "Time", "Total", "3M", "10 Yr", "ND", "# x", "é"],
    *["2024-01-02", "1/2/24", "45000", "2024", "1", "4.25", "1,234", "9:30"],
]


@pytest.mark.parametrize("read", [read_series, read_curve])
@pytest.mark.filterwarnings("ignore:rates.csv")
@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary())
def test_any_file_gives_numbers_or_one_line(text_file, read, content):
    try:
        result = read(text_file(content))
    except ValueError as error:
        outcome = str(error).startswith("rates.csv: ") and "\n" not in str(error)
    else:
        outcome = len(result.values if read is read_series else result.yields) > 0
    assert outcome
