"""Telling the header and the data from what lies around them, and accounting for it."""

import re
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .cells import plain_number
from .grid import DATE, MATURITY, MISSING, NUMBER, TEXT, WHOLE, Grid
from .options import quote

DATE_NAME = re.compile(
    r"(?i)(?:.*[ _])?(?:date|datetime|timestamp|time[ _]period)(?: ?\(.*\)|[._ ]?\d)?"
    r"|time|period|day|week|month|quarter|year|datum|zeit|jahr|monat|fecha"
)
PERIOD = re.compile(r"(?:1[7-9]|2[01])\d\d(?:(?:0[1-9]|1[0-2])(?:[0-3]\d)?)?")
_UNIT = re.compile(r"\W*(?:in )?(?:%|percent\w*)\W*|\W*units?\b.*:.+", re.I)
_SUMMARY = re.compile(r" *(?:grand )?(?:totals?|sum|summe|average|mean)\b", re.I)
_FAULT = r"#[A-Z/0]+[!?]|#+$"  # a spreadsheet's error, or a column too narrow
_DAMAGED_NUMBER = rf"(?:\S+ )?\S*\d[.,]\d\S*(?: \S+)?|-?[Ii]nf(?:inity)?|{_FAULT}"
_VARYING = re.compile(r"[^\W\d]|\.\d+|\b\d\d?\b")  # in length, among like dates
_SECOND = "a second table starts at line {} and is left out; to read it, save it alone"
_ABOVE = 200  # how many rows are searched for a header


class Layout(NamedTuple):
    body: Grid
    above: Grid
    header: int | None  # which of the rows above
    across: np.ndarray | None  # if the file's rows became columns, the line of each
    notes: list[str]


def find_layout(grid: Grid, keys: int) -> Layout | None:
    """The rows from the first to the last with a date or, failing that, with `keys`."""
    notes: list[str] = []
    grid, across = _upright(grid, notes) if grid.has(NUMBER).any() else (grid, None)
    numbers = grid.has(NUMBER)
    counts, dates = grid.has(keys).sum(0), grid.has(DATE, numbers.any(1)).sum(0)
    dated = 2 * dates.max() >= numbers.sum(0).max()
    key = int(np.argmax(dates if dated else 2 * counts > counts.max()))
    keyed = grid.has(DATE if dated else keys, ..., key)
    valued = np.delete(numbers, key, 1).any(1)
    keyed &= dated | valued | (grid.has(MATURITY).sum(1, "i") < 2)  # not a header
    if not numbers.any() or not (rows := _extent(grid, key, keyed, valued)).size:
        return None
    above = grid.take(slice(first := max(rows[0] - _ABOVE, 0), rows[0]))
    header = _header(above[:].tolist(), key, numbers[rows].any(0), across is not None)
    top = None if header is None else first + header
    rows, end = _first_table(grid, rows, top, key, keyed | valued, notes)
    # Any other row with a number is pointed out, unless it is evidently metadata.
    before = slice(max(rows[0] - 1, 0 if top is None else top + 1))
    numbers[before] &= ~grid.has(WHOLE, before)  # such as "Decimals,2"
    numbers[rows] = numbers[end:] = False
    strays = [r for r in np.flatnonzero(numbers.any(1)) if ":" not in grid[r, 0]]
    strays = [r for r in strays if r != top or not DATE_NAME.match(grid[r, 0] or "day")]
    for row in strays[:1]:
        more = f", nor are {len(strays) - 1:,} more such rows" * (len(strays) > 1)
        text = quote(" ".join(grid[row]).strip())
        notes.append(f"line {grid.lines[row]}: {text} is not read as data{more}")
    return Layout(grid.take(rows), above, header, across, notes)


def _upright(grid: Grid, notes: list[str]) -> tuple[Grid, np.ndarray | None]:
    """The grid turned if its header is years or dates, and then each column's line."""

    def periods(row: int) -> np.ndarray:
        all_periods = all(map(PERIOD.fullmatch, grid[row, grid.has(NUMBER, row)]))
        return np.flatnonzero(grid.has(DATE | NUMBER, row) & all_periods)

    def is_header(row: int) -> bool:
        years = [int(cell) for cell in grid[row, periods(row)] if cell.isdecimal()]
        in_step = len(periods(row)) > 1 and set(abs(np.diff(years))) <= {1}
        return in_step or (len(periods(row)) > 0 and grid[row, 0] == grid[top, 0])

    top = max(range(len(grid.lines[:_ABOVE])), key=lambda row: len(periods(row)))
    columns, below = periods(top), grid.take(slice(top + 1, top + 20))
    data_above = (grid.has(DATE | NUMBER, slice(top)).sum(1) > 1).sum() > 1
    if data_above or not below.lines.size or len(columns) < (3 if 0 in columns else 1):
        return grid, None
    timed = np.vectorize(PERIOD.fullmatch, "?")(below[:])
    timed[:, columns[columns > 0]] = False  # values may look like years
    worded = grid.has(TEXT | DATE, [top - 1, top + 1][not top :])[:, columns]
    if ((timed | below.has(DATE)).mean(0) > 0.5).any() or worded.all(1).any():
        return grid, None  # time runs down, or another row is the header
    whole = np.flatnonzero((grid.has(NUMBER) <= grid.has(WHOLE)).all(1))
    end = next(filter(is_header, whole[whole > top]), len(grid.lines))
    notes += map(_SECOND.format, grid.lines[end:][:1])
    grid, each = grid.take(slice(top, end)), np.ones_like(grid.places[0])
    lines, widths = each * grid.lines[0], each * len(grid.lines)
    return Grid(grid.words, grid.places.T, grid.kinds.T, lines, widths), grid.lines


def _extent(grid: Grid, key: int, keyed: np.ndarray, valued: np.ndarray) -> np.ndarray:
    """The rows that may be data. Damaged ones stay in, so that they are reported."""
    paired = 2 * (keyed & valued).sum() > (keyed & ~grid.has(DATE, ..., key)).sum()
    filled = (grid.kinds > 0).sum(1, np.int32)

    def may_be_data(row: int) -> bool:
        cell, missing = grid[row, key][:80], grid.has(MISSING, row, key)
        if not paired:
            return missing or bool(re.fullmatch(_DAMAGED_NUMBER, cell))
        if not cell:  # it may be the header of a data frame, such as ",0"
            return valued[row] and (row > start or any(filled[:row] >= filled[row]))
        return valued[row] and (missing or bool(re.search(rf"\d|^(?:{_FAULT})", cell)))

    start = int(np.argmax(keyed & valued if paired else keyed))
    stop = len(keyed) - int(np.argmax(keyed[::-1]))
    while start and (keyed[start - 1] or may_be_data(start - 1)):
        start -= 1
    while stop < len(keyed) and may_be_data(stop):
        stop += 1
    while stop > start and _is_summary(grid, stop - 1):
        stop -= 1
    rows = np.arange(start, stop, dtype=np.int32)
    worded = rows[grid.has(TEXT, rows, 0)]
    return np.delete(rows, worded[np.strings.startswith(grid[worded, 0], "# ")] - start)


def _is_summary(grid: Grid, row: int) -> bool:
    return bool(_SUMMARY.match(" ".join(grid[row]))) and not grid.has(DATE, row).any()


def _header(rows: list[Any], key: int, numeric: np.ndarray, across: bool) -> int | None:
    """The row that names most columns; among equals, the one that names the dates."""

    def merit(place: int) -> tuple[int, ...]:
        row, corner = rows[place], rows[place][key]
        names = {c for c in compress(row, numeric) if c and not _UNIT.fullmatch(c)}
        legend = row[0] and any(row[0] in later[1:] for later in rows[place + 1 :])
        named, worded = DATE_NAME.fullmatch(corner), not any(map(plain_number, names))
        # Metadata follows a header with an empty corner, and precedes any other.
        order = place if corner and not across else -place
        return len(names) * (not legend), bool(named), worded, not corner, order

    best = max(range(len(rows)), key=merit, default=None)
    return best if best is None or any(rows[best][1:]) >= any(numeric[1:]) else None


def _first_table(
    grid: Grid, rows: Any, header: int | None, key: int, data: Any, notes: list[str]
) -> tuple[np.ndarray, int]:
    """The rows before a second table, and its start. A header may also just repeat."""
    values = grid.has(NUMBER, rows).any(0) & (np.arange(len(grid.kinds[0])) != key)
    end, repeats = len(data), []
    for row in rows[1:-1][~data[rows[1:-1]]]:
        same = header is not None and (grid[row] == grid[header]).all()
        before, after, first = grid[[row - 1, row + 1, rows[0]], key]
        forms = {len(_VARYING.sub("", cell)) for cell in (before, after)}
        if same and data[row - 1] and len(forms) == 1 and after != first:
            repeats.append(row)
        elif same or grid.has(TEXT, row, values).any():
            end = rows[(rows < row) & data[rows]].max(initial=rows[0]) + 1
            notes.append(_SECOND.format(grid.lines[end]))
            break
    for line in grid.lines[repeats[:1]]:
        notes.append(f"the header repeats at line {line}; all is read as one table")
    return np.setdiff1d(rows[rows < end], repeats, assume_unique=True), end
