"""What a cell of text spells: a number, a date, a maturity or no value.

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

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}
_YEAR, _SHORT_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_MONTH, _NAME = r"(?P<month>\d\d?)", r"(?P<name>[^\W\d_]{3,10})"
_DAY, _GAP = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"[-/., ]{0,2}"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:t|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)"
    r"(?:\.(?P<milli>\d{1,3})\d*)?)? ?(?P<half>[ap]m)? ?(?:z|utc|uhr|[a-z]{1,3}t)? ?"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d?):?(?P<zone_minute>\d\d)?)?)?"
)
_FORMS = (
    rf"{_WEEKDAY}{_YEAR}[-/.年] ?{_MONTH}[-/.月] ?{_DAY}[.日]?{_TIME}",
    rf"{_WEEKDAY}(?P<open>\d\d?)[-/.] ?{_MONTH}[-/.] ?{_SHORT_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_SHORT_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY}[-/, ]{{1,2}}{_SHORT_YEAR}{_TIME}",
    rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY}{_TIME})?",
    rf"{_YEAR}(?:(?P<month>\d\d)(?:(?P<day>\d\d){_TIME})?| \[yr\d+\])?",
    rf"{_NAME}{_GAP}{_SHORT_YEAR}",
    rf"{_YEAR}(?:[-/:年]|[- ]?m){_MONTH}月?",
    rf"{_MONTH}[-/.]{_YEAR}",
    rf"{_YEAR}[-/:. ]?q(?P<quarter>\d)",
    rf"q(?P<quarter>\d){_GAP}{_SHORT_YEAR}",
    rf"(?P<quarter>\d)q{_GAP}{_SHORT_YEAR}",
)
_PATTERNS = list(map(re.compile, _FORMS))
_DATE_SHAPE = str.maketrans("023456789", "1" * 9)
# short: the century is not written. open: such as 01/02/24, held as if day first.
# months: the length of a period. time: milliseconds from the day's start in UTC.
_FIELDS = ["year", "month", "day", "short", "open", "months", "time"]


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


def match_date(cell: str) -> re.Match[str] | None:
    match = next(filter(None, (p.fullmatch(cell.lower()) for p in _PATTERNS)), None)
    return match if match and match.groupdict().get("name", "may") in _MONTHS else None


def to_fields(cells: np.ndarray) -> pd.DataFrame:
    """Dates as written, all those of one shape at once; zeros for other cells."""
    fields = np.zeros((len(cells), len(_FIELDS)), np.int32)
    for batch in np.array_split(np.arange(len(cells)), len(cells) // 100_000 + 1):
        text = "\0".join(cells[batch]).translate(_DATE_SHAPE)
        groups, shapes = pd.factorize(np.array(text.split("\0"), object))
        for group, shape in enumerate(shapes):
            if match := match_date(shape):
                rows = batch[groups == group]
                fields[rows] = _fields(cells[rows].astype(f"U{len(shape)}"), match)
    return pd.DataFrame(fields, columns=_FIELDS, copy=False)


def _fields(cells: np.ndarray, shape: re.Match[str]) -> np.ndarray:
    digits = cells.view(np.int32).reshape(len(cells), -1) - ord("0")
    part = {name: text for name, text in shape.groupdict().items() if text}

    def number(name: str) -> np.ndarray:
        start, stop = shape.span(name) if name in part else (0, 0)
        return digits[:, start:stop] @ 10 ** np.arange(stop - start)[::-1]

    lengths = {"day": 0, "open": 0, "month": 1, "name": 1, "quarter": 3, "year": 12}
    months = next(length for name, length in lengths.items() if name in part)
    month = number("month") + _MONTHS.get(part.get("name", ""), 0) + (months == 12)
    month = 3 * number("quarter") - 2 if months == 3 else month
    hour, minute, second = map(number, ("hour", "minute", "second"))
    day = number("day") + number("open") + (months > 0)  # a period's first day
    day *= (hour < 24) & (minute < 60) & (second < 60)
    hour = hour % 12 + 12 * (part["half"] == "pm") if "half" in part else hour
    zone = 60 * number("zone") + number("zone_minute")
    minute += 60 * hour - int(part.get("sign", "") + "1") * zone
    milli = number("milli") * 10 ** (3 - len(part.get("milli", "")))
    written = number("year"), month, day, len(part["year"]) == 2, "open" in part, months
    time = 60_000 * minute + 1000 * second + milli
    return np.column_stack(np.broadcast_arrays(*written, time))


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
