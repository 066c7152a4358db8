"""The data of a file as named columns of text, and those as numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .cells import Row, fold, is_missing, sample
from .layout import Layout, usual_width
from .messages import option, quote
from .numbers import evident_mark, is_ambiguous, is_number, to_number
from .options import DecimalMark

_PERCENT = re.compile(r"%|per ?cent(?!il)|prozent|pour ?cent|\bpct\b", re.I)
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d")


class Table:
    """Columns by index. `delimiter` is None for a sheet; `notes` are other sheets."""

    def __init__(
        self, layout: Layout, delimiter: str | None, notes: Sequence[Row] = ()
    ) -> None:
        self.layout, self._delimiter, self._notes = layout, delimiter, notes
        self.lines = [row.line for row in layout.body]
        self.width = max(len(row.cells) for row in layout.body)
        if delimiter is not None:
            _require_aligned(layout, delimiter)

    def cells(self, index: int) -> list[str]:
        return [row.at(index) for row in self.layout.body]

    @cached_property
    def names(self) -> list[str]:
        """A different name for each column; "column 2" where the file gives none."""
        header = self.layout.header or Row(0, [])
        uses = Counter(header.cells)
        names = [header.at(index) for index in range(self.width)]
        return [
            name if name and uses[name] == 1 else f"{name} column {place}".lstrip()
            for place, name in enumerate(names, 1)
        ]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold a number."""
        found = set()
        for row in self.layout.body:
            for index, cell in enumerate(row.cells):
                if index not in found and cell and is_number(cell):
                    found.add(index)
        return sorted(found)

    def find(self, name: str) -> list[int]:
        """The columns with this name or, failing that, this label in any case."""
        if name in self.names:
            return [self.names.index(name)]
        named = [j for j, each in enumerate(self.names) if fold(each) == fold(name)]
        return named or [j for j in self.numeric if fold(name) in self._labels(j)]

    def _labels(self, index: int) -> set[str]:
        """All that stands above a column, and any code that ends it in brackets."""
        labels = {fold(row.at(index)) for row in self.layout.above} - {""}
        codes = (re.search(r"\(([^()]+)\)$", label) for label in labels)
        return labels | {code[1] for code in codes if code}

    def numbers(
        self, index: int, rows: Sequence[int], decimal: DecimalMark | None
    ) -> tuple[np.ndarray, bool]:
        """A column's values in `rows`, NaN where missing, and if they are percent."""
        cells = {row: self.layout.body[row].at(index) for row in rows}
        cells = {row: cell for row, cell in cells.items() if not is_missing(cell)}
        mark = decimal or self._decimal_mark(index, cells)
        signed = 2 * sum("%" in cell for cell in cells.values()) > len(cells)
        values = np.full(len(rows), np.nan)
        for place, row in enumerate(rows):
            if (cell := cells.get(row)) is None:
                continue
            value = to_number(cell, mark)
            if value is None or ("%" in cell) != signed:
                raise ValueError(f"{self._place(row, index)} {_fault(cell, mark)}")
            values[place] = value
        return values, signed or self._labelled_percent(index)

    @cached_property
    def _some_cells(self) -> list[str]:
        return [cell for row in sample(self.layout.body) for cell in row.cells]

    def _decimal_mark(self, index: int, cells: dict[int, str]) -> DecimalMark:
        """The mark that these cells show, else the one that makes 1,234 a decimal.

        The latter needs the other columns to agree. A point needs only that nothing
        speaks for a decimal comma.
        """
        if mark := evident_mark(cells.values()):
            return mark
        mark = evident_mark(self._some_cells)
        dotted = any(map(_DOTTED_DATE.match, self._some_cells))
        if mark is None and self._delimiter != ";" and not dotted:
            mark = "."
        for row, cell in cells.items():
            if is_ambiguous(cell) and (mark is None or mark not in cell):
                raise ValueError(
                    f"{self._place(row, index)} may have decimals or thousands; "
                    f"name the decimal mark with {option('decimal', '.', ',')}"
                )
        return mark or "."

    def _place(self, row: int, index: int) -> str:
        line, cell = self.lines[row], self.layout.body[row].at(index)
        return f"line {line}: {quote(cell)} in column {quote(self.names[index])}"

    def _labelled_percent(self, index: int) -> bool:
        """Whether the header, a line of units or a note on the column says percent."""
        labels = self._labels(index)
        for row in (*self.layout.above, *self._notes):
            first, *rest = filter(None, row.cells)
            if fold(first) == fold(self.names[index]) and row is not self.layout.header:
                labels.update(rest)
        for row in self.layout.above:
            first, *rest = filter(None, row.cells)
            if re.match(r"\W*units?\b", first, re.I) and len(self.numeric) == 1:
                labels.update([first, *rest])
        return any(map(_PERCENT.search, labels))


def _fault(cell: str, mark: DecimalMark) -> str:
    if to_number(cell, mark) is not None:
        return "is in other units than the rest: give every value a % sign, or none"
    if to_number(cell, "," if mark == "." else ".") is not None:
        return f"is not a number if {mark!r} is the decimal mark; correct it"
    return "is not a number; correct it, or empty the cell to mark it as missing"


def _require_aligned(layout: Layout, delimiter: str) -> None:
    """Refuse rows whose numbers may have slipped into other columns."""
    width = len(layout.header.cells) if layout.header else usual_width(layout.body)
    for line, cells in layout.body:
        if any(map(is_number, cells[width:])):
            advice = "quote cells that hold the separator, or name every column"
        elif delimiter == " " and len(cells) < width:
            advice = "between spaces, write a missing value as NA"
        else:
            continue
        raise ValueError(
            f"line {line} has {len(cells)} cells where the table has {width}; {advice}"
        )
