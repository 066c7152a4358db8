"""The data of a file as named columns of text, and those as numbers."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .cells import clean, fold, plain_number, to_number, to_years
from .grid import COMMA, MISSING, NUMBER, POINT, SIGNED, WHOLE
from .layout import Layout
from .options import Options, as_texts, option, quote

_PERCENT = re.compile(r"%|per ?cent(?!il)|prozent|pour ?cent|\bpct\b", re.I)
_UNSEEN = "the percents are small; if they have a percent format, save it as .xlsx"


class Column(NamedTuple):
    cells: np.ndarray
    lines: np.ndarray

    def refuse(self, bad: Any, message: str) -> None:
        """Raise at the first `bad` cell, which takes the place of {} in `message`."""
        for row in np.flatnonzero(bad)[:1]:
            message = message.replace("{}", quote(str(self.cells[row])), 1)
            raise ValueError(f"line {self.lines[row]}: {message}")


class Table:
    """Columns by index. A sheet has no `separator`, and other sheets as `legend`."""

    def __init__(
        self, layout: Layout, options: Options, separator: str, legend: list[list[str]]
    ) -> None:
        self.body, above, header, self._across, self.notes = layout
        self.options, self._above = options, above[:].tolist()
        self.formats_unseen, blank = False, [""] * len(self.body[0])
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
        continental = separator == ";" or dotted
        self._mark = _evident_mark(self.body.kinds) or ("" if continental else ".")
        widths = self.body.widths
        width = np.bincount(widths).argmax() if header is None else above.widths[header]
        slipped = self.body.has(NUMBER, ..., slice(width, None)).any(1)
        advice = "name every column, quote cells with a separator, write gaps as NA"
        for row in np.flatnonzero(slipped | (widths < width) & (separator == " "))[:1]:
            line = f"line {self.body.lines[row]} has {widths[row]} cells"
            raise ValueError(f"{line} where the table has {width}; {advice}")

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
        if labelled and self.formats_unseen and not (abs(values) >= 0.2).any():
            self.notes += {_UNSEEN} - {*self.notes}
        return values, signed or labelled

    def _labelled_percent(self, index: int) -> bool:
        """Whether its labels say so, or a line of units for one series or a curve."""
        labels, name = list(self.labels[index]), self.names[index]
        if len(self.numeric) == 1 or to_years(name) or plain_number(name):
            rows = (row for row in self._above if not all(row[j] for j in self.numeric))
            labels += re.findall(r"(?i).*\bunits?\b.*", "\n".join(map(" ".join, rows)))
        return any(map(_PERCENT.search, labels))


def _evident_mark(kinds: np.ndarray) -> str:
    """The decimal mark under which more cells are numbers, if there is one."""
    lead = np.count_nonzero(kinds & POINT) - np.count_nonzero(kinds & COMMA)
    return "" if lead == 0 else "." if lead > 0 else ","
