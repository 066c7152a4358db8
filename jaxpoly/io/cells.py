"""What a cell of text spells, and a file's cells as an array of those kinds.

A cell's kind depends on its shape alone, which is its text with the digits made alike.
A column has few shapes, so millions of cells take few matches of a pattern.
"""

import functools
import re
import unicodedata
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .date_forms import match_date

_NO_VALUE = re.compile(
    r"[-.…⋯·・ー ]+|:|n[/.]?[ad]\.?|nan|nc|null|none|#n/?a|#n/a n/a|#nv|<na>", re.I
)
_PLAIN = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **dict.fromkeys(map(ord, "−‐‑‒–—―─"), "-"),
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f")),  # invisible
}
_NUMBER = {
    mark: re.compile(
        rf"(?P<bracket>\()?(?P<sign>[-+])?[$€£¥]? ?(?=[{mark}]?\d)"
        rf"(?P<whole>[1-9]\d{{0,2}}(?P<gap>[{gap} '’])\d{{3}}(?:(?P=gap)\d{{3}})*|\d*)"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?"
        r"(?(sign)|(?P<minus>-)?) ?[$€£¥]?%?(?(bracket)\)%?)"
    )
    for mark, gap in (".,", ",.")
}
_UNITS = {  # by how many make a year
    365: "d|days?|tage?|jours?|[日天일]",
    52: "w|wks?|weeks?|wochen?|[週周주]",
    12: "m|mos?|mths?|months?|monate?|mois|mes|meses|[ヶケかカヵ个個]?月|개월",
    1: "y|yrs?|years?|j|jahre?|ans?|años?|[年년]",
}
_MATURITY = rf"(\d+(?:[.,]\d+)?)[-_ ]?({'|'.join(_UNITS.values())})(?![a-z])"
_RANGE = r"\d[a-z]* ?(?:[-/xmy]|to|bis) ?\d|[<>]|\b(?:over|under)\b"


def clean(text: str) -> str:
    """`text` with plain dashes, digits and single spaces, and none at its ends."""
    if not text.isascii():  # not NFKC, which would turn a footnoted 4.2¹ into 4.21
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
        text = re.sub(r"[^\D0-9]", lambda digit: str(int(digit[0])), text)
    return " ".join(text.split())


def fold(name: str) -> str:
    return clean(name).casefold()


def to_number(cell: str, decimal: str) -> float | None:
    """The number that `cell` spells with this decimal mark, or None."""
    if not (match := _NUMBER[decimal].fullmatch(cell)):
        return None
    bracket, sign, whole, gap, fraction, exponent, minus = match.groups("")
    value = float(f"{whole.replace(gap, '')}.{fraction}{exponent}")
    return -value if bracket or minus or sign == "-" else value


def plain_number(cell: str) -> float | None:
    """The number in a cell that has no thousands, with either decimal mark."""
    return to_number(cell.replace(",", "."), ".")


def to_years(label: str) -> float | None:
    """The one maturity in a label, or None if it has none, several or a range."""
    text = re.sub(r"\b(?:o/n|overnight)\b|^on$", "1d", label.lower()[:300])
    text = re.sub(r"^[dw]?(?:gs|fii)(\d+)$", r"\1y", text)  # FRED's DGS10
    text = re.sub(r"(?<=[a-z])([my])(\d\d)(?![a-z\d])", r" \2\1", text)  # SVENY05
    if re.search(rf"{_RANGE}|spread|change|\bbps?\b", text):
        return None
    found = re.findall(_MATURITY, text)
    years = {float(count.replace(",", ".")) / per_year(unit) for count, unit in found}
    return years.pop() if len(years) == 1 and max(years) < 1000 else None


def per_year(name: str) -> int:
    """How many of the unit in `name` make a year; 1 if it has none."""
    words = re.findall(r"[^\W\d_]+", name.lower())
    return next((n for n in _UNITS for w in words if re.fullmatch(_UNITS[n], w)), 1)


# Kinds are bits, and an empty cell has none. POINT and COMMA: a number if that is the
# decimal mark. WHOLE: digits alone. SIGNED: a number with a % sign.
MISSING, POINT, COMMA, WHOLE, SIGNED, DATE, TEXT, MATURITY = (1 << i for i in range(8))
NUMBER = POINT | COMMA
Chunk = tuple[np.ndarray, np.ndarray, list[str]]  # rows' lines and widths; all cells
MAX_CELLS = 50_000_000
SHAPE = str.maketrans("23456789", "11111111")  # 0 stays: 0,125 has no thousands


@dataclass(frozen=True)
class Cells:
    """Rows that are not blank. Indexing it like an array gives the cells' text."""

    words: np.ndarray  # the text of the cells, with few repeats
    places: np.ndarray  # (rows, columns): where in `words` each cell is
    kinds: np.ndarray  # (rows, columns)
    lines: np.ndarray  # (rows,): the line in the file, counted from 1
    widths: np.ndarray  # (rows,): how many cells that line has

    def __getitem__(self, index: Any) -> Any:
        return self.words[self.places[index]]

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, kinds: int, *index: Any) -> Any:
        return self.kinds[index] & kinds > 0

    def take(self, rows: Any) -> "Cells":
        parts = self.places, self.kinds, self.lines, self.widths
        return Cells(self.words, *(part[rows] for part in parts))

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


def to_cells(chunks: Iterable[Chunk]) -> Cells:
    """The cells of numbered rows, which are never all held as Python strings."""
    words, kinds, places, sizes = [np.array([""], "T")], bytearray(1), array("i"), []
    for lines, counts, cells in chunks:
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
    whole = Cells(np.concatenate(words), table, np.array(kinds)[table], lines, widths)
    return whole if (filled := whole.kinds.any(1)).all() else whole.take(filled)


@functools.lru_cache(2**16)
def kind_of(shape: str) -> int:
    """The kind of all cells of one `SHAPE`, of which a column has few."""
    if not shape or _NO_VALUE.fullmatch(shape):
        return MISSING if shape else 0
    point, comma = (to_number(shape, mark) is not None for mark in ".,")
    if marks := POINT * point | COMMA * comma:
        return marks | WHOLE * shape.isdecimal() | SIGNED * ("%" in shape)
    return DATE if match_date(shape) else TEXT | MATURITY * bool(to_years(shape))
