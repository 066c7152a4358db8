"""From text to rows."""

import csv
import re
from collections.abc import Iterable, Iterator

from .cells import Row, clean, is_missing, sample
from .date_forms import is_date
from .messages import option, quote
from .numbers import is_number
from .options import DecimalMark

_DELIMITERS = "\t;,| "  # the first wins a tie, so a single column counts as tabbed


def split_rows(text: str, decimal: DecimalMark | None) -> tuple[list[Row], str]:
    """The rows of `text`, and the delimiter that separates their cells."""
    lines = re.split(r"\r*\n|\r", text)
    if declared := re.fullmatch(r'\ufeff?"?sep=([\t;,| ])"?\W*', lines[0], re.I):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _delimiter(lines, decimal)
    rows = []
    for row in _rows(lines, delimiter):
        if any("\n" in cell and _swallows(cell, delimiter) for cell in row.cells):
            raise ValueError(f"line {row.line}: a quotation mark is never closed")
        cells = [clean(cell) for cell in row.cells]
        if any(cells):
            rows.append(Row(row.line, cells))
    return rows, delimiter


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines, delimiter = map(_spaces_to_tabs, lines), "\t"
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"line {line}: a cell is too long; is a quotation mark never closed?"
        ) from None


def _spaces_to_tabs(line: str) -> str:
    """Wide gaps separate cells; single spaces do so between values, or if alone."""
    pieces = re.split(" {2,}", line.strip(" "))
    cells = []
    for piece in pieces:
        words = piece.split(" ")
        apart = len(pieces) == 1 or all(_is_value(w) or is_missing(w) for w in words)
        cells += words if apart and not is_date(piece) else [piece]
    return "\t".join(cells)


def _swallows(cell: str, delimiter: str) -> bool:
    """Whether a quoted cell of several lines has taken in rows of data."""
    return any(
        sum(_is_value(clean(piece)) for piece in line.split(delimiter)) > 1
        for line in cell.split("\n")[1:]
    )


def _delimiter(lines: list[str], decimal: DecimalMark | None) -> str:
    """The delimiter under which most of the text is dates and numbers."""
    filled = [line for line in lines if line.strip()]
    some = sample(filled, 50)
    bare = [line for line in some if _is_one_number(line)]
    if len(bare) <= 0.6 * sum(bool(re.search(r"\d", line)) for line in some):
        return max(_DELIMITERS, key=lambda delimiter: _score(some, delimiter))
    if decimal == "," or not any("," in line for line in bare):
        return "\t"
    # Lines such as 4,25 are one column or two. The header tells, if there is one.
    start = next(i for i, line in enumerate(filled) if _is_one_number(line))
    if start:
        return "," if len(next(_rows([filled[start - 1]], ",")).cells) > 1 else "\t"
    if decimal is None:
        line = next(line for line in bare if "," in line)
        raise ValueError(
            f"line {lines.index(line) + 1}: {quote(line)} may be one number or two; "
            f"add a header, or name the decimal mark with {option('decimal', ',', '.')}"
        )
    return ","


def _is_one_number(line: str) -> bool:
    return not re.search(r"\d[ \t]+\d", line) and is_number(clean(line))


def _score(lines: Iterable[str], delimiter: str) -> int:
    """The characters in dates and numbers, and one more for each of them."""
    return sum(
        len(cell.replace(" ", "")) + 1
        for line in lines
        if delimiter != " " or "\t" not in line
        for row in _rows([line[:1000]], delimiter)
        for cell in map(clean, row.cells)
        if _is_value(cell)
    )
