"""From text to rows."""

import csv
import functools
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from operator import itemgetter

import numpy as np

from .cells import clean
from .grid import DATE, NUMBER, SHAPE, TEXT, Batch, kind_of
from .options import DecimalMark, option, quote

_DELIMITERS = "\t;,| "  # the first wins a tie, so a single column counts as tabbed


def find_delimiter(text: str, decimal: DecimalMark | None) -> str:
    """The declared delimiter, or that under which most text is dates and numbers."""
    if declared := re.match(r'(?i)"?sep=([\t;,| ])"?\W*\n', text):
        return declared[1]
    filled = [line for line in text[:100_000].split("\n") if line.strip()]
    some = filled[:: len(filled) // 50 + 1] + text[100_000:][-2000:].split("\n")[1:]
    bare = [line for line in some if _is_one_number(line)]
    if len(bare) <= 0.6 * sum(bool(re.search(r"\d", line)) for line in some):
        return max(_DELIMITERS, key=lambda delimiter: _score(some, delimiter))
    if decimal == "," or not any("," in line for line in bare):
        return "\t"
    # Lines such as 4,25 are one column or two. The header tells, if there is one.
    if start := next((i for i, line in enumerate(filled) if _is_one_number(line)), 0):
        return "," if next(csv.reader([filled[start - 1]]))[1:] else "\t"
    if decimal is None:
        line = next(line for line in bare if "," in line)
        place = text.count("\n", 0, text.find(line)) + 1
        advice = f"add a header, or give {option('decimal', ',', '.')}"
        raise ValueError(f"line {place}: {quote(line)} is one number or two; {advice}")
    return ","


def split_rows(text: str, delimiter: str) -> Iterator[Batch]:
    """Rows in batches. No list is kept for each row, which would busy the collector."""
    lines: Iterable[str] = map(bytes.decode, io.BytesIO(text.encode()))
    if delimiter == " ":
        shapes = map(bytes.decode, io.BytesIO(text.translate(SHAPE).encode()))
        cut = (_cutter(shape)(line) for shape, line in zip(shapes, lines, strict=True))
        lines, delimiter = ("\t".join(cells[2:]) + "\n" for cells in cut), "\t"
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line, size, cells = 1, 1 + 100_000 * text.count("\n") // (len(text) + 1), []
    try:
        while ends := list(map(len, map(cells.__iadd__, islice(reader, size)))):
            starts = np.arange(line, line + len(ends), dtype=np.int32)
            for i, end in enumerate(ends if reader.line_num > starts[-1] else ()):
                row = cells[ends[i - 1] if i else 0 : end]
                inner = [part for cell in row for part in cell.split("\n")[1:]]
                starts[i + 1 :] += len(inner)
                if any(sum(map(_is_value, x.split(delimiter))) > 1 for x in inner):
                    line = starts[i]  # a quoted cell has taken in rows of data
                    raise csv.Error
            yield starts, np.diff(ends, prepend=0), cells
            line, cells = reader.line_num + 1, []
    except csv.Error:
        raise ValueError(f"line {line}: a quotation mark is never closed") from None


def _is_value(cell: str, kinds: int = NUMBER | DATE) -> bool:
    return bool(kind_of(clean(cell).translate(SHAPE)) & kinds)


@functools.lru_cache(1000)
def _cutter(shape: str) -> Callable[[str], tuple[str, ...]]:
    """Wide gaps separate cells; single spaces do so between values, or if alone."""
    pieces, cells = list(re.finditer(r"\S+(?: \S+)*", shape)), []
    for piece in pieces:
        words = list(re.compile(r"\S+").finditer(shape, *piece.span()))
        apart = len(pieces) == 1 or not any(_is_value(w[0], TEXT) for w in words)
        cells += words if apart and not _is_value(piece[0], DATE) else [piece]
    # Two blanks come first, since itemgetter gives no tuple for fewer items.
    return itemgetter(slice(0), slice(0), *(slice(*cell.span()) for cell in cells))


def _is_one_number(line: str) -> bool:
    return not re.search(r"\d[ \t]+\d", line) and _is_value(line, NUMBER)


def _score(lines: list[str], delimiter: str) -> int:
    """The characters in dates and numbers, and one more for each of them."""
    lines = [line[:1000] for line in lines if delimiter != " " or "\t" not in line]
    cells = [c for x in lines for *_, row in split_rows(x, delimiter) for c in row]
    return sum(len(cell.replace(" ", "")) + 1 for cell in cells if _is_value(cell))
