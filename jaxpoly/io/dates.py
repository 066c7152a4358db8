"""The dates of a table's rows: which columns tell time, and what they say.

A column is read as a whole, since only its other rows show what 01/02/03 means.
"""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .cells import (
    COMMA,
    DATE,
    MISSING,
    NUMBER,
    TEXT,
    WHOLE,
    fold,
    match_date,
    to_fields,
)
from .layout import DATE_NAME, PERIOD
from .options import option, quote
from .table import Column, Table

_ASIDE = re.compile(  # times that seldom lead a table of their own
    r"(?i)matur|expir|settle|issue|updat|publi|releas|revis|^(?:time|day|month|year)$"
)
_LIKE_A_DATE = re.compile(r"(?:19|20)\d\d|\d\D+\d")
# Excel's serials, and Unix time: the range, the seconds in a unit, and the 1970 value.
_COUNTS = ((10_000, 80_000, 86_400, 25_569), (1e8, 5e9, 1, 0), (1e11, 5e12, 1e-3, 0))
_DAYS_TO_1904 = 1462  # from Excel's usual day zero to that of its other date system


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
            clocks[j] = ordered and _from_numbers(table, j) is not None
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
        some = body[:: len(body) // 200 + 1, j]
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
        if (cells := _from_numbers(table, j)) is not None:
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


def read_dates(column: Column, order: str | None) -> np.ndarray:
    """The dates that a column spells: days, or instants if a day has several times."""
    if column.cells.dtype.kind == "M":
        return column.cells
    fields = to_fields(column.cells)
    if order is None:
        order = _order(fields, column) if fields["open"].to_numpy().any() else "day"
    days = _days(fields, order)
    advice = "write dates as YYYY-MM-DD, and delete any row that is not data"
    column.refuse(np.isnat(days), f"cannot read {{}} as a date; {advice}")
    gaps = np.diff(days, prepend=days[:1]).astype(int)
    leaps = (abs(gaps) > 50 * 365) & (fields["short"] > 0)
    column.refuse(leaps, "{} leaves the century open; write years with four digits")
    turns = (gaps * np.sign(gaps).sum() < 0) & (fields["open"].nunique() == 2)
    column.refuse(turns, "a spreadsheet may have swapped day and month; check {}")
    other = fields["months"] != fields["months"][0]
    column.refuse(other, "{} is another length of period; keep rows of one frequency")
    return _coarsest(days + fields["time"].to_numpy("m8[ms]"), days)


def _coarsest(instants: np.ndarray, days: np.ndarray) -> np.ndarray:
    counts = {np.count_nonzero(np.diff(np.sort(x.view(int)))) for x in (days, instants)}
    return days if len(counts) == 1 else instants


def _from_numbers(table: Table, index: int) -> np.ndarray | None:
    """Dates, or text to read as dates; None for a count, or a clock like 1990.25."""
    cells, numbers = table.body[:, index], _numbers(table, index)
    known = numbers[~np.isnan(numbers)]
    middle = np.median(known) if known.size and known[0] not in (0, 1) else 0
    for low, high, seconds, origin in _COUNTS:
        if low <= middle <= high:
            origin -= _DAYS_TO_1904 if origin and table.source.from_1904 else 0
            since = (np.nan_to_num(numbers).clip(low, high) - origin) * seconds
            dates = (1000 * since.round()).astype("M8[ms]")
            dates = _coarsest(dates, dates.astype("M8[D]"))
            sound = (low <= numbers) & (numbers <= high)
            return dates if sound.all() else np.where(sound, dates.astype("T"), cells)
    if (known % 1).any():
        return cells if all(map(match_date, cells[:200])) else None  # such as 10.2023
    is_period = any(1700 <= middle / scale < 2201 for scale in (1, 100, 10_000))
    return np.strings.replace(cells, ".0", "") if is_period else None


def _days(fields: pd.DataFrame, order: str) -> np.ndarray:
    """The calendar days with open dates read in `order`; NaT where there is none."""
    year, month, day, short, is_open = fields.to_numpy().T[:5]
    if order == "month":
        month, day = np.where(is_open, (day, month), (month, day))
    elif order == "year":
        year, day = np.where(is_open, (day, year), (year, day))
    latest = datetime.date.today().year + 1
    year = np.where(short, latest - (latest - year) % 100, year)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months + (day - 1).astype("m8[D]")
    real = (year >= 1000) & (year < 2300) & (month >= 1) & (month <= 12)
    days[~real | (days.astype("M8[M]") != months)] = np.datetime64("NaT", "D")
    return days


def _order(fields: pd.DataFrame, column: Column) -> str:
    """Which of day, month and year comes first in dates such as 01/02/24."""
    days = {order: _days(fields, order) for order in ("day", "month", "year")}
    valid = [order for order in days if not np.isnat(days[order]).any()]
    if not valid or (valid == ["year"] and _spacing(days["year"]) > 31):  # a slip
        return min("day", "month", key=lambda order: np.isnat(days[order]).sum())
    # Most day-first dates are also valid year first, but then lie years apart.
    if "year" in valid[1:] and _spacing(days["year"]) >= _spacing(days[valid[0]]):
        valid.remove("year")
    if len(monthly := [order for order in valid if _is_monthly(days[order])]) == 1:
        return monthly[0]
    differs = np.any([days[order] != days[valid[0]] for order in valid], axis=0)
    readings = " or ".join(str(days[order][differs.argmax()]) for order in valid)
    advice = f"say what comes first with {option('date_order', *valid)}"
    column.refuse(differs, f"the date {{}} may be {readings}; {advice}")
    return valid[0]


def _spacing(days: np.ndarray) -> float:
    gaps = np.diff(np.unique(days)).astype(int)
    return float(np.median(gaps)) if gaps.size else 0


def _is_monthly(days: np.ndarray) -> bool:
    """Whether `days` run through every month or quarter for more than a year."""
    months = np.unique(days).astype("M8[M]").astype(int)
    return set(np.diff(months)) in ({1}, {3}) and np.ptp(months) >= 12
