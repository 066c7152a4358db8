"""The dates of a table's rows, and the rows in order of time."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import fold
from .dates import from_numbers, read_dates
from .grid import COMMA, DATE, MISSING, NUMBER, TEXT, WHOLE
from .layout import DATE_NAME, PERIOD
from .options import option, quote
from .table import Column, Table

_ASIDE = re.compile(  # times that seldom lead a table of their own
    r"(?i)matur|expir|settle|issue|updat|publi|releas|revis|^(?:time|day|month|year)$"
)
_LIKE_A_DATE = re.compile(r"(?:19|20)\d\d|\d\D+\d")


def find_clocks(table: Table) -> list[int]:
    """The columns that tell time, by their cells or by their name."""
    body, names = table.body, np.array(table.header)
    filled = (body.kinds > MISSING).sum(0)
    dates, whole, text = (2 * body.has(k).sum(0) > filled for k in (DATE, WHOLE, TEXT))
    clocks = dates | np.vectorize(DATE_NAME.fullmatch, "?")(names) & (filled > 0)
    for j in np.flatnonzero(whole & ~clocks).tolist() if table.numeric[1:] else ():
        some = body[:50, j][body.has(WHOLE, slice(50), j)]
        months = [cell for cell in some if len(cell) > 4 and PERIOD.fullmatch(cell)]
        leads = j == np.argmax(filled > 0) and not clocks.any()
        if len(set(months)) > 1 and len(months) > 0.7 * len(some):
            clocks[j] = True
        elif leads or names[j] in names[clocks]:
            numbers = _numbers(table, j)
            ordered = _rises(numbers) or _rises(-numbers)
            clocks[j] = ordered and from_numbers(body[:, j], numbers) is not None
    # Dates in an unknown form must be reported, or the rows' order is lost.
    text &= ~clocks & (np.isin(names, names[clocks]) | ~clocks.any())
    for j in np.flatnonzero(text):
        cells = body[:50, j]
        clocks[j] = 2 * len(set(filter(_LIKE_A_DATE.search, cells))) > len(cells) > 1
    return np.flatnonzero(clocks).tolist()


def _own_clocks(table: Table, clocks: list[int], index: int) -> list[int]:
    """The clocks of one column, where several tables stand side by side."""
    names, first = table.header, [table.header[j] for j in clocks[:1]]
    main = [j for j in clocks if names[j] in first or not _ASIDE.search(names[j])]
    if not (cuts := [j for j in main[1:] if j - 1 not in clocks]):
        return clocks
    values = [j for j in table.numeric if not table.body.has(WHOLE, ..., j).all()]
    follow = bool(values) and values[0] < clocks[0] and values[-1] < cuts[-1]
    block = min(np.searchsorted([clocks[0]] * follow + cuts, index), len(cuts))
    return [j for j in clocks if np.searchsorted(cuts, j, "right") == block]


def find_dates(table: Table, clocks: list[int], columns: list[int]) -> Any:
    """The dates of `columns`, or None. Rows with neither date nor value are dropped."""
    own, *others = (_own_clocks(table, clocks, j) for j in columns)
    for j in {each[0] for each in others if each != own}:
        if (table.body[:, j] != table.body[:, own[0]]).any():
            raise ValueError("the columns have different dates; give them the same")
    if own and not (used := table.body.kinds[:, own + columns].any(1)).all():
        table.body = table.body.take(used)
    body = table.body
    if (cells := _date_cells(table, clocks, own, columns[0])) is None:
        for j, name in enumerate([] if own else table.names[: columns[0]]):
            if body.has(TEXT | WHOLE, ..., j).all() and not _rises(_numbers(table, j)):
                table.notes += [f"{name!r} is not read as dates; rows keep their order"]
        return None
    for j in own:
        if fold(table.header[j]) == "time" and re.match(r"\d\d?:", max(body[:9, j])):
            cells = np.strings.strip(cells.astype("T") + " " + body[:, j])
    return read_dates(Column(cells, body.lines), table.options.date_order)


def _date_cells(table: Table, clocks: list[int], own: list[int], index: int) -> Any:
    body, parts = table.body, {fold(table.header[j]): j for j in own}

    def detail(j: int) -> tuple[bool, int]:  # days before months, before a constant
        some = body[:: len(body.lines) // 200 + 1, j]
        return not _ASIDE.search(table.header[j]), sum(map(len, set(some)))

    if written := [j for j in own if body.has(DATE, ..., j).any()]:
        key = max(written, key=detail)
        rivals = [j for j in clocks if table.header[j] != table.header[key]]
        apart = any(j < index and j not in range(own[0], key + 2) for j in rivals)
        if apart or parts.get("date", None if written[1:] else key) != key:
            table.notes.append(f"the dates are those in {quote(table.names[key])}")
        return body[:, key]
    if {"year", "month"} <= parts.keys():
        cells = body[:, parts["year"]] + "-" + body[:, parts["month"]]
        return cells + "-" + body[:, parts["day"]] if "day" in parts else cells
    if {"year", "quarter"} <= parts.keys():
        quarters = np.strings.lstrip(body[:, parts["quarter"]], "Qq")
        return body[:, parts["year"]] + "Q" + quarters
    for j in own:
        if (cells := from_numbers(body[:, j], _numbers(table, j))) is not None:
            return cells
    # What is no mere clock, such as 0, 1, 2, is reported as unreadable dates.
    return body[:, own[0]] if own and not _rises(_numbers(table, own[0])) else None


def _numbers(table: Table, index: int) -> np.ndarray:
    commas = (table.body.kinds[:, index] & NUMBER == COMMA).any()
    return table.body.numbers(index, "," if commas else ".")


def _rises(numbers: np.ndarray) -> bool:
    known = pd.Series(numbers).dropna()
    return len(known) > 0 and known.is_monotonic_increasing


def in_order(table: Table, dates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """One row for each date with a value, oldest first. Equal repeats count once."""
    rows, keep = pd.DataFrame(values).dropna(how="all"), table.options.duplicates
    rows["date"] = dates[rows.index]
    if (np.diff(dates.view(int)) > 0).all():
        return rows.index.to_numpy()
    if keep is None:
        rows = rows.drop_duplicates()
        for date in dates[rows.index[rows.duplicated("date")][:1]]:
            a, b = table.body.lines[rows.index[rows["date"] == date][:2]]
            advice = f"keep one with {option('duplicates', 'first', 'last')}"
            raise ValueError(f"lines {a} and {b} differ on {date}; {advice}")
    rows = rows.drop_duplicates("date", keep=keep or "first")
    return rows.sort_values("date").index.to_numpy()
