"""Reading one day's yield curve from a file."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from .cells import per_year, plain_number, to_years
from .grid import DATE, MATURITY, NUMBER
from .mixtures import require_one_series, suspect_codes
from .options import Options, listing, option
from .source import open_table
from .table import Table
from .timeline import find_clocks, find_dates, in_order

_TREASURY_LABEL = re.compile(r"[\d.]+ (?:mo|month|yr)", re.I)
_MATURITY_NAME = r"(?!.*yield).*(?:maturit|tenor|\bterm\b)|(?:year|month|week|day)s?$"
_LAYOUTS = "a curve needs dated rows under maturities like 3M and 10Y, or two columns"


class Curve(NamedTuple):
    """Yields as written, at increasing maturities in years."""

    labels: np.ndarray  # the maturities as written
    maturities: np.ndarray
    yields: np.ndarray
    date: np.datetime64 | None
    percent: bool  # whether the file marks the yields as percent
    notes: tuple[str, ...] = ()


def read_curve(path: Any, date: Any = None, **options: Any) -> Curve:
    """Read the yields of `date` or else the latest, with `read_series`'s options."""
    try:
        day = date and np.datetime64(datetime.date.fromisoformat(str(date)[:10]))
    except ValueError:
        raise ValueError(f"date must be a day as YYYY-MM-DD, got {date!r}") from None
    with open_table(path, "", NUMBER | MATURITY, Options(**options)) as table:
        clocks = find_clocks(table)
        found = {j: _maturity(table, j) for j in range(len(table.names))}
        columns = {j: years for j, years in found.items() if years and j not in clocks}
        if clocks and len(columns) > 1:
            curve = _from_row(table, clocks, columns, day)
        else:
            curve = _from_columns(table, day)
        if (absent := np.isnan(curve.yields)).any():
            table.notes.append(f"no yield for {listing(curve.labels[absent].tolist())}")
        _, kept = np.unique(np.column_stack(curve[1:3]), axis=0, return_index=True)
        labels, years, yields = (each[kept[~absent[kept]]] for each in curve[:3])
        for i in np.flatnonzero(np.diff(years) == 0)[:1]:
            both = f"delete one of {listing(labels[i : i + 2].tolist())}"
            raise ValueError(f"the {years[i]:g}-year maturity has two yields; {both}")
        if not yields.size:
            raise ValueError("found no yields")
        table.notes += suspect_codes(yields, table.options.missing)
    return Curve(labels, years, yields, curve.date, curve.percent, tuple(table.notes))


def _maturity(table: Table, index: int) -> float | None:
    """That in a column's name or labels. Bare numbers take the unit in the corner."""
    name, corner = table.header[index], table.header[0]
    if count := plain_number(name):
        unit = per_year(corner if re.search(r"s\b", corner) else "")  # but not "Day"
        longest = max(plain_number(each) or 0 for each in table.header) / unit
        return count / unit if count > 0 and longest <= 100 else None
    found = set(map(to_years, table.labels[index])) - {None}
    return to_years(name) or (found.pop() if len(found) == 1 else None)


def _from_row(table: Table, clocks: list[int], years: dict, day: Any) -> Curve:
    if (dates := find_dates(table, clocks, columns := list(years))) is None:
        raise ValueError(_LAYOUTS)
    days = dates.astype("M8[D]")
    if not (filled := days[table.body.has(NUMBER, ..., columns).any(1)]).size:
        raise ValueError("found no yields")
    if (day := filled.max() if day is None else day) not in filled:
        nearest = option("date", str(filled[abs(filled - day).argmin()]))
        raise ValueError(f"no yields on {day}; the nearest day with some is {nearest}")
    require_one_series(table, dates, clocks, columns)
    table.body, dates = table.body.take(days == day), dates[days == day]
    if others := [table.names[j] for j in table.numeric if j not in clocks + columns]:
        table.notes += [f"left out {listing(others)}: name maturities like 3M or 10Y"]
    values, marks = map(np.array, zip(*map(table.numbers, columns), strict=True))
    yields = values[:, [0, *in_order(table, dates, values.T)][-1]]
    if len(marks := set(marks[~np.isnan(yields)])) > 1:
        raise ValueError(f"on {day}, mark all the yields as percent, or none")
    names = np.array(table.names)[columns]
    percent = all(map(_TREASURY_LABEL.fullmatch, names)) or True in marks
    return Curve(names, np.array([*years.values()]), yields, day, percent)


def _from_columns(table: Table, day: Any) -> Curve:
    labelled = np.flatnonzero(table.body.has(MATURITY).any(0)).tolist()
    columns = sorted({*labelled, *table.numeric})
    if len(columns) != 2 or table.body.has(DATE).any():
        raise ValueError(_LAYOUTS)
    if day is not None:
        raise ValueError(f"the file has no dates to choose {day} from")
    named = [j for j in columns if re.match(_MATURITY_NAME, table.names[j].lower())]
    columns.remove(index := (labelled or named or columns)[0])
    require_one_series(table, None, [index], columns)
    column, unit = table.column(index), per_year(table.names[index])
    read = (to_years(cell) or (plain_number(cell) or 0) / unit for cell in column.cells)
    years = np.fromiter(read, float)
    column.refuse(years <= 0, "{} is not a maturity above 0, such as 0.25 or 3M")
    yields, percent = table.numbers(columns[0])
    return Curve(column.cells, years, yields, None, percent)
