"""From a path to the table in it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .cells import clean, fold
from .decoding import decode
from .delimited import find_delimiter, split_rows
from .grid import MISSING, NUMBER, to_grid
from .layout import find_layout
from .mixtures import select
from .options import Options, as_texts, listing, option
from .table import Table
from .workbook import read_sheets

MAX_BYTES = 32_000_000


@contextmanager
def open_table(path: Any, column: str, keys: int, options: Options) -> Iterator[Table]:
    """The file's table. Errors name the file, and so do its notes, as warnings."""
    path, guessed = Path(path).expanduser(), False
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise ValueError(f"over the limit of {MAX_BYTES // 10**6} MB; shorten it")
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            sheets, delimiter = read_sheets(data), ""
        else:
            data, guessed = decode(data, options.encoding, column)
            sheets, delimiter = {"": data}, find_delimiter(data, options.decimal)
        table = _choose(sheets, delimiter, column, keys, options)
        table.formats_unseen = isinstance(data, bytes) and b"xl/styles.xml" not in data
        del data, sheets
        select(table)
        yield table
    except ValueError as error:
        hint = f"; if letters look wrong, give e.g. {option('encoding', 'cp1251')}"
        hint *= guessed and not str(error).isascii()
        raise ValueError(f"{path.name}: {error}{hint}") from None
    for note in table.notes:
        warnings.warn(f"{path.name}: {note}", stacklevel=4)


def _choose(texts: dict, sep: str, column: str, keys: int, options: Options) -> Table:
    """The named sheet, else the only one with data, or with data in `column`."""
    layouts, legend = {}, []
    for name, text in texts.items():
        grid = to_grid(split_rows(text, sep or ","))
        for word in filter(None, map(clean, as_texts(options.missing))):
            grid.kinds[(grid.words == word)[grid.places] & ~grid.has(NUMBER)] = MISSING
        if layout := find_layout(grid, keys):
            layouts[name] = layout
        else:
            legend += grid[:1000, :20].tolist()
    if not layouts:
        raise ValueError("found no rows of numbers" if legend else "the file is empty")
    tables = {name: Table(x, options, sep, legend) for name, x in layouts.items()}
    names = [n for n in tables if sep or fold(n) == fold(options.sheet or n)]
    names = [name for name in names if tables[name].find(column)] or names
    # A number or two, such as a version, does not make a sheet of notes a table.
    names = [name for name in names if len(tables[name].body.lines) > 2] or names
    if len(names) != 1:
        cause = f"no sheet {options.sheet!r} with data; " * (not names)
        choices = f"the sheets {listing(names or list(tables))} all hold data"
        raise ValueError(f"{cause}{choices}; choose with {option('sheet', 'NAME')}")
    return tables[names[0]]
