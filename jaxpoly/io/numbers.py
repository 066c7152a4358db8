"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from typing import get_args

from .options import DecimalMark

_CURRENCY = "[$€£¥]?"
_NUMBER = {
    mark: re.compile(
        rf"(?P<bracket>\()?(?P<sign>[-+])?{_CURRENCY} ?"
        rf"(?=[{mark}]?\d)"
        rf"(?P<whole>[1-9]\d{{0,2}}(?P<gap>[{gap} '’])\d{{3}}(?:(?P=gap)\d{{3}})*|\d*)"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d+)?"
        rf"(?(sign)|(?P<minus>-)?) ?{_CURRENCY}%?(?(bracket)\)%?)"
    )
    for mark, gap in (".,", ",.")
}


def to_number(cell: str, decimal: DecimalMark) -> float | None:
    """The finite number that `cell` spells with this decimal mark, or None.

    >>> to_number("1.234,5", ","), to_number("(0.25%)", "."), to_number("1,5", ".")
    (1234.5, -0.25, None)
    """
    match = _NUMBER[decimal].fullmatch(cell)
    if match is None:
        return None
    bracket, sign, whole, gap, fraction, exponent, minus = match.groups("")
    value = float(f"{whole.replace(gap, '')}.{fraction}{exponent}")
    if not math.isfinite(value):
        return None
    return -value if bracket or minus or sign == "-" else value


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def evident_mark(cells: Iterable[str]) -> DecimalMark | None:
    """The decimal mark under which more of `cells` are numbers, if there is one."""
    lead = sum(
        bool(_NUMBER["."].fullmatch(cell)) - bool(_NUMBER[","].fullmatch(cell))
        for cell in cells
    )
    return None if lead == 0 else "." if lead > 0 else ","


def is_ambiguous(cell: str) -> bool:
    """Whether `cell` is one number with a decimal point and another with a comma."""
    values = {to_number(cell, mark) for mark in get_args(DecimalMark)}
    return len(values - {None}) == 2
