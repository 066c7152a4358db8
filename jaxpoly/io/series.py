"""Reading one series from a file."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .cells import NUMBER, WHOLE
from .dates import find_clocks, find_dates, in_order
from .options import (
    DateOrder,
    DecimalMark,
    Duplicates,
    OneOrMore,
    Options,
    listing,
    option,
)
from .table import Table, open_table, require_one_series, suspect_codes

# Names for the close, the plainest first.
_CLOSE = (r"close", r"(?!adj|prev).*\bclose\b.*", r"adj\w*\W*close", r"obs_value")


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
        notes: what was left out or is in doubt, in sentences.
    """

    dates: np.ndarray | None
    values: np.ndarray
    column: str
    missing: int
    percent: bool
    notes: tuple[str, ...] = ()


def read_series(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
    duplicates: Duplicates | None = None,
    where: Mapping[str, OneOrMore] | None = None,
    missing: OneOrMore | None = None,
) -> Series:
    """Read a series from a text file or a workbook, as its publisher wrote it.

    The keyword arguments are needed only where the file is ambiguous, and then an
    error names the one to give. Each of the result's `notes` is also a warning.

    Args:
        path: the file.
        column: its name in any letter case, or a row's if time runs across. By default
            the only column of numbers, or the close.
        sheet: the worksheet's name.
        encoding: the code page of a text file, such as "cp1251".
        decimal: the decimal mark, "." or ",".
        date_order: whether "day", "month" or "year" comes first in 01/02/03.
        duplicates: whether the "first" or "last" row of a repeated date counts.
        where: the rows of one series among several, such as {"Series": "B"}.
        missing: codes or words that stand for no value, such as [-99.99].

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it is unreadable or ambiguous.
    """
    options = Options(sheet, encoding, decimal, date_order, duplicates, where, missing)
    if column is not None and not isinstance(column, str):
        raise TypeError(f"column must be a name, got {column!r}")
    with open_table(path, column or "", NUMBER, options) as table:
        clocks = find_clocks(table)
        index = _choose(table, [j for j in table.numeric if j not in clocks], column)
        dates, name = find_dates(table, clocks, [index]), table.names[index]
        require_one_series(table, dates, clocks, [index])
        values, percent = table.numbers(index)
        if (absent := np.isnan(values)).all():
            raise ValueError(f"every value of {name!r} is missing")
        rows = ~absent if dates is None else in_order(table, dates, values)
        dates, values = dates if dates is None else dates[rows], values[rows]
        table.notes += suspect_codes(values, missing)
    return Series(dates, values, name, int(absent.sum()), percent, tuple(table.notes))


def _choose(table: Table, choices: list[int], column: str | None) -> int:
    if not choices:
        raise ValueError("found no column of numbers beside the dates")
    if column is None:
        found, cause = _obvious(table, choices), "several columns hold numbers"
    elif found := [j for j in table.find(column) if j in choices]:
        choices, cause = found, f"several columns are called {column!r}"
    else:
        cause = f"no {'values in ' * bool(table.find(column))}column {column!r}"
    if len(found) == 1:
        return found[0]
    names = listing([table.names[index] for index in choices])
    advice = f"choose from {names} with {option('column', 'NAME')}"
    raise ValueError("; ".join([cause, advice, *table.notes]))


def _obvious(table: Table, choices: list[int]) -> list[int]:
    """The columns with the plainest name for a close, or all that hold values."""
    keys = [j for name in table.options.where or {} for j in table.find(name)]
    for j in choices:  # a count of rows
        if table.body[0, j] in ("0", "1") and table.body.has(WHOLE, ..., j).all():
            keys += [j] * bool((np.diff(table.body[:, j].astype(float)) == 1).all())
    names = {j: table.names[j].lower() for j in choices if j not in keys}
    quote = "price|last|settle" if {"high", "low"} <= set(names.values()) else ""
    for pattern in (*_CLOSE, quote, ".*"):
        if found := [j for j, name in names.items() if re.fullmatch(pattern, name)]:
            return found
    return choices
