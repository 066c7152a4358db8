"""Reading one day's yield curve from a file."""

import datetime
import os
import re
from dataclasses import dataclass

import numpy as np

from .messages import option, quote
from .numbers import is_number
from .options import DateOrder, DecimalMark, Duplicates, Options
from .source import open_table
from .table import Table
from .timeline import find_dates, in_order

_PER_YEAR = {"d": 365, "w": 52, "m": 12, "y": 1}
_LABEL = re.compile(
    r"(\d+(?:[.,]\d+)?)[- ]?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)"
    r"\.?(?: ?\(?%\)?)?",
    re.I,
)
_TREASURY_LABEL = re.compile(r"[\d.]+ (?:mo|month|yr)", re.I)
_MATURITY_NAME = re.compile(r"maturit|tenor|\bterm\b|^(?:year|month|week|day)s?$", re.I)
_LAYOUTS = (
    "a curve needs either dated rows under maturities such as 3 Mo and 10 Yr, "
    "or two columns, of maturities and yields"
)


@dataclass(frozen=True, eq=False)
class Curve:
    """Yields as written, at increasing maturities in years."""

    maturities: np.ndarray
    yields: np.ndarray
    date: np.datetime64 | None
    percent: bool  # whether the file marks the yields as percent


def read_curve(
    path: str | os.PathLike[str],
    date: str | datetime.date | np.datetime64 | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
    duplicates: Duplicates | None = None,
) -> Curve:
    """Read the row for `date`, by default the latest, or a two-column curve.

    Maturities without a yield are left out. The keywords are those of `read_series`.
    """
    options = Options(sheet, encoding, decimal, date_order, duplicates)
    day = None if date is None else _day(date)
    with open_table(path, None, _is_maturity, options) as table:
        if sum(to_years(name) is not None for name in table.names) > 1:
            return _from_row(table, day, options)
        if day is not None and not table.layout.dated:
            raise ValueError(f"the file has no dates to choose {day} from")
        return _from_columns(table, decimal)


def to_years(label: str) -> float | None:
    """The maturity that a label stands for, or None.

    >>> to_years("1.5 Month"), to_years("10Y"), to_years("Date")
    (0.125, 10.0, None)
    """
    match = _LABEL.fullmatch(label)
    return match and float(match[1].replace(",", ".")) / _PER_YEAR[match[2][0].lower()]


def _is_maturity(cell: str) -> bool:
    return is_number(cell) or to_years(cell) is not None


def _day(date: str | datetime.date | np.datetime64) -> np.datetime64:
    try:
        return np.datetime64(datetime.date.fromisoformat(str(date)[:10]))
    except ValueError:
        raise ValueError(f"date must be a day as YYYY-MM-DD, got {date!r}") from None


def _from_row(table: Table, day: np.datetime64 | None, options: Options) -> Curve:
    dates, _ = find_dates(table, options.date_order)
    if dates is None:
        raise ValueError(_LAYOUTS)
    columns = [j for j, name in enumerate(table.names) if to_years(name) is not None]
    days = dates.astype("M8[D]")
    filled = np.array(
        [any(is_number(r.at(j)) for j in columns) for r in table.layout.body]
    )
    if not filled.any():
        raise ValueError("found no yields")
    day = days[filled].max() if day is None else day
    if day not in days[filled]:
        nearest = min(days[filled], key=lambda each: abs(each - day))
        raise ValueError(
            f"no yields on {day}; the nearest day with some is "
            f"{option('date', str(nearest))}"
        )
    rows = np.flatnonzero(days == day).tolist()
    read = [table.numbers(index, rows, options.decimal) for index in columns]
    yields = np.column_stack([values for values, _ in read])
    lines = [table.lines[row] for row in rows]
    row = in_order(dates[rows], yields, lines, options.duplicates)[-1]
    marks = {percent for values, percent in read if not np.isnan(values[row])}
    names = [table.names[index] for index in columns]
    treasury = all(map(_TREASURY_LABEL.fullmatch, names))
    if len(marks) > 1:
        raise ValueError(f"line {lines[row]}: only some yields are marked as percent")
    maturities = np.array([to_years(name) for name in names])
    return _curve(maturities, yields[row], day, treasury or marks.pop())


def _from_columns(table: Table, decimal: DecimalMark | None) -> Curve:
    labelled = [j for j in range(table.width) if any(map(to_years, table.cells(j)))]
    columns = sorted({*labelled, *table.numeric})
    if table.layout.dated or len(columns) != 2:
        raise ValueError(_LAYOUTS)
    named = [j for j in columns if _MATURITY_NAME.search(table.names[j])]
    # "Yield to maturity" is not the maturity.
    named = [j for j in named if "yield" not in table.names[j].lower()]
    index = (labelled or named or columns)[0]
    columns.remove(index)
    for row in (*table.layout.above[-1:], *table.layout.below[:1]):
        if is_number(row.at(columns[0])):
            raise _not_a_maturity(row.line, row.at(index))
    yields, percent = table.numbers(columns[0], range(len(table.lines)), decimal)
    return _curve(_maturities(table, index, decimal), yields, None, percent)


def _maturities(table: Table, index: int, decimal: DecimalMark | None) -> np.ndarray:
    """Labels, and bare numbers in years or in the unit that the header names."""
    cells = table.cells(index)
    years = np.array([to_years(cell) for cell in cells], dtype=float)
    bare = np.flatnonzero(np.isnan(years)).tolist()
    unit = re.search(r"(?<![a-z])(day|week|month)s?\b", table.names[index].lower())
    per_year = _PER_YEAR[unit[0][0] if unit else "y"]
    years[bare] = table.numbers(index, bare, decimal)[0] / per_year
    for line, cell, maturity in zip(table.lines, cells, years, strict=True):
        if not maturity > 0:
            raise _not_a_maturity(line, cell)
    return years


def _not_a_maturity(line: int, cell: str) -> ValueError:
    return ValueError(
        f"line {line}: {quote(cell)} is not a maturity above 0, such as 0.25 or 3M"
    )


def _curve(
    maturities: np.ndarray, yields: np.ndarray, day: np.datetime64 | None, percent: bool
) -> Curve:
    points = np.unique(np.column_stack([maturities, yields])[~np.isnan(yields)], axis=0)
    if not points.size:
        raise ValueError("found no yields")
    maturities, yields = points.T
    repeated = maturities[1:][np.diff(maturities) == 0]
    if repeated.size:
        raise ValueError(f"the {repeated[0]:g}-year maturity has two yields; keep one")
    return Curve(maturities, yields, day, percent)
