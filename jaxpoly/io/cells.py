"""Rows of text cells: what text files and workbooks are both turned into."""

import random
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

T = TypeVar("T")

_MISSING = {
    "", ".", "..", "...", "-", "--", ":", "na", "n/a", "n.a.", "nan", "nd", "n.d.",
    "nc", "null", "none", "#n/a", "#n/a n/a", "#na", "#nv", "<na>",
}  # fmt: skip
_PLAIN = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **dict.fromkeys(map(ord, "−–—"), "-"),
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f")),  # invisible
}


class Row(NamedTuple):
    """A row that is not blank, and its line in the file, counted from 1."""

    line: int
    cells: list[str]

    def at(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


def clean(cell: str) -> str:
    """`cell` with plain dashes, digits and single spaces, and none at its ends."""
    if not cell.isascii():  # not NFKC, which would turn a footnoted 4.2¹ into 4.21
        cell = unicodedata.normalize("NFC", cell).translate(_PLAIN)
    return " ".join(cell.split())


def fold(name: str) -> str:
    """The form in which names are compared."""
    return clean(name).casefold()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def sample(items: Sequence[T], size: int = 200) -> Sequence[T]:
    """Up to `size` items in order, at fixed but uneven places.

    An even stride could land on nothing but Sundays.
    """
    places = random.Random(0).sample(range(len(items)), min(size, len(items)))
    return [items[place] for place in sorted(places)]
