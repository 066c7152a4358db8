"""A column of dates, read as a whole."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .date_forms import Fields, to_fields
from .messages import option, quote
from .numbers import to_number
from .options import DateOrder

# Dates written as numbers: the range of each kind, and how pandas reads it.
_NUMERIC: tuple[tuple[float, float, dict[str, Any]], ...] = (
    (1700, 2200, {"format": "%Y"}),
    (10_000, 80_000, {"unit": "D", "origin": "1899-12-30"}),  # Excel serials
    (1700_01, 2200_12, {"format": "%Y%m"}),
    (1700_01_01, 2200_12_31, {"format": "%Y%m%d"}),
    (1e8, 5e9, {"unit": "s"}),
    (1e11, 5e12, {"unit": "ms"}),
)


def written_dates(
    cells: Sequence[str], lines: Sequence[int], order: DateOrder | None
) -> np.ndarray:
    """The dates that `cells` spell: days, or instants if a day has several times."""
    parsed = [to_fields(cell) for cell in cells]
    _require_dates(np.array([each is None for each in parsed]), cells, lines)
    fields = pd.DataFrame(parsed, columns=list(Fields._fields))
    if order is None:
        order = _order(fields, cells, lines)
    days = _days(fields, order)
    _require_dates(np.isnat(days), cells, lines)
    _require_sequence(days, fields, cells, lines)
    local = days + (1000 * fields["seconds"].to_numpy()).round().astype("m8[ms]")
    return _coarsest(days, local - fields["offset"].to_numpy().astype("m8[s]"))


def plain_numbers(cells: Sequence[str]) -> pd.Series:
    """Cells as numbers with either decimal mark and no thousands; NaN for others."""
    return pd.Series([to_number(c.replace(",", "."), ".") for c in cells], dtype="f8")


def numeric_dates(cells: Sequence[str], lines: Sequence[int]) -> np.ndarray | None:
    """The dates that a column of numbers stands for, or None if it is not dates."""
    numbers = plain_numbers(cells)
    if numbers.isna().all() or numbers[0] in (0, 1):  # a clock or a count of rows
        return None
    for low, high, how in _NUMERIC:
        if not low <= numbers.median() <= high:
            continue
        if "format" in how and (numbers % 1 > 0).any():  # such as 1990.25
            return None
        _require_dates(~numbers.between(low, high).to_numpy(), cells, lines)
        given = numbers.astype(int).astype(str) if "format" in how else numbers
        stamps = pd.to_datetime(given, errors="coerce", **how)
        instants = stamps.dt.round("s").to_numpy("M8[ms]")
        _require_dates(np.isnat(instants), cells, lines)
        return _coarsest(instants.astype("M8[D]"), instants)
    return None


def _require_dates(bad: np.ndarray, cells: Sequence[str], lines: Sequence[int]) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"line {lines[row]}: cannot read {quote(cells[row])} as a date; "
            "write it like the others, or as YYYY-MM-DD"
        )


def _coarsest(days: np.ndarray, instants: np.ndarray) -> np.ndarray:
    return days if len(np.unique(days)) == len(np.unique(instants)) else instants


def _days(fields: pd.DataFrame, order: DateOrder) -> np.ndarray:
    """The calendar days with open dates read in `order`; NaT where there is none."""
    year, month, day, short, is_open = (
        fields[name].to_numpy() for name in Fields._fields[:5]
    )
    if order == "month":
        month, day = np.where(is_open, (day, month), (month, day))
    elif order == "year":
        year, day = np.where(is_open, (day, year), (year, day))
    latest = datetime.date.today().year + 1
    year = np.where(short, latest - (latest - year) % 100, year)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months + (day - 1).astype("m8[D]")
    real = (year >= 1000) & (month >= 1) & (month <= 12)
    days[~real | (days.astype("M8[M]") != months)] = np.datetime64("NaT", "D")
    return days


def _order(
    fields: pd.DataFrame, cells: Sequence[str], lines: Sequence[int]
) -> DateOrder:
    """Which of day, month and year comes first in dates such as 01/02/24."""
    orders: list[DateOrder] = ["day", "month", "year"]
    days: dict[DateOrder, np.ndarray] = {each: _days(fields, each) for each in orders}
    valid: list[DateOrder] = [o for o in orders if not np.isnat(days[o]).any()]
    if valid == ["year"] and _spacing(days["year"]) > 31:
        valid = []  # more likely one slip in day-first dates
    if not valid:
        return min(orders[:2], key=lambda each: np.isnat(days[each]).sum())
    # Most day-first dates are also valid year first, but then lie years apart.
    if "year" in valid[1:] and _spacing(days["year"]) >= _spacing(days[valid[0]]):
        valid.remove("year")
    monthly: list[DateOrder] = [o for o in valid if _is_monthly(days[o])]
    if len(monthly) == 1:
        return monthly[0]
    differs = np.any([days[each] != days[valid[0]] for each in valid], axis=0)
    if differs.any():
        row = int(differs.argmax())
        readings = " or ".join(str(days[each][row]) for each in valid)
        raise ValueError(
            f"line {lines[row]}: the date {quote(cells[row])} may be {readings}, and "
            "no other date settles it; say what comes first with "
            f"{option('date_order', *valid)}"
        )
    return valid[0]


def _spacing(days: np.ndarray) -> float:
    gaps = np.diff(np.unique(days)).astype(int)
    return float(np.median(gaps)) if gaps.size else 0


def _is_monthly(days: np.ndarray) -> bool:
    """Whether `days` run through every month or quarter for more than a year."""
    months = np.unique(days).astype("M8[M]").astype(int)
    return set(np.diff(months)) in ({1}, {3}) and np.ptp(months) >= 12


def _require_sequence(
    days: np.ndarray, fields: pd.DataFrame, cells: Sequence[str], lines: Sequence[int]
) -> None:
    """Refuse dates whose sequence shows that some are not what they seem."""
    gaps = np.diff(days).astype(int)
    leaps = (abs(gaps) > 50 * 365) & fields["short_year"].to_numpy()[1:]
    turns = gaps * np.median(np.sign(gaps)) < 0 if gaps.size else leaps
    mixed = len(set(fields["open_order"])) == 2
    for bad, cause in (
        (leaps, "two-digit years leave the century open"),
        (turns & mixed, "a spreadsheet may have swapped day and month in some rows"),
    ):
        if bad.any():
            row = int(bad.argmax()) + 1
            raise ValueError(
                f"line {lines[row]}: {quote(cells[row])} follows "
                f"{quote(cells[row - 1])}: {cause}; write the dates as YYYY-MM-DD"
            )
