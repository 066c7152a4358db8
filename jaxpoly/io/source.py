"""From a path to the table in it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .cells import MISSING, NUMBER, clean, fold, to_cells
from .layout import find_layout
from .options import Options, as_texts, listing, option
from .table import Table, select
from .text import decode, find_delimiter, split_rows
from .workbook import Source, read_sheets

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
            sheets, source = read_sheets(data)
        else:
            data, guessed = decode(data, options.encoding, column)
            sheets, source = {"": data}, Source(find_delimiter(data, options.decimal))
        table = _choose(sheets, source, column, keys, options)
        del data, sheets
        select(table)
        yield table
    except ValueError as error:
        hint = f"; if letters look wrong, give e.g. {option('encoding', 'cp1251')}"
        hint *= guessed and not str(error).isascii()
        raise ValueError(f"{path.name}: {error}{hint}") from None
    for note in table.notes:
        warnings.warn(f"{path.name}: {note}", stacklevel=4)


def _choose(
    texts: dict, source: Source, column: str, keys: int, options: Options
) -> Table:
    """The named sheet, else the only one with data, or with data in `column`."""
    layouts, legend = {}, []
    for name, text in texts.items():
        cells = to_cells(split_rows(text, source.delimiter or ","))
        for word in filter(None, map(clean, as_texts(options.missing))):
            cells.kinds[(cells.words == word)[cells.places] & ~cells.has(NUMBER)] = (
                MISSING
            )
        if layout := find_layout(cells, keys):
            layouts[name] = layout
        else:
            legend += cells[:1000, :20].tolist()
    if not layouts:
        raise ValueError("found no rows of numbers" if legend else "the file is empty")
    tables = {
        name: Table(x, options, source, name, legend) for name, x in layouts.items()
    }
    names = [n for n in tables if not n or fold(n) == fold(options.sheet or n)]
    names = [name for name in names if tables[name].find(column)] or names
    # A number or two, such as a version, does not make a sheet of notes a table.
    names = [name for name in names if len(tables[name].body) > 2] or names
    if len(names) != 1:
        cause = f"no sheet {options.sheet!r} with data; " * (not names)
        choices = f"the sheets {listing(names or list(tables))} all hold data"
        raise ValueError(f"{cause}{choices}; choose with {option('sheet', 'NAME')}")
    if (table := tables[names[0]]).sheet in source.hidden and not options.sheet:
        table.notes.append(f"the data is from the hidden sheet {table.sheet!r}")
    return table
