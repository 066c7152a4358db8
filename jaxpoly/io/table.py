"""From a path to the table in it: named columns, and the numbers in each.

A column may have other things mixed into it: further series, told apart by labels in
another column, and codes for missing values.
"""

import re
import shlex
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .cells import (
    COMMA,
    MISSING,
    NUMBER,
    POINT,
    SIGNED,
    WHOLE,
    clean,
    fold,
    plain_number,
    to_cells,
    to_number,
    to_years,
)
from .layout import Layout, find_layout
from .options import Options, as_texts, listing, option, quote
from .text import decode, find_delimiter, split_rows
from .workbook import Source, read_sheets

MAX_BYTES = 32_000_000
_PERCENT = re.compile(r"%|per ?cent(?!il)|prozent|pour ?cent|\bpct\b", re.I)
_UNSEEN = "the percents are small; if they have a percent format, save it as .xlsx"
_SERIES_NAME = re.compile(
    r"(?i)series|symbol|ticker|countr|tenor|maturit|(?<![a-z])(?:id|code|name|key)$"
)
_FLAG_NAME = re.compile(r"(?i)flag|status|note|comment|remark|qualit|conf|revis")
_FLAG = re.compile(
    r"(?i)(?:prov|prel|final|revis|estim|actual|break|holiday)\w*|[epr*]?"
    r"|(?:mon|tue|wed|thu|fri|sat|sun)(?:\w*day)?"
)
_CODES = (0, 9.99, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.99, 99999, 999999)


class Column(NamedTuple):
    cells: np.ndarray
    lines: np.ndarray

    def refuse(self, bad: Any, message: str) -> None:
        """Raise at the first `bad` cell, which takes the place of {} in `message`."""
        for row in np.flatnonzero(bad)[:1]:
            message = message.replace("{}", quote(str(self.cells[row])), 1)
            raise ValueError(f"line {self.lines[row]}: {message}")


class Table:
    """Columns by index. The `legend` is the rows of sheets that hold no data."""

    def __init__(
        self, layout: Layout, options: Options, source: Source, sheet: str, legend: list
    ) -> None:
        self.body, above, header, self._across, self.notes = layout
        self.options, self._above = options, above[:].tolist()
        self.source, self.sheet, blank = source, sheet, [""] * len(self.body[0])
        self.numeric: list[int] = np.flatnonzero(self.body.has(NUMBER).any(0)).tolist()
        self.header: list[str] = blank if header is None else self._above[header]
        uses, kind = Counter(self.header), "column" if self._across is None else "line"
        places = range(1, len(blank) + 1) if self._across is None else self._across
        self.names = [  # all different; "column 2" where the file gives none
            name if name and uses[name] == 1 else f"{name} {kind} {place}".lstrip()
            for name, place in zip(self.header, places, strict=True)
        ]
        self.labels = self._labels(legend, header or 0)
        dotted = any(re.match(r"\d\d?\.\d\d?\.\d\d", cell) for cell in self.body[0])
        continental = source.delimiter == ";" or dotted
        self._mark = _evident_mark(self.body.kinds) or ("" if continental else ".")
        widths = self.body.widths
        width = np.bincount(widths).argmax() if header is None else above.widths[header]
        slipped = self.body.has(NUMBER, ..., slice(width, None)).any(1)
        advice = "name every column, quote cells with a separator, write gaps as NA"
        slipped |= (widths < width) & (source.delimiter == " ")
        for row in np.flatnonzero(slipped)[:1]:
            line = f"line {self.body.lines[row]} has {widths[row]} cells"
            raise ValueError(f"{line} where the table has {width}; {advice}")

    @property
    def context(self) -> list[str]:
        """What describes the whole table: its sheet, its titles and its row labels."""
        return [self.sheet, *map(" ".join, self._above), *self.body[0]]

    def column(self, index: int) -> Column:
        lines, across = self.body.lines, self._across
        lines = lines if across is None else np.full_like(lines, across[index])
        return Column(self.body[:, index], lines)

    def find(self, name: str) -> list[int]:
        """The columns with this name or, failing that, this label in any case."""
        if name in self.names:
            return [self.names.index(name)]
        named = [j for j, each in enumerate(self.names) if fold(each) == fold(name)]
        return named or [j for j in self.numeric if fold(name) in self.labels[j]]

    def _labels(self, legend: list[list[str]], header: int) -> list[set[str]]:
        """What the file says of each column, and any code that ends that in brackets.

        A row that names a column elsewhere than above it is that column's legend. In a
        file with no legend, rows laid out like the header label the columns below.
        """
        labels: list[set[str]] = [set() for _ in self.header]
        columns = {n: j for j in self.numeric if not plain_number(n := self.names[j])}
        rows, first = [[""] * len(labels) + row for row in legend] + self._above, 0
        for place, row in enumerate(rows, -len(legend)):
            moved = {columns[c] for j, c in enumerate(row) if columns.get(c, j) != j}
            if len(moved) == 1 and place != header:
                labels[moved.pop()].update(row)
                first = header if 0 <= place < header else first
        for place, row in enumerate(self._above[first:], first):
            aligned = place >= header or not row[0] or all(row[j] for j in self.numeric)
            for j, cell in enumerate(row if aligned else ()):
                labels[j].update([cell, *re.findall(r"\(([^()]+)\)$", cell)])
        return [set(map(fold, each)) - {""} for each in labels]

    def numbers(self, index: int) -> tuple[np.ndarray, bool]:
        """A column's values, NaN where missing, and whether they are percent."""
        column, kinds = self.column(index), self.body.kinds[:, index]
        present, cell = kinds > MISSING, f"{{}} in column {quote(self.names[index])}"
        fault = f"is not a number; correct it, or give {option('missing', 'TEXT')}"
        column.refuse(present & (kinds & NUMBER == 0), f"{cell} {fault}")
        if not (mark := self.options.decimal or _evident_mark(kinds)):
            # Every cell reads both ways. 1,234 is a decimal if other columns say so.
            mark, other = self._mark or ".", {".": ",", ",": "."}.get(self._mark, "")
            doubt = kinds & (NUMBER | WHOLE) == NUMBER
            doubt &= np.strings.find(column.cells, other) >= 0
            cells = column.cells[doubt]
            doubt[doubt] = [to_number(c, ".") != to_number(c, ",") for c in cells]
            advice = f"give {option('decimal', '.', ',')}"
            column.refuse(doubt, f"{cell} may have decimals or thousands; {advice}")
        values = self.body.numbers(index, mark)
        fault = f"is not a number if {mark!r} is the decimal mark; correct it"
        column.refuse(present & ~np.isfinite(values), f"{cell} {fault}")
        codes = [plain_number(clean(code)) for code in as_texts(self.options.missing)]
        values[np.isin(values, np.array(codes, float))] = np.nan
        present, signs = ~np.isnan(values), kinds & SIGNED > 0
        signed = bool(2 * signs[present].sum() > present.sum())
        fault = "is in other units than the rest: give every value a % sign, or none"
        column.refuse(present & (signs != signed), f"{cell} {fault}")
        labelled = not signed and self._labelled_percent(index)
        if labelled and self.source.formats_unseen and not (abs(values) >= 0.2).any():
            self.notes += {_UNSEEN} - {*self.notes}
        return values, signed or labelled

    def _labelled_percent(self, index: int) -> bool:
        """Whether its labels say so, or a line of units for one series or a curve."""
        labels, name = list(self.labels[index]), self.names[index]
        if len(self.numeric) == 1 or to_years(name) or plain_number(name):
            rows = (row for row in self._above if not all(row[j] for j in self.numeric))
            labels += re.findall(r"(?i).*\bunits?\b.*", "\n".join(map(" ".join, rows)))
        return any(map(_PERCENT.search, labels))


@contextmanager
def open_table(path: Any, column: str, keys: int, options: Options) -> Iterator[Table]:
    """The file's table. Errors name the file, and so do its notes, as warnings."""
    path, guessed = Path(path).expanduser(), False
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise ValueError(f"over the limit of {MAX_BYTES // 10**6} MB; shorten it")
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            sheets, source = read_sheets(data)
        else:
            data, guessed = decode(data, options.encoding, column)
            sheets, source = {"": data}, Source(find_delimiter(data, options.decimal))
        table = _choose(sheets, source, column, keys, options)
        del data, sheets
        _select(table)
        yield table
    except ValueError as error:
        hint = f"; if letters look wrong, give e.g. {option('encoding', 'cp1251')}"
        hint *= guessed and not str(error).isascii()
        raise ValueError(f"{path.name}: {error}{hint}") from None
    for note in table.notes:
        warnings.warn(f"{path.name}: {note}", stacklevel=4)


def _choose(
    texts: dict, source: Source, column: str, keys: int, options: Options
) -> Table:
    """The named sheet, else the only one with data, or with data in `column`."""
    layouts, legend = {}, []
    for name, text in texts.items():
        cells = to_cells(split_rows(text, source.delimiter or ","))
        for word in filter(None, map(clean, as_texts(options.missing))):
            is_word = (cells.words == word)[cells.places]
            cells.kinds[is_word & ~cells.has(NUMBER)] = MISSING
        if layout := find_layout(cells, keys):
            layouts[name] = layout
        else:
            legend += cells[:1000, :20].tolist()
    if not layouts:
        raise ValueError("found no rows of numbers" if legend else "the file is empty")
    tables = {
        name: Table(x, options, source, name, legend) for name, x in layouts.items()
    }
    names = [n for n in tables if not n or fold(n) == fold(options.sheet or n)]
    names = [name for name in names if tables[name].find(column)] or names
    # A number or two, such as a version, does not make a sheet of notes a table.
    names = [name for name in names if len(tables[name].body) > 2] or names
    if len(names) != 1:
        cause = f"no sheet {options.sheet!r} with data; " * (not names)
        choices = f"the sheets {listing(names or list(tables))} all hold data"
        raise ValueError(f"{cause}{choices}; choose with {option('sheet', 'NAME')}")
    if (table := tables[names[0]]).sheet in source.hidden and not options.sheet:
        table.notes.append(f"the data is from the hidden sheet {table.sheet!r}")
    return table


def _evident_mark(kinds: np.ndarray) -> str:
    """The decimal mark under which more cells are numbers, if there is one."""
    lead = np.count_nonzero(kinds & POINT) - np.count_nonzero(kinds & COMMA)
    return "" if lead == 0 else "." if lead > 0 else ","


def _row_labels(table: Table, index: int) -> np.ndarray:
    """A column's cells. Labels written once, atop their rows, are repeated."""
    cells = table.body[:, index].astype(object)
    written = cells[cells != ""]
    once = cells[0] and 1 < len(written) == len(set(written)) <= len(cells) / 2
    return written[np.cumsum(cells != "") - 1] if once else cells


def _select(table: Table) -> None:
    """Keep the rows that `where` asks for."""
    for name, wanted in (table.options.where or {}).items():
        if len(found := table.find(name)) != 1:
            raise ValueError(f"where takes one of {listing(table.names)}, not {name!r}")
        groups, labels = pd.factorize(_row_labels(table, found[0]))
        keep, folded = np.zeros(len(labels), bool), np.array(list(map(fold, labels)))
        for value in as_texts(wanted) or [""]:
            same = labels == value if value in labels else folded == fold(value)
            if value != "*" and not same.any():
                choices = f"choose from {listing(list(labels))}"
                raise ValueError(f"no {value!r} in column {name!r}; {choices}")
            keep |= same | (value == "*")
        if "" in labels[~keep]:
            table.notes.append(f"rows with nothing in {name!r} are left out")
        table.body = table.body.take(keep[groups])


def require_one_series(table: Table, dates: Any, keys: list, values: list) -> None:
    """Refuse to splice the series that a column other than these tells apart."""
    rows = (table.body.kinds[:, values] > MISSING).any(1)
    times = np.arange(rows.sum()) if dates is None else np.sort(dates[rows].view(int))
    stacked = (np.diff(times) == 0).sum() > 0.3 * rows.sum()
    keys = keys + [j for name in table.options.where or {} for j in table.find(name)]
    for j in sorted({*range(len(table.names))} - {*keys, *values}):
        name, numeric = table.names[j], table.body.has(NUMBER, ..., j).any()
        named = bool(_SERIES_NAME.search(name))
        plain = not numeric or (table.body.kinds[rows, j] > MISSING).all()
        if _FLAG_NAME.search(name) or (numeric and not (plain and (named or stacked))):
            continue
        counts, total = Counter(_row_labels(table, j)[rows]), rows.sum()
        # Labels recur. Only text that evidently names series need not.
        evident = stacked or (named and dates is not None)
        most = 0.5 if numeric else 1 if evident else 0.9
        gaps = not table.body.kinds[rows, j].all()
        notes = gaps and not stacked and j > min(keys + values)
        flags = notes or all(map(_FLAG.fullmatch, counts))
        if not 1 < len(counts) <= most * total or (flags and not named):
            continue
        (usual, count), (other, repeats) = counts.most_common(2)
        if not stacked and repeats == 1 and (not usual or count >= 0.9 * total):
            table.notes.append(f"{quote(other)} in {quote(name)} is taken for a remark")
        else:
            labels, label = [*counts], usual or other
            raise ValueError(
                f"column {quote(name)} tells apart the series {listing(labels)}; "
                f"choose one, as in where={ {name: label} } (--where "
                f"{shlex.quote(f'{name}={label}')}), or give '*' to read them as one"
            )


def suspect_codes(values: np.ndarray, missing: Any) -> list[str]:
    """A sentence on each code such as -99.99 or 0 that is far from its neighbours."""
    coded = np.flatnonzero(np.isin(abs(values), _CODES))
    rest, codes = np.delete(values, coded), values[coded]
    steps, after = abs(np.diff(rest[-100_000:])), coded - np.arange(len(coded))
    if (missing is not None and not as_texts(missing)) or not steps.any():
        return []
    gaps = abs(codes - rest[np.clip([after - 1, after], 0, len(rest) - 1)]).min(0)
    far = pd.Series(gaps > 5 * np.quantile(steps[steps > 0], 0.9)).groupby(codes)
    return [
        f"{code:g} is far from its neighbours ({len(each)} found) and may mean no "
        f"value; leave it out with missing=[{code:g}] (--missing {code:g}), or keep it "
        "with missing=[] (--missing none)"
        for code, each in far
        if each.mean() > 0.5 and (code or 1 < len(each) < len(rest) / 4)
    ]
