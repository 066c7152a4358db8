import openpyxl
import pytest


@pytest.fixture
def text_file(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, encoding="utf-8"):
        path = tmp_path / "rates.csv"
        path.write_bytes(content.encode(encoding) if type(content) is str else content)
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    """Write sheets of rows to a workbook, and return its path."""

    def write(number_format=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            for cell in sheet["B"] if number_format else ():
                cell.number_format = number_format
        book.save(tmp_path / "rates.xlsx")
        return tmp_path / "rates.xlsx"

    return write
