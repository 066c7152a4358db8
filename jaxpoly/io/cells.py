"""What one cell of text may spell: nothing, a number or a maturity."""

import re
import unicodedata

NO_VALUE = re.compile(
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
    365: "d|days?|tage?|jours?|日",
    52: "w|wks?|weeks?|wochen?|週",
    12: "m|mos?|mths?|months?|monate?|mois|mes|meses|[ヶかカヵ个]月",
    1: "y|yrs?|years?|j|jahre?|ans?|años?|年",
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
