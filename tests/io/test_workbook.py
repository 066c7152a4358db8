"""Workbooks in each format, and their limits."""

import datetime
import os
import re
import shlex
import sys
import zipfile

import openpyxl
import pytest
import xlwt

from jaxpoly import read_series
from jaxpoly.io import workbook as reader

DAYS = [datetime.date(2024, 1, day) for day in (2, 3, 4)]


def sheet(name, values):
    return [["Date", name], *zip(DAYS, values, strict=True)]


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("table.MAX_BYTES", "over the limit"),
        ("workbook.MAX_UNPACKED_BYTES", "unpacks to more"),
        ("workbook.MAX_CELLS", "limit of 5 cells"),
        ("workbook.MAX_MEMORY", "needs over the limit"),
        ("cells.MAX_CELLS", "limit of 5 cells"),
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
    [
        ("0.00%", [0.0425, 0.07, 0]),
        ("0.00%_);(0.00%)", [0.0425, 0.07, 0]),
        ('0.00"%"', [4.25, 7, 0]),
        ("0.00[$%-409]", [4.25, 7, 0]),
    ],
)
def test_percent_formats_read_as_shown(workbook, number_format, values):
    series = read_series(workbook(number_format, Data=sheet("R", values)))
    assert (series.values.tolist(), series.percent) == ([4.25, 7, 0], True)


@pytest.mark.parametrize("number_format", ["0.00_%", "0.00*%", '0.00"_"_%_)'])
def test_padding_is_no_percent_sign(workbook, number_format):
    series = read_series(workbook(number_format, Data=sheet("R", [4.25, 7, 0])))
    assert (series.values.tolist(), series.percent) == ([4.25, 7, 0], False)


@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_bare_serials_follow_the_date_system(tmp_path, suffix, from_1904):
    zero = datetime.date(1904, 1, 1) if from_1904 else datetime.date(1899, 12, 30)
    rows = [["Date", "R"], *([(day - zero).days, 4.25] for day in DAYS)]
    if suffix == "xlsx":
        book = openpyxl.Workbook()
        book.epoch = datetime.datetime(zero.year, zero.month, zero.day)
        for row in rows:
            book.active.append(row)
    else:
        book = xlwt.Workbook()
        book.dates_1904, page = from_1904, book.add_sheet("Data")
        for i, (serial, value) in enumerate(rows):
            page.write(i, 0, serial)
            page.write(i, 1, value)
    book.save(path := tmp_path / f"a.{suffix}")
    assert read_series(path).dates.tolist() == DAYS


@pytest.mark.filterwarnings("error")
def test_a_hidden_sheet_is_noted_unless_it_was_asked_for(workbook):
    book = openpyxl.load_workbook(
        path := workbook(About=[["R"]], Old=sheet("R", [1, 2, 3]))
    )
    book["Old"].sheet_state = "hidden"
    book.save(path)
    with pytest.warns(UserWarning, match="hidden sheet 'Old'"):
        read_series(path)
    assert read_series(path, sheet="Old").notes == ()


@pytest.mark.skipif(os.name != "posix", reason="the launcher is a shell script")
def test_the_limits_reach_past_a_launcher(workbook, tmp_path, monkeypatch):
    """A shell takes under 8 MB, and the Python that it starts takes more."""
    launcher = tmp_path / "launcher"
    launcher.write_text(f'#!/bin/sh\n{shlex.quote(sys.executable)} "$@"\nexit $?\n')
    launcher.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(launcher))
    path = workbook(Data=sheet("R", [1, 2, 3]))
    assert len(read_series(path).values) == 3
    monkeypatch.setattr(reader, "MAX_MEMORY", 8 * 10**6)
    with pytest.raises(ValueError, match="over the limit of 8 MB"):
        read_series(path)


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


def ods(path, rows, settings=""):
    """Rows of XML as the smallest OpenDocument spreadsheet."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        table = f'<table:table table:name="Data">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:body>{settings}{table}</office:body>")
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


@pytest.mark.parametrize("flags", [0x20, 0x21])
def test_the_date_system_of_an_xlsb_is_in_its_first_record_of_properties(flags):
    part = b"\x83\x01\x00\x99\x01\x0c%c\x00\x01\x00\x99\x01\x0c\x01" % flags
    assert bool(re.search(reader._FROM_1904["xl/workbook.bin"], part)) == flags % 2


def test_serials_from_1904_in_an_ods(tmp_path):
    setting = '<table:null-date table:date-value="1904-01-01"/>'
    row = f"<table:table-row>{CELL}{CELL}</table:table-row>"
    rows = "".join(row.format(43831 + i, "", 4.25, "") for i in range(3))
    assert read_series(ods(tmp_path / "a.ods", rows, setting)).dates.tolist() == DAYS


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
