"""The dates of a table's rows, and the rows in order of time."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .cells import fold, sample
from .date_forms import to_fields
from .dates import numeric_dates, plain_numbers, written_dates
from .layout import DATE_NAME
from .messages import option
from .options import DateOrder, Duplicates
from .table import Table


def find_dates(
    table: Table, order: DateOrder | None
) -> tuple[np.ndarray | None, set[int]]:
    """The date of each row, or None, and the columns that tell time, not values."""
    named = [j for j, name in enumerate(table.names) if DATE_NAME.fullmatch(name)]
    parts = {fold(table.names[j]): table.cells(j) for j in named}
    times = parts.get("time", [])
    if not any(re.match(r"\d\d?:\d\d", time) for time in times):
        times = []

    def read(cells: Sequence[str]) -> np.ndarray:
        if times:
            cells = [f"{c} {t}".strip() for c, t in zip(cells, times, strict=True)]
        return written_dates(cells, table.lines, order)

    if table.layout.dated:
        return read(table.cells(table.layout.key)), {table.layout.key, *named}
    if "year" in parts and ("month" in parts or "quarter" in parts):
        return read(_joined(parts)), set(named)
    for index in named or _unnamed_dates(table):
        cells = table.cells(index)
        if index not in table.numeric or all(map(to_fields, sample(cells))):
            return read(cells), {index, *named}
        if (dates := numeric_dates(cells, table.lines)) is not None:
            return read(list(map(str, dates))) if times else dates, {index, *named}
    if named and not _rises(cells := table.cells(named[0])):
        return read(cells), set(named)  # no mere clock: report it as unreadable dates
    return None, set(named)


def _joined(parts: dict[str, list[str]]) -> list[str]:
    """One date from columns of year and quarter, or year, month and perhaps day."""
    if "month" not in parts:
        pairs = zip(parts["year"], parts["quarter"], strict=True)
        return [f"{year}-Q{quarter.lstrip('Qq')}" for year, quarter in pairs]
    columns = (parts[name] for name in ("year", "month", "day") if name in parts)
    return ["-".join(cells) for cells in zip(*columns, strict=True)]


def _unnamed_dates(table: Table) -> list[int]:
    """The first column, if it looks like dates although its name does not say so."""
    first = next(j for j in range(table.width) if any(table.cells(j)))
    cells = sample(table.cells(first))
    if first not in table.numeric:
        # Dates in an unknown form must be reported, or the rows' order is lost.
        years = {cell for cell in cells if re.search(r"\b(?:19|20)\d\d\b", cell)}
        return [first] if 2 * len(years) > len(cells) > 1 else []
    if len(table.numeric) == 1 or not all(cell.isdecimal() for cell in cells):
        return []
    return [first] if _rises(cells) or _rises(cells[::-1]) else []


def _rises(cells: Sequence[str]) -> bool:
    return plain_numbers(cells).dropna().is_monotonic_increasing


def in_order(
    dates: np.ndarray, values: np.ndarray, lines: Sequence[int], keep: Duplicates | None
) -> np.ndarray:
    """The index of one row for each date with a value, oldest first.

    `values` has a row for each date. Equal repeats count once; `keep` chooses among
    those that differ, by their place in the file.
    """
    rows = pd.DataFrame(values).dropna(how="all")
    rows["date"] = dates[rows.index]
    if keep is None:
        rows = rows.drop_duplicates()
        clashes = rows.index[rows.duplicated("date")].to_numpy()
        if clashes.size:
            second = clashes[0]
            first = next(row for row in rows.index if dates[row] == dates[second])
            raise ValueError(
                f"lines {lines[first]} and {lines[second]} give different values for "
                f"{dates[second]}; keep one row for each date with "
                f"{option('duplicates', 'first', 'last')}"
            )
    rows = rows.drop_duplicates("date", keep=keep or "first")
    return rows.sort_values("date").index.to_numpy()
