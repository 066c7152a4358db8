"""Workbooks in each format, and their limits."""

import datetime
import zipfile

import openpyxl
import pytest
import xlwt

from jaxpoly import read_series

DAYS = [datetime.date(2024, 1, day) for day in (2, 3, 4)]


def sheet(name, values):
    return [["Date", name], *zip(DAYS, values, strict=True)]


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("source.MAX_BYTES", "over the limit"),
        ("workbook.MAX_UNPACKED_BYTES", "unpacks to more"),
        ("workbook.MAX_CELLS", "limit of 5 cells"),
        ("workbook.MAX_MEMORY", "needs over the limit"),
        ("grid.MAX_CELLS", "limit of 5 cells"),
    ],
)
def test_size_limits(workbook, monkeypatch, limit, message):
    monkeypatch.setattr(f"jaxpoly.io.{limit}", 5)
    with pytest.raises(ValueError, match=message):
        read_series(workbook(Data=sheet("R", [1, 2, 3])))


def test_data_on_a_later_sheet(workbook):
    notes = [["About"], [None, "R", "A rate, Percent, Daily"]]
    data = sheet("R", [4.125, "#N/A", 1 / 3])
    series = read_series(workbook(Notes=notes, Version=[["Version", 2]], Data=data))
    assert series.dates.tolist() == DAYS[::2]
    assert series.values.tolist() == [4.125, 1 / 3]
    assert (series.missing, series.percent) == (1, True)


@pytest.mark.parametrize(
    ("number_format", "values"),
    [("0.00%", [0.0425, 0.07, 0]), ('0.00"%"', [4.25, 7, 0])],
)
def test_percent_formats_read_as_shown(workbook, number_format, values):
    series = read_series(workbook(number_format, Data=sheet("R", values)))
    assert (series.values.tolist(), series.percent) == ([4.25, 7, 0], True)


def test_several_sheets(workbook):
    path = workbook(US=sheet("A", [2, 3, 4]), UK=sheet("B", [5, 6, 7]))
    with pytest.raises(ValueError, match=r"'US', 'UK' all hold data.*--sheet"):
        read_series(path)
    with pytest.raises(ValueError, match="no sheet 'EU'"):
        read_series(path, sheet="EU")
    assert read_series(path, sheet="uk").values[0] == 5
    assert read_series(path, "b").values[0] == 5


def test_an_error_in_a_cell_is_reported(workbook):
    with pytest.raises(ValueError, match="line 3: '#DIV/0!'"):
        read_series(workbook(Data=sheet("R", [1.5, "#DIV/0!", 2])))


def xls(path, rows, number_format="General"):
    book = xlwt.Workbook()
    page = book.add_sheet("Data")
    styles = [xlwt.easyxf(num_format_str=f) for f in ("yyyy-mm-dd", number_format)]
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            page.write(i, j, cell, styles[j])
    book.save(path)
    return path


def ods(path, rows):
    """Rows of XML as the smallest OpenDocument spreadsheet."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        table = f'<table:table table:name="Data">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:body>{table}</office:body>")
    return path


def test_xls(tmp_path):
    series = read_series(xls(tmp_path / "a.xls", sheet(10, [4.125, 1 / 3, 2])))
    assert (series.column, series.dates.tolist()) == ("10", DAYS)
    assert series.values.tolist() == [4.125, 1 / 3, 2]


def test_a_percent_format_that_cannot_be_seen_is_noted(tmp_path):
    path = xls(tmp_path / "a.xls", sheet("R (%)", [0.0425, 0.043, 0.044]), "0.00%")
    with pytest.warns(UserWarning, match="percent format"):
        assert read_series(path).values[0] == 0.0425


CELL = '<table:table-cell office:value-type="float" office:value="{}" {}/>'


def test_ods(tmp_path):
    row = f"<table:table-row>{CELL}</table:table-row>"
    path = ods(tmp_path / "a.ods", row.format(4.25, "") + row.format(4.5, ""))
    assert read_series(path).values.tolist() == [4.25, 4.5]


@pytest.mark.slow
def test_small_files_that_span_huge_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    book = xlwt.Workbook()
    page = book.add_sheet("Data")
    page.write(0, 0, 1)
    page.write(65535, 255, 1)
    book.save(tmp_path / "a.xls")
    cells = CELL.format(1, 'table:number-columns-repeated="1000"')
    row = (
        f'<table:table-row table:number-rows-repeated="90000">{cells}</table:table-row>'
    )
    for path in (tmp_path / "a.xlsx", tmp_path / "a.xls", ods(tmp_path / "a.ods", row)):
        with pytest.raises(ValueError, match="the limit of"):
            read_series(path)
