"""Reading one series from a file."""

import os
import re
from dataclasses import dataclass

import numpy as np

from .messages import listing, option, quote
from .numbers import is_number
from .options import DateOrder, DecimalMark, Duplicates, Options
from .source import open_table
from .table import Table
from .timeline import find_dates, in_order

# Names for the close, the plainest first.
_CLOSE = (
    r"close",
    r"(?!adj|prev).*\bclose\b.*",
    r"adj\w*\W*close",
    r"obs_value",
)
_BESIDE_HIGH_AND_LOW = r"price|last|settle"


@dataclass(frozen=True, eq=False)
class Series:
    """A column of a file, without its missing values.

    Attributes:
        dates: increasing datetime64, in days unless a day has several times; None
            if the file has no dates.
        values: float64, as written (4.25% is 4.25), oldest first.
        column: the column's name in the file.
        missing: how many of its cells are empty or marked as missing.
        percent: whether the file marks the column as percent.
    """

    dates: np.ndarray | None
    values: np.ndarray
    column: str
    missing: int
    percent: bool


def read_series(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
    duplicates: Duplicates | None = None,
) -> Series:
    """Read a series from a CSV, TSV, text or .xlsx file, as its publisher wrote it.

    The keyword arguments are needed only where the file is ambiguous, and then an
    error names the one to give.

    Args:
        path: the file.
        column: its name, in any letter case. By default the only column of numbers,
            or the close.
        sheet: the worksheet's name.
        encoding: the code page of a text file, such as "cp1251".
        decimal: the decimal mark, "." or ",".
        date_order: whether "day", "month" or "year" comes first in 01/02/03.
        duplicates: whether the "first" or "last" row of a repeated date counts.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it is unreadable or ambiguous.
    """
    options = Options(sheet, encoding, decimal, date_order, duplicates)
    if column is not None and not isinstance(column, str):
        raise TypeError(f"column must be a name, got {column!r}")
    with open_table(path, column, is_number, options) as table:
        dates, clocks = find_dates(table, date_order)
        choices = [index for index in table.numeric if index not in clocks]
        if not choices:
            raise ValueError("found no column of numbers beside the dates")
        if column is None:
            index = _obvious(table, choices)
        else:
            index = _named(table, choices, column)
        values, percent = table.numbers(index, range(len(table.lines)), decimal)
        missing = np.isnan(values)
        if dates is None:
            rows = ~missing
        else:
            rows = in_order(dates, values, table.lines, duplicates)
            dates = dates[rows]
    return Series(dates, values[rows], table.names[index], int(missing.sum()), percent)


def _obvious(table: Table, choices: list[int]) -> int:
    """The only column of values, or the close."""
    choices = [j for j in choices if not _counts_rows(table.cells(j))] or choices
    if len(choices) == 1:
        return choices[0]
    names = {index: table.names[index].lower() for index in choices}
    quotes = {"high", "low"} <= set(names.values())
    for pattern in (*_CLOSE, _BESIDE_HIGH_AND_LOW) if quotes else _CLOSE:
        found = [index for index in choices if re.fullmatch(pattern, names[index])]
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise _choose("several columns hold numbers", table, choices)


def _counts_rows(cells: list[str]) -> bool:
    return cells[0] in ("0", "1") and all(
        cell == str(count) for count, cell in enumerate(cells, int(cells[0]))
    )


def _named(table: Table, choices: list[int], column: str) -> int:
    found = table.find(column)
    usable = [index for index in found if index in choices]
    if len(usable) == 1:
        return usable[0]
    if usable:
        raise _choose(f"several columns are called {quote(column)}", table, usable)
    cause = "no values in column" if found else "no column"
    raise _choose(f"{cause} {quote(column)}", table, choices)


def _choose(cause: str, table: Table, choices: list[int]) -> ValueError:
    names = listing([table.names[index] for index in choices])
    return ValueError(f"{cause}; choose from {names} with {option('column', 'NAME')}")
