"""The cells of a text file or a sheet, held compactly, and what kind each is."""

import functools
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .cells import NO_VALUE, clean, to_number, to_years
from .date_forms import match_date

# Kinds are bits, and an empty cell has none. POINT and COMMA: a number if that is the
# decimal mark. WHOLE: digits alone. SIGNED: a number with a % sign.
MISSING, POINT, COMMA, WHOLE, SIGNED, DATE, TEXT, MATURITY = (1 << i for i in range(8))
NUMBER = POINT | COMMA
MAX_CELLS = 50_000_000
SHAPE = str.maketrans("23456789", "11111111")  # 0 stays: 0,125 has no thousands


@dataclass(frozen=True)
class Grid:
    """Rows that are not blank. Indexing it like an array gives the cells' text."""

    words: np.ndarray  # "", then the text of each cell that has any
    places: np.ndarray  # (rows, columns): where in `words` each cell is
    kinds: np.ndarray  # (rows, columns)
    lines: np.ndarray  # (rows,): the line in the file, counted from 1
    widths: np.ndarray  # (rows,): how many cells that line has

    def __getitem__(self, index: Any) -> Any:
        return self.words[self.places[index]]

    def has(self, kinds: int, *index: Any) -> Any:
        return self.kinds[index] & kinds > 0

    def take(self, rows: Any) -> "Grid":
        parts = self.places, self.kinds, self.lines, self.widths
        return Grid(self.words, *(part[rows] for part in parts))


def to_grid(rows: Iterable[tuple[int, list[str]]]) -> Grid:
    """The grid of numbered rows, which are never all held as Python strings."""
    lines, counts, flat = array("i"), array("i"), bytearray()
    words, batch = [np.array([""], "T")], []

    def pack() -> None:
        text = clean("\0".join(batch)).replace(" \0", "\0").replace("\0 ", "\0")
        words.append(np.array(list(filter(None, text.split("\0"))), "T"))
        flat.extend(map(kind_of, text.translate(SHAPE).split("\0")[: len(batch)]))
        batch.clear()

    for line, cells in rows:
        lines.append(line)
        counts.append(len(cells))
        batch += cells
        if len(batch) > 50_000:
            pack()
    pack()
    widths, width = np.array(counts), max(counts, default=1)
    if len(widths) * width > MAX_CELLS:
        raise ValueError(f"over the limit of {MAX_CELLS:,} cells; keep fewer columns")
    kinds = np.zeros((len(widths), width), np.uint8)
    kinds[np.arange(width) < widths[:, None]] = flat
    places = np.zeros(kinds.shape, np.int32)
    places[kinds > 0] = np.arange(1, np.count_nonzero(kinds) + 1, dtype=np.int32)
    grid = Grid(np.concatenate(words), places, kinds, np.array(lines), widths)
    return grid if (filled := kinds.any(axis=1)).all() else grid.take(filled)


@functools.lru_cache(2**16)
def kind_of(shape: str) -> int:
    """The kind of all cells of one `SHAPE`, of which a column has few."""
    if not shape or NO_VALUE.fullmatch(shape):
        return MISSING if shape else 0
    point, comma = (to_number(shape, mark) is not None for mark in ".,")
    if marks := POINT * point | COMMA * comma:
        return marks | WHOLE * shape.isdecimal() | SIGNED * ("%" in shape)
    return DATE if match_date(shape) else TEXT | MATURITY * bool(to_years(shape))
