"""From an .xlsx workbook to rows."""

import io
import re
import warnings
import zipfile
from contextlib import closing
from decimal import Decimal
from typing import Any

from .cells import Row, clean

MAX_UNPACKED_BYTES = 100_000_000
MAX_CELLS = 10_000_000


class _TooLargeError(ValueError):
    """A sound workbook that is over a limit."""


def read_sheets(data: bytes) -> dict[str, list[Row]]:
    """The rows of each worksheet, by its name."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            return _sheets(data)
    except _TooLargeError:
        raise
    except Exception as error:  # openpyxl lets zip, XML and lookup errors through
        raise ValueError(
            "the file is a damaged workbook or another kind of zip archive; "
            "unpack it, or save it as .xlsx or CSV"
        ) from error


def _sheets(data: bytes) -> dict[str, list[Row]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise _TooLargeError(
                "the workbook unpacks to more than the limit of "
                f"{MAX_UNPACKED_BYTES // 10**6} MB; save the series alone as CSV"
            )
    import openpyxl  # slow to import, and most files are text

    sheets, count = {}, 0
    book: Any = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    with closing(book):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some exporters state them wrongly
            sheets[sheet.title] = rows = []
            for line, row in enumerate(sheet.iter_rows(), 1):
                count += len(row) + 1
                if count > MAX_CELLS:
                    raise _TooLargeError(
                        f"the workbook has more than the limit of {MAX_CELLS:,} "
                        "cells; save the series alone as CSV"
                    )
                cells = [_text(cell) for cell in row]
                if any(cells):
                    rows.append(Row(line, cells))
    return sheets


def _text(cell: Any) -> str:
    """A cell at full precision; one shown as 4.25% is "4.25%", not "0.0425"."""
    if cell.value is None:
        return ""
    if cell.data_type != "n" or "%" not in cell.number_format:
        return clean(str(cell.value))
    scaled = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)  # not a literal %
    return f"{Decimal(str(cell.value)).scaleb(2 if scaled else 0):f}%"
