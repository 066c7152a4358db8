"""A column of dates, read as a whole."""

import datetime

import numpy as np
import pandas as pd

from .date_forms import match_date, to_fields
from .options import option
from .table import Column

# Excel's serials, and Unix time: the range, the seconds in a unit, and the 1970 value.
_COUNTS = ((10_000, 80_000, 86_400, 25_569), (1e8, 5e9, 1, 0), (1e11, 5e12, 1e-3, 0))


def read_dates(column: Column, order: str | None) -> np.ndarray:
    """The dates that a column spells: days, or instants if a day has several times."""
    if column.cells.dtype.kind == "M":
        return column.cells
    fields = to_fields(column.cells)
    order = order or (
        _order(fields, column) if fields["open"].to_numpy().any() else "day"
    )
    days = _days(fields, order)
    advice = "write dates as YYYY-MM-DD, and delete any row that is not data"
    column.refuse(np.isnat(days), f"cannot read {{}} as a date; {advice}")
    gaps = np.diff(days, prepend=days[:1]).astype(int)
    leaps = (abs(gaps) > 50 * 365) & (fields["short"] > 0)
    column.refuse(leaps, "{} leaves the century open; write years with four digits")
    turns = (gaps * np.sign(gaps).sum() < 0) & (fields["open"].nunique() == 2)
    column.refuse(turns, "a spreadsheet may have swapped day and month; check {}")
    other = fields["months"] != fields["months"][0]
    column.refuse(other, "{} is another length of period; keep rows of one frequency")
    return _coarsest(days + fields["time"].to_numpy("m8[ms]"), days)


def _coarsest(instants: np.ndarray, days: np.ndarray) -> np.ndarray:
    counts = {np.count_nonzero(np.diff(np.sort(x.view(int)))) for x in (days, instants)}
    return days if len(counts) == 1 else instants


def from_numbers(cells: np.ndarray, numbers: np.ndarray) -> np.ndarray | None:
    """Dates, or text to read as dates; None for a count, or a clock like 1990.25."""
    known = numbers[~np.isnan(numbers)]
    middle = np.median(known) if known.size and known[0] not in (0, 1) else 0
    for low, high, seconds, origin in _COUNTS:
        if low <= middle <= high:
            since = (np.nan_to_num(numbers).clip(low, high) - origin) * seconds
            dates = (1000 * since.round()).astype("M8[ms]")
            dates = _coarsest(dates, dates.astype("M8[D]"))
            sound = (low <= numbers) & (numbers <= high)
            return dates if sound.all() else np.where(sound, dates.astype("T"), cells)
    if (known % 1).any():
        return cells if all(map(match_date, cells[:200])) else None  # such as 10.2023
    is_period = any(1700 <= middle / scale < 2201 for scale in (1, 100, 10_000))
    return np.strings.replace(cells, ".0", "") if is_period else None


def _days(fields: pd.DataFrame, order: str) -> np.ndarray:
    """The calendar days with open dates read in `order`; NaT where there is none."""
    year, month, day, short, is_open = fields.to_numpy().T[:5]
    if order == "month":
        month, day = np.where(is_open, (day, month), (month, day))
    elif order == "year":
        year, day = np.where(is_open, (day, year), (year, day))
    latest = datetime.date.today().year + 1
    year = np.where(short, latest - (latest - year) % 100, year)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months + (day - 1).astype("m8[D]")
    real = (year >= 1000) & (year < 2300) & (month >= 1) & (month <= 12)
    days[~real | (days.astype("M8[M]") != months)] = np.datetime64("NaT", "D")
    return days


def _order(fields: pd.DataFrame, column: Column) -> str:
    """Which of day, month and year comes first in dates such as 01/02/24."""
    days = {order: _days(fields, order) for order in ("day", "month", "year")}
    valid = [order for order in days if not np.isnat(days[order]).any()]
    if not valid or (valid == ["year"] and _spacing(days["year"]) > 31):  # a slip
        return min("day", "month", key=lambda order: np.isnat(days[order]).sum())
    # Most day-first dates are also valid year first, but then lie years apart.
    if "year" in valid[1:] and _spacing(days["year"]) >= _spacing(days[valid[0]]):
        valid.remove("year")
    if len(monthly := [order for order in valid if _is_monthly(days[order])]) == 1:
        return monthly[0]
    differs = np.any([days[order] != days[valid[0]] for order in valid], axis=0)
    readings = " or ".join(str(days[order][differs.argmax()]) for order in valid)
    advice = f"say what comes first with {option('date_order', *valid)}"
    column.refuse(differs, f"the date {{}} may be {readings}; {advice}")
    return valid[0]


def _spacing(days: np.ndarray) -> float:
    gaps = np.diff(np.unique(days)).astype(int)
    return float(np.median(gaps)) if gaps.size else 0


def _is_monthly(days: np.ndarray) -> bool:
    """Whether `days` run through every month or quarter for more than a year."""
    months = np.unique(days).astype("M8[M]").astype(int)
    return set(np.diff(months)) in ({1}, {3}) and np.ptp(months) >= 12
