"""From a path to the table in it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .cells import Row, fold
from .decoding import decode
from .delimited import split_rows
from .layout import find_layout
from .messages import listing, option
from .options import Options
from .table import Table
from .workbook import read_sheets

MAX_BYTES = 32_000_000
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NO_DATA = "found no rows of numbers"


@contextmanager
def open_table(
    path: str | os.PathLike[str],
    column: str | None,
    is_key: Callable[[str], bool],
    options: Options,
) -> Iterator[Table]:
    """The file's table. A ValueError raised on the way, or within, names the file.

    `column` helps to choose a sheet or a code page. `is_key` recognises the rows
    of a table that has no dates.
    """
    path, guessed = Path(path).expanduser(), False
    try:
        data = _read(path)
        if data.startswith(_ZIP):
            yield _sheet_table(read_sheets(data), options.sheet, column, is_key)
            return
        text, guessed = decode(data, options.encoding, column)
        rows, delimiter = split_rows(text, options.decimal)
        layout = find_layout(rows, is_key)
        if layout is None:
            raise ValueError(_NO_DATA if rows else "the file is empty")
        yield Table(layout, delimiter)
    except ValueError as error:
        message = str(error)
        if guessed and not message.isascii():
            message += (
                "; the file is not UTF-8, so if letters look wrong, name its code "
                f"page, as in {option('encoding', 'cp1251')}"
            )
        raise ValueError(f"{path.name}: {message}") from None


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"the file is over the limit of {MAX_BYTES // 10**6} MB; "
            "keep only the columns and dates that you need"
        )
    if data.startswith(_OLD_EXCEL):
        raise ValueError(
            "the file is an old .xls workbook, or one with a password; "
            "save it as plain .xlsx or CSV"
        )
    return data


def _sheet_table(
    sheets: dict[str, list[Row]],
    sheet: str | None,
    column: str | None,
    is_key: Callable[[str], bool],
) -> Table:
    """The named sheet, else the only one with data, or with data in `column`."""
    layouts = {name: find_layout(rows, is_key) for name, rows in sheets.items()}
    notes = [row for name in sheets if layouts[name] is None for row in sheets[name]]
    tables = {name: Table(each, None, notes) for name, each in layouts.items() if each}
    names = list(tables)
    if not names:
        raise ValueError(_NO_DATA)
    if sheet is not None:
        names = [name for name in names if fold(name) == fold(sheet)]
        if not names:
            raise ValueError(
                f"no sheet {sheet!r} with data; choose from {listing(list(tables))}"
            )
    if column is not None:
        names = [name for name in names if tables[name].find(column)] or names
    # A number or two, such as a version, does not make a sheet of notes a table.
    names = [name for name in names if len(tables[name].lines) > 2] or names
    if len(names) > 1:
        raise ValueError(
            f"the sheets {listing(names)} all hold data; "
            f"choose one with {option('sheet', 'NAME')}"
        )
    return tables[names[0]]
