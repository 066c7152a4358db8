"""The ways to spell one date."""

import re
from typing import NamedTuple

from .numbers import is_number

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
    r"(?:(?:t|,? )(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|uhr|[a-z]{1,3}t)? ?(?:(?P<zone>[-+]\d\d?):?(?P<zone_minute>\d\d)?)?)?"
)
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_WEEKDAY}{_YEAR}[-/.年] ?{_MONTH}[-/.月] ?{_DAY}[.日]?{_TIME}",
        rf"{_WEEKDAY}(?P<open>\d\d?)[-/.] ?{_MONTH}[-/.] ?{_SHORT_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_SHORT_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY}[-/, ]{{1,2}}{_SHORT_YEAR}{_TIME}",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY}{_TIME})?",
        rf"{_NAME}{_GAP}{_SHORT_YEAR}",
        rf"{_YEAR}(?:[-/:年]|[- ]?m){_MONTH}月?",
        rf"{_MONTH}[-/.]{_YEAR}",
        rf"{_YEAR}[-/:. ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){_GAP}{_SHORT_YEAR}",
        rf"(?P<quarter>[1-4])q{_GAP}{_SHORT_YEAR}",
    )
]


class Fields(NamedTuple):
    """A date as written, not yet checked against the calendar."""

    year: int
    month: int
    day: int
    short_year: bool = False  # the century is not written
    open_order: bool = False  # such as 01/02/24, held here as if day first
    seconds: float = 0  # since local midnight
    offset: int = 0  # seconds ahead of UTC


def to_fields(cell: str) -> Fields | None:
    """The fields of a written date, or None. A period stands for its first day.

    >>> to_fields("Mar 5, 2024")[:3], to_fields("2024-Q3")[:3]
    ((2024, 3, 5), (2024, 7, 1))
    """
    text = cell.lower()
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    part = match.groupdict()
    if "name" in part:
        month = _MONTHS.get(part["name"])
    elif "quarter" in part:
        month = 3 * int(part["quarter"]) - 2
    else:
        month = int(part["month"])
    if month is None:
        return None
    day = int(part.get("day") or part.get("open") or 1)
    year = part["year"]
    return Fields(int(year), month, day, len(year) == 2, "open" in part, *_time(part))


def _time(part: dict[str, str]) -> tuple[float, int]:
    if not part.get("hour"):
        return 0, 0
    hour = int(part["hour"])
    if part["half"]:
        hour = hour % 12 + 12 * (part["half"] == "pm")
    seconds = 3600 * hour + 60 * int(part["minute"]) + float(part["second"] or 0)
    zone = part["zone"] or "+0"
    offset = 3600 * int(zone) + 60 * int(zone[0] + (part["zone_minute"] or "0"))
    return seconds, offset


def is_date(cell: str) -> bool:
    """Whether `cell` is written as a date, and could not be a number."""
    return not is_number(cell) and to_fields(cell) is not None
