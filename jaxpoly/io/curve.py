"""Reading one day's yield curve, with maturities across the header or down a column."""

import datetime
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from .cells import DATE, MATURITY, NUMBER, fold, per_year, plain_number, to_years
from .dates import find_clocks, find_dates, in_order
from .options import Options, listing, option
from .table import Table, open_table, require_one_series, suspect_codes

_TREASURY_LABEL = re.compile(r"[\d.]+ (?:mo|month|yr)", re.I)
_MATURITY_NAME = r"(?!.*yield).*(?:maturit|tenor|\bterm\b)|(?:year|month|week|day)s?$"
_LAYOUTS = "a curve needs maturities like 3M and 10Y, in a column or over dated rows"
_KINDS = {  # in words, and in the codes of the Federal Reserve and of FRED
    "par": r"(?<![a-z])(?:par(?![a-z])|constant maturity|svenpy\d|dgs\d)",
    "zero": r"(?<![a-z])(?:zero|spot(?![a-z]|.start)|sveny\d)",
    "forward": r"(?<![a-z])(?:forward|fwd)",
}


class Curve(NamedTuple):
    """Yields as written, at increasing maturities in years."""

    labels: np.ndarray  # the maturities as written
    maturities: np.ndarray
    yields: np.ndarray
    date: np.datetime64 | None
    percent: bool  # whether the file marks the yields as percent
    kind: str | None  # "par", "zero" or "forward", if the file says
    notes: tuple[str, ...] = ()


def read_curve(
    path: Any,
    date: Any = None,
    kind: str | None = None,
    columns: Sequence[str] = (),
    **options: Any,
) -> Curve:
    """Read the yields of `date` or else the latest, with `read_series`'s options.

    Patterns in `columns`, and then `kind`, choose among the columns of yields.
    """
    try:
        day = date and np.datetime64(datetime.date.fromisoformat(str(date)[:10]))
    except ValueError:
        raise ValueError(f"date must be a day as YYYY-MM-DD, got {date!r}") from None
    with open_table(path, "", NUMBER | MATURITY, Options(**options)) as table:
        clocks = find_clocks(table)
        others = [j for j in range(len(table.names)) if j not in clocks]
        headed = [j for j in others if _maturity(table, j)]
        if clocks and len(headed) > 1:
            unknown = [j for j in table.numeric if j not in clocks + headed]
            if not columns and (names := listing([table.names[j] for j in unknown])):
                table.notes.append(f"left out {names}: name maturities like 3M or 10Y")
            curve = _wide(table, clocks, *_choose(table, headed, columns, kind), day)
        else:
            curve = _long(table, clocks, columns, kind, day)
        if (absent := np.isnan(curve.yields)).any():
            table.notes.append(f"no yield for {listing(curve.labels[absent].tolist())}")
        _, rows = np.unique(np.column_stack(curve[1:3]), axis=0, return_index=True)
        labels, years, yields = (each[rows[~absent[rows]]] for each in curve[:3])
        for i in np.flatnonzero(np.diff(years) == 0)[:1]:
            raise ValueError(
                f"the {years[i]:g}-year maturity has two yields; drop one of "
                f"{listing(labels[i : i + 2].tolist())}, or give --columns"
            )
        if not yields.size:
            raise ValueError("found no yields")
        table.notes += suspect_codes(yields, table.options.missing)
    return Curve(labels, years, yields, *curve[3:6], tuple(table.notes))


def _maturity(table: Table, index: int) -> float | None:
    """That in a column's name or labels. Bare numbers take the unit in the corner."""
    name, corner = table.header[index], table.header[0]
    if count := plain_number(name):
        unit = per_year(corner if re.search(r"s\b", corner) else "")  # but not "Day"
        longest = max(plain_number(each) or 0 for each in table.header) / unit
        return count / unit if count > 0 and longest <= 100 else None
    found = set(map(to_years, table.labels[index])) - {None}
    return to_years(name) or (found.pop() if len(found) == 1 else None)


def _kind(*texts: str) -> str | None:
    found = [x for x in _KINDS if re.search(_KINDS[x], "\n".join(texts).lower())]
    return found[0] if len(found) == 1 else None


def _choose(
    table: Table, columns: list[int], patterns: Sequence[str], kind: str | None
) -> tuple[list[int], str | None]:
    """The columns that match a pattern and hold one kind of yield, and that kind."""
    chosen, names = set() if patterns else {*columns}, table.names
    for pattern in patterns:
        like = [j for j in columns if fnmatchcase(fold(names[j]), fold(pattern))]
        if not (found := {*like, *table.find(pattern)} & {*columns}):
            choices = listing([names[j] for j in columns])
            raise ValueError(f"no column of yields is like {pattern!r}: see {choices}")
        chosen |= found
    kinds = {j: _kind(names[j]) or _kind(*table.labels[j]) for j in sorted(chosen)}
    if len(said := [x for x in _KINDS if x in kinds.values()]) < 2:
        return [*kinds], said[0] if said else _kind(*table.context)
    kind = kind if kind in said else said[0]
    table.notes.append(f"of {listing(said)} yields, {kind} are read; --kind chooses")
    return [j for j in kinds if kinds[j] == kind], kind


def _one_day(table: Table, dates: Any, columns: list[int], day: Any) -> tuple:
    """Keep the rows of `day`, or of the last with a yield. Gives it and the times."""
    if dates is None:
        raise ValueError(_LAYOUTS)
    days = dates.astype("M8[D]")
    if not (filled := days[table.body.has(NUMBER, ..., columns).any(1)]).size:
        raise ValueError("found no yields")
    if (day := filled.max() if day is None else day) not in filled:
        nearest = option("date", str(filled[abs(filled - day).argmin()]))
        raise ValueError(f"no yields on {day}; the nearest day with some is {nearest}")
    table.body = table.body.take(days == day)
    return day, dates[days == day]


def _wide(table: Table, clocks: list, columns: list, kind: Any, day: Any) -> Curve:
    """A row for each date, and a column for each maturity."""
    dates = find_dates(table, clocks, columns)
    require_one_series(table, dates, clocks, columns)
    day, times = _one_day(table, dates, columns, day)
    values, marks = map(np.array, zip(*map(table.numbers, columns), strict=True))
    yields = values[:, [0, *in_order(table, times, values.T)][-1]]  # the day's last
    if len(marks := set(marks[~np.isnan(yields)])) > 1:
        raise ValueError(f"on {day}, mark all the yields as percent, or none")
    names = np.array(table.names)[columns]
    years = np.array([_maturity(table, j) for j in columns])
    percent = all(map(_TREASURY_LABEL.fullmatch, names)) or True in marks
    return Curve(names, years, yields, day, percent, kind)


def _long(table: Table, clocks: list, patterns: Any, kind: Any, day: Any) -> Curve:
    """A column of maturities, one of yields, and perhaps one of dates."""
    labelled = np.flatnonzero(table.body.has(MATURITY).any(0)).tolist()
    columns = sorted({*labelled, *table.numeric})
    timed = table.body.has(DATE | NUMBER, ..., clocks).any()
    if dated := timed and len({*columns} - {*clocks}) > 1:  # not "Year,Yield"
        columns = [j for j in columns if j not in clocks]
    named = [j for j in columns if re.match(_MATURITY_NAME, table.names[j].lower())]
    evident = labelled or named or (len(columns) == 2 and not dated)
    if not evident or len(columns) < 2 or (not dated and table.body.has(DATE).any()):
        raise ValueError(_LAYOUTS)
    index = (labelled or named or columns)[0]
    columns = [j for j in columns if j != index and j in table.numeric]
    columns, kind = _choose(table, columns, patterns, kind)
    if len(columns) != 1:
        names = listing([table.names[j] for j in columns])
        raise ValueError(f"choose the yields from {names} with --columns NAME")
    if dated:
        day, _ = _one_day(table, find_dates(table, clocks, columns), columns, day)
    elif day is not None:
        raise ValueError(f"the file has no dates to choose {day} from")
    require_one_series(table, None, [index, *clocks], columns)
    column, unit = table.column(index), per_year(table.names[index])
    read = (to_years(cell) or (plain_number(cell) or 0) / unit for cell in column.cells)
    years = np.fromiter(read, float)
    column.refuse(years <= 0, "{} is not a maturity above 0, such as 0.25 or 3M")
    yields, percent = table.numbers(columns[0])
    return Curve(column.cells, years, yields, day, percent, kind)
