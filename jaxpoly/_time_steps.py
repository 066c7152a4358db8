"""The time between observations in years, by the day count that suits their dates."""

from fractions import Fraction

import numpy as np

TRADING_DAYS = 252
_DAYS = 365.25
_DAY = np.timedelta64(1, "D")
_MONTHLY = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}


def time_steps(dates: np.ndarray) -> tuple[np.ndarray, str]:
    """The steps between increasing `dates` in years, and their description.

    >>> days = np.array(["2024-01-11", "2024-01-12", "2024-01-16", "2024-01-17"], "M8")
    >>> steps, description = time_steps(days)
    >>> 252 * steps, description
    (array([1., 1., 1.]), 'trading days, 1/252 year each')
    """
    gaps = np.diff(dates) / _DAY
    if not gaps.size or not (gaps > 0).all():
        raise ValueError("a time step needs at least two dates, in increasing order")
    days = dates.astype("M8[D]")
    usual = np.quantile(gaps, 0.5, method="lower")
    # Saturdays and Sundays are 2/7 of a full calendar, and 1/5 of a week from Sunday.
    every_day = float(np.mean(~np.is_busday(days))) > 0.22

    if usual < 0.75:  # less than a day, even when the clocks change
        return _intraday(days, gaps, usual, every_day)
    if every_day and round(usual) == 1:
        return _counted(gaps, 1, _DAYS, "calendar days, 1/365.25 year each")
    if np.quantile(_weekdays(days), 0.5, method="lower") == 1 and usual < 5:
        counts = _trading_days(days)
        return _counted(counts, 1, TRADING_DAYS, "trading days, 1/252 year each")

    months = np.round(gaps * 12 / _DAYS)
    drift = np.cumsum(gaps - months * _DAYS / 12)  # in days, from whole months
    # Month ends, or the business days nearest them, stray by less than ten days.
    if months.min() > 0 and abs(drift).max() < 10:
        each = int(np.quantile(months, 0.5, method="lower"))
        name = _MONTHLY.get(each, f"every {each} months")
        return _counted(months, each, 12, f"{name}, {Fraction(each, 12)} year each")
    weeks = np.round(gaps / 7)
    if weeks.min() > 0 and usual % 7 == 0 and np.mean(gaps % 7 == 0) >= 0.6:
        each = int(usual // 7)
        name = "weekly" if each == 1 else f"every {each} weeks"
        return _counted(weeks, each, 52, f"{name}, {Fraction(each, 52)} year each")
    return gaps / _DAYS, f"irregular, by the calendar (typically {usual:.3g} days)"


def _counted(
    counts: np.ndarray, each: int, per_year: float, description: str
) -> tuple[np.ndarray, str]:
    if long := int((counts > 1.5 * each).sum()):
        description += f"; {long} longer gap{'s' * (long > 1)} counted in full"
    return counts / per_year, description


def _weekdays(days: np.ndarray) -> np.ndarray:
    """The weekdays that each step covers; a stray weekend row counts as one."""
    return np.maximum(np.busday_count(days[:-1] + _DAY, days[1:] + _DAY), 1)


def _trading_days(days: np.ndarray) -> np.ndarray:
    """Weekdays, less closures of a day or two, unless too many to be holidays."""
    counts = _weekdays(days)
    closures = (counts > 1) & (counts <= 3)
    # Exchanges close on about 4% of weekdays, so a tenth leaves room for any calendar.
    holidays = closures.sum() <= 3 + 0.1 * len(np.unique(days))
    return np.where(closures & holidays, 1, counts)


def _intraday(
    days: np.ndarray, gaps: np.ndarray, bar: float, every_day: bool
) -> tuple[np.ndarray, str]:
    """A session is one trading day, and the night after it one bar."""
    name = f"intraday, typically {bar * 1440:.4g} minutes apart"
    closed = gaps > max(0.25, 1.5 * bar)
    if every_day or not closed.any():
        return gaps / _DAYS, f"{name}, round the clock"
    trading = np.where(closed, bar, gaps)
    _, day = np.unique(days[1:], return_inverse=True)
    session = np.quantile(np.bincount(day, trading), 0.5, method="higher")
    counts = trading / session + closed * (_trading_days(days) - 1)
    return (
        counts / TRADING_DAYS,
        f"{name}; a session of {24 * session:.3g} hours is 1/252 year",
    )
