"""Telling the header and the data from titles, metadata and footers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .cells import Row, is_missing, sample
from .date_forms import is_date
from .numbers import is_number

DATE_NAME = re.compile(
    r"(?:.*[ _])?(?:date|datetime|timestamp|time[ _]period)(?: ?\(.*\))?"
    r"|time|period|day|week|month|quarter|year|datum|zeit|jahr|monat|fecha",
    re.I,
)
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|average|mean)\b", re.I)
_FAULT = r"#[A-Z/0]+[!?]|#+$"  # a spreadsheet's error, or a column too narrow
_DAMAGED_KEY = re.compile(rf"\d|^(?:{_FAULT})")
_DAMAGED_NUMBER = re.compile(
    rf"(?:\S+ )?\S*\d[.,]\d\S*(?: \S+)?|-?[Ii]nf(?:inity)?|{_FAULT}"
)
_UNIT = re.compile(r"\W*(?:in )?(?:%|percent\w*)\W*", re.I)


@dataclass(frozen=True)
class Layout:
    above: list[Row]  # all that precedes the data, the header included
    header: Row | None
    body: list[Row]
    below: list[Row]
    key: int  # the column by which rows of data were recognised
    dated: bool  # whether that column holds written dates


def find_layout(rows: list[Row], is_key: Callable[[str], bool]) -> Layout | None:
    """Find the rows with a date or, failing that, with a cell that `is_key`.

    Rows between those stay in, so that a damaged one is reported and not dropped.
    """
    some = sample(rows)
    dates = _census(some, is_date)
    others = _census(some, is_key) or _census(rows, is_key)  # values may be sparse
    most = max(map(len, others.values()), default=0)
    if not most:
        return None
    dates = {j: cells for j, cells in dates.items() if 2 * len(cells) >= most}
    if dates:
        # The column that says most: days before months, and both before a constant.
        key = max(dates, key=lambda j: sum(map(len, set(dates[j]))))
        is_key = is_date
    else:
        key = next(j for j, cells in others.items() if 2 * len(cells) > most)
    start, stop = _extent(rows, key, is_key)
    above, body = rows[:start], rows[start:stop]
    header = _header(above, body, key, bool(dates))
    body = [
        row
        for row in body
        if not _is_comment(row) and (header is None or row.cells != header.cells)
    ]
    return Layout(above, header, body, rows[stop:], key, bool(dates)) if body else None


def _census(rows: Sequence[Row], holds: Callable[[str], bool]) -> dict[int, list[str]]:
    """The cells for which `holds`, by column, from left to right."""
    found: dict[int, list[str]] = {}
    for row in rows:
        for index, cell in enumerate(row.cells):
            if cell and holds(cell):
                found.setdefault(index, []).append(cell)
    return dict(sorted(found.items()))


def _extent(
    rows: list[Row], key: int, is_key: Callable[[str], bool]
) -> tuple[int, int]:
    """Where the data starts and stops."""

    def has_number(row: Row) -> bool:
        return any(is_number(cell) for j, cell in enumerate(row.cells) if j != key)

    keyed = [row for row in sample(rows) if is_key(row.at(key))]
    paired = 2 * sum(map(has_number, keyed)) > len(keyed)

    def is_sound(row: Row) -> bool:
        return is_key(row.at(key)) and (has_number(row) or not paired)

    def may_be_data(row: Row) -> bool:
        cell = row.at(key)
        if is_key(cell):
            return True
        if paired:
            return has_number(row) and (
                is_missing(cell) or bool(_DAMAGED_KEY.search(cell))
            )
        return bool(cell and (is_missing(cell) or _DAMAGED_NUMBER.fullmatch(cell[:80])))

    start = next(i for i, row in enumerate(rows) if is_sound(row))
    stop = next(i for i in range(len(rows), 0, -1) if is_key(rows[i - 1].at(key)))
    # A first row with no key, such as ",0", is the header of a data frame.
    top = 0 if rows[0].at(key) else 1
    while start > top and may_be_data(rows[start - 1]):
        start -= 1
    while stop < len(rows) and may_be_data(rows[stop]):
        stop += 1
    while stop > start and _is_summary(rows[stop - 1]):
        stop -= 1
    return start, stop


def _is_summary(row: Row) -> bool:
    label = next(filter(None, row.cells))
    return bool(_SUMMARY.match(label)) and not any(map(is_date, row.cells))


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("# ")


def usual_width(rows: Sequence[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _header(above: list[Row], body: list[Row], key: int, dated: bool) -> Row | None:
    """The row that names most columns; among equals, the one that names the dates."""
    if not above or not body:
        return None
    width = max(len(row.cells) for row in body)

    def merit(row: Row) -> tuple[int, bool, bool, int]:
        names = {
            cell
            for j, cell in enumerate(row.cells[:width])
            if cell and not (dated and j == key) and not _UNIT.fullmatch(cell)
        }
        corner = row.at(key)
        # Metadata follows a header with an empty corner, and precedes any other.
        place = row.line if corner else -row.line
        return len(names), bool(DATE_NAME.fullmatch(corner)), not corner, place

    header = max(above, key=merit)
    is_title = len(header.cells) == 1 < usual_width(body)
    return None if is_title else header
