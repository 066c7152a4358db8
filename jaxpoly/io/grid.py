"""The cells of a text file or a sheet, held compactly, and what kind each is."""

import functools
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .cells import NO_VALUE, clean, to_number, to_years
from .date_forms import match_date

# Kinds are bits, and an empty cell has none. POINT and COMMA: a number if that is the
# decimal mark. WHOLE: digits alone. SIGNED: a number with a % sign.
MISSING, POINT, COMMA, WHOLE, SIGNED, DATE, TEXT, MATURITY = (1 << i for i in range(8))
NUMBER = POINT | COMMA
Batch = tuple[np.ndarray, np.ndarray, list[str]]  # rows' lines and widths; all cells
MAX_CELLS = 50_000_000
SHAPE = str.maketrans("23456789", "11111111")  # 0 stays: 0,125 has no thousands


@dataclass(frozen=True)
class Grid:
    """Rows that are not blank. Indexing it like an array gives the cells' text."""

    words: np.ndarray  # the text of the cells, with few repeats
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

    def numbers(self, column: int, mark: str) -> np.ndarray:
        """A column's numbers with this decimal mark; NaN for its other cells."""
        places, gap = self.places[:, column], "," if mark == "." else "."
        used, values = np.zeros(len(self.words), bool), np.full(len(self.words), np.nan)
        used[places[self.has(POINT if mark == "." else COMMA, ..., column)]] = True
        text = np.strings.replace(self.words[used], gap, "")
        try:
            values[used] = np.strings.rstrip(np.strings.replace(text, mark, "."), "%")
        except ValueError:  # currencies, brackets, other groupings
            values[used] = [to_number(cell, mark) for cell in self.words[used]]
        return values[places]


def to_grid(batches: Iterable[Batch]) -> Grid:
    """The grid of numbered rows, which are never all held as Python strings."""
    words, kinds, places, sizes = [np.array([""], "T")], bytearray(1), array("i"), []
    for lines, counts, cells in batches:
        sizes.append(np.array([lines, counts], "i")[:, counts > 0])
        codes, distinct = pd.factorize(np.array(cells, object))
        places.frombytes((len(kinds) + codes).astype("i").tobytes())
        text = clean("\0".join(distinct)).replace(" \0", "\0").replace("\0 ", "\0")
        words.append(np.array(text.split("\0"), "T"))
        kinds += bytes(map(kind_of, text.translate(SHAPE).split("\0")))
    lines, widths = np.concatenate([np.zeros((2, 0), "i"), *sizes], 1)
    width = int(widths.max(initial=1))
    if len(widths) * width > MAX_CELLS:
        raise ValueError(f"over the limit of {MAX_CELLS:,} cells; keep fewer columns")
    table = np.zeros((len(widths), width), "i")
    table[np.arange(width) < widths[:, None]] = places
    grid = Grid(np.concatenate(words), table, np.array(kinds)[table], lines, widths)
    return grid if (filled := grid.kinds.any(1)).all() else grid.take(filled)


@functools.lru_cache(2**16)
def kind_of(shape: str) -> int:
    """The kind of all cells of one `SHAPE`, of which a column has few."""
    if not shape or NO_VALUE.fullmatch(shape):
        return MISSING if shape else 0
    point, comma = (to_number(shape, mark) is not None for mark in ".,")
    if marks := POINT * point | COMMA * comma:
        return marks | WHOLE * shape.isdecimal() | SIGNED * ("%" in shape)
    return DATE if match_date(shape) else TEXT | MATURITY * bool(to_years(shape))
