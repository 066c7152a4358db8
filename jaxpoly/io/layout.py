"""Table detection: which rows of a file are its header, and which its data.

The key column holds the dates, or else is the first that is mostly numbers. The data
spans the rows from its first such cell to its last. Any row with a number that is left
out gets a note, and damaged rows stay in, so that reading them gives an error.
"""

import re
from itertools import compress
from typing import NamedTuple

import numpy as np

from .cells import DATE, MATURITY, MISSING, NUMBER, TEXT, WHOLE, Cells, plain_number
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
_SECOND = "a second table starts at line {} and is left out; to read it, save it alone"
_ABOVE = 200  # how many rows are searched for a header

Rows = np.ndarray  # their indices
Mask = np.ndarray  # one truth for each row or column


class Layout(NamedTuple):
    body: Cells
    above: Cells
    header: int | None  # which of the rows above
    across: np.ndarray | None  # if the file's rows became columns, the line of each
    notes: list[str]


def find_layout(cells: Cells, keys: int) -> Layout | None:
    """The first table. In one with no dates, `keys` are the kinds that lead a row."""
    notes, across = [], None
    if cells.has(NUMBER).any() and (top := _row_of_periods(cells)) is not None:
        cells, across = _transposed(cells, top, notes)
    if not cells.has(NUMBER).any():
        return None
    key, keyed, valued = _key_column(cells, keys)
    if not (rows := _span(cells, key, keyed, valued)).size:
        return None
    headings = _headings(cells, rows, key, valued)
    above = cells.take(slice(first := max(rows[0] - _ABOVE, 0), rows[0]))
    header = _header(above, key, cells.has(NUMBER, rows).any(0), across is not None)
    top = None if header is None else first + header
    rows = np.setdiff1d(rows, headings, assume_unique=True)
    rows, end = _first_table(cells, rows, top, key, keyed | valued, notes)
    if strays := sorted(r for r in {*headings, *_unread(cells, rows, top)} if r < end):
        more = f", nor are {len(strays) - 1:,} more such rows" if strays[1:] else ""
        text = quote(" ".join(cells[strays[0]]).strip())
        notes.append(f"line {cells.lines[strays[0]]}: {text} is not read as data{more}")
    return Layout(cells.take(rows), above, header, across, notes)


def _periods(cells: Cells, row: int) -> np.ndarray:
    """The columns in which a row has dates or years, if it has no other numbers."""
    all_periods = all(map(PERIOD.fullmatch, cells[row, cells.has(NUMBER, row)]))
    return np.flatnonzero(cells.has(DATE | NUMBER, row) & all_periods)


def _row_of_periods(cells: Cells) -> int | None:
    """The header of a table in which time runs across, if this is one."""
    top = int(np.argmax([len(_periods(cells, r)) for r in range(len(cells))[:_ABOVE]]))
    columns, below = _periods(cells, top), cells.take(slice(top + 1, top + 20))
    data_above = (cells.has(DATE | NUMBER, slice(top)).sum(1) > 1).sum() > 1
    if data_above or not len(below) or len(columns) < (3 if 0 in columns else 1):
        return None
    timed = np.vectorize(PERIOD.fullmatch, "?")(below[:])
    timed[:, columns[columns > 0]] = False  # values may look like years
    runs_down = ((timed | below.has(DATE)).mean(0) > 0.5).any()
    beside = [top - 1, top + 1] if top else [top + 1]
    other_header = cells.has(TEXT | DATE, beside)[:, columns].all(1).any()
    return None if runs_down or other_header else top


def _transposed(cells: Cells, top: int, notes: list[str]) -> tuple[Cells, np.ndarray]:
    """The rows from `top` to any second header as columns, and the line of each."""

    def is_header(row: int) -> bool:
        periods = cells[row, _periods(cells, row)]
        years = [int(cell) for cell in periods if cell.isdecimal()]
        in_step = len(periods) > 1 and set(abs(np.diff(years))) <= {1}
        return in_step or (len(periods) > 0 and cells[row, 0] == cells[top, 0])

    whole = np.flatnonzero((cells.has(NUMBER) <= cells.has(WHOLE)).all(1))
    end = next(filter(is_header, whole[whole > top]), len(cells))
    notes += map(_SECOND.format, cells.lines[end : end + 1])
    part = cells.take(slice(top, end))
    lines = np.full_like(part.places[0], part.lines[0])
    widths = np.full_like(lines, len(part))
    return Cells(part.words, part.places.T, part.kinds.T, lines, widths), part.lines


def _key_column(cells: Cells, keys: int) -> tuple[int, Mask, Mask]:
    """Its index, the rows with a key in it, and the rows with a number beside it."""
    numbers = cells.has(NUMBER)
    counts, dates = cells.has(keys).sum(0), cells.has(DATE, numbers.any(1)).sum(0)
    dated = 2 * dates.max() >= numbers.sum(0).max()
    key = int(np.argmax(dates if dated else 2 * counts > counts.max()))
    valued = np.delete(numbers, key, 1).any(1)
    if dated:
        return key, cells.has(DATE, ..., key), valued
    is_header = ~valued & (cells.has(MATURITY).sum(1, "i") > 1)
    return key, cells.has(keys, ..., key) & ~is_header, valued


def _span(cells: Cells, key: int, keyed: Mask, valued: Mask) -> Rows:
    """The keyed rows and the damaged ones next to them, less totals and comments."""
    # Whether the values stand beside the keys, or the key column is all there is.
    paired = 2 * (keyed & valued).sum() > (keyed & ~cells.has(DATE, ..., key)).sum()
    filled = (cells.kinds > 0).sum(1, np.int32)

    def may_be_data(row: int) -> bool:
        cell, missing = cells[row, key][:80], cells.has(MISSING, row, key)
        if not paired:
            return missing or bool(re.fullmatch(_DAMAGED_NUMBER, cell))
        if not cell:  # it may be the header of a data frame, such as ",0"
            return valued[row] and (row > start or any(filled[:row] >= filled[row]))
        return valued[row] and (missing or bool(re.search(rf"\d|^(?:{_FAULT})", cell)))

    def is_total(row: int) -> bool:
        is_dated = cells.has(DATE, row).any()
        return not is_dated and bool(_SUMMARY.match(" ".join(cells[row])))

    start = int(np.argmax(keyed & valued if paired else keyed))
    stop = len(keyed) - int(np.argmax(keyed[::-1]))
    while start and (keyed[start - 1] or may_be_data(start - 1)):
        start -= 1
    while stop < len(keyed) and may_be_data(stop):
        stop += 1
    while stop > start and is_total(stop - 1):
        stop -= 1
    rows = np.arange(start, stop, dtype=np.int32)
    worded = rows[cells.has(TEXT, rows, 0)]
    comments = worded[np.strings.startswith(cells[worded, 0], "# ")]
    return np.delete(rows, comments - start)


def _form(date: str) -> str:
    """What like dates share: "0000--" for both 2024-1-31 and 2023-Dec-1."""
    return re.sub(r"\d", "0", re.sub(r"[^\W\d]|\.\d+|\b\d\d?\b", "", date))


def _value_columns(cells: Cells, rows: Rows, key: int) -> Mask:
    return cells.has(NUMBER, rows).any(0) & (np.arange(cells.kinds.shape[1]) != key)


def _headings(cells: Cells, rows: Rows, key: int, valued: Mask) -> list[int]:
    """Among dated rows, those that number the columns or head a section."""

    def numbers_columns(row: int) -> bool:
        found = [abs(plain_number(x) or 0) for x in cells[row, cells.has(NUMBER, row)]]
        return len(found) > 1 and sorted(found) == [*range(1, len(found) + 1)]

    data = (row for row in rows[valued[rows]] if not numbers_columns(row))
    if (first := next(data, None)) is None:
        return []
    if not (cells.has(DATE, first, key) or re.fullmatch(r"\d{4,}", cells[first, key])):
        return []
    form, values = _form(cells[first, key]), _value_columns(cells, rows, key)
    bare = rows[~cells.kinds[rows][:, values].any(1)]

    def heads_section(row: int) -> bool:
        cell = cells[row, key]
        fiscal_year = re.fullmatch(r"\d{4}[-/](?:1[3-9]|[2-9]\d|00)", cell)  # no month
        return bool(cell and (fiscal_year or _form(cell) != form))

    short = rows[np.strings.str_len(cells[rows, key]) < 4]
    return [*filter(numbers_columns, short), *filter(heads_section, bare)]


def _header(above: Cells, key: int, numeric: Mask, across: bool) -> int | None:
    """The row that names most columns; among equals, the one that names the dates."""
    rows = above[:].tolist()

    def merit(place: int) -> tuple[int, ...]:
        row, corner = rows[place], rows[place][key]
        names = {c for c in compress(row, numeric) if c and not _UNIT.fullmatch(c)}
        legend = row[0] and any(row[0] in later[1:] for later in rows[place + 1 :])
        named, worded = DATE_NAME.fullmatch(corner), not any(map(plain_number, names))
        # Metadata follows a header with an empty corner, and precedes any other.
        order = place if corner and not across else -place
        return 0 if legend else len(names), bool(named), worded, not corner, order

    best = max(range(len(rows)), key=merit, default=None)
    is_title = best is not None and any(numeric[1:]) and not any(rows[best][1:])
    return None if is_title else best


def _first_table(
    cells: Cells, rows: Rows, header: int | None, key: int, data: Mask, notes: list[str]
) -> tuple[Rows, int]:
    """The rows before a second table, and its start. A header may also just repeat."""
    values, end, repeats = _value_columns(cells, rows, key), len(data), []
    for i in 1 + np.flatnonzero(~data[rows[1:-1]]):
        row, (before, after, first) = rows[i], cells[rows[[i - 1, i + 1, 0]], key]
        same = header is not None and (cells[row] == cells[header]).all()
        runs_on = len(_form(before)) == len(_form(after)) and after != first
        if same and data[row - 1] and runs_on:
            repeats.append(row)
        elif same or cells.has(TEXT, row, values).any():
            end = rows[(rows < row) & data[rows]].max(initial=rows[0]) + 1
            notes.append(_SECOND.format(cells.lines[end]))
            break
    for line in cells.lines[repeats[:1]]:
        notes.append(f"the header repeats at line {line}; all is read as one table")
    return np.setdiff1d(rows[rows < end], repeats, assume_unique=True), end


def _unread(cells: Cells, rows: Rows, header: int | None) -> list[int]:
    """The other rows with a number, less metadata such as "Decimals,2" or "Unit:,1"."""
    numbers = cells.has(NUMBER)
    before = slice(max(rows[0] - 1, 0 if header is None else header + 1))
    numbers[before] &= ~cells.has(WHOLE, before)
    numbers[rows] = False
    if header is not None and DATE_NAME.match(cells[header, 0] or "date"):
        numbers[header] = False  # the numbers are the columns' names
    found = np.flatnonzero(numbers.any(1)).tolist()
    return [row for row in found if ":" not in cells[row, 0]]
