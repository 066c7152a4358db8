"""The ways to spell a date."""

import re

import numpy as np
import pandas as pd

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
_PATTERNS, _SHAPE = list(map(re.compile, _FORMS)), str.maketrans("023456789", "1" * 9)
# short: the century is not written. open: such as 01/02/24, held as if day first.
# months: the length of a period. time: milliseconds from the day's start in UTC.
_FIELDS = ["year", "month", "day", "short", "open", "months", "time"]


def match_date(cell: str) -> re.Match[str] | None:
    match = next(filter(None, (p.fullmatch(cell.lower()) for p in _PATTERNS)), None)
    return match if match and match.groupdict().get("name", "may") in _MONTHS else None


def to_fields(cells: np.ndarray) -> pd.DataFrame:
    """Dates as written, all those of one shape at once; zeros for other cells."""
    fields = np.zeros((len(cells), len(_FIELDS)), np.int32)
    for batch in np.array_split(np.arange(len(cells)), len(cells) // 100_000 + 1):
        text = "\0".join(cells[batch]).translate(_SHAPE)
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
