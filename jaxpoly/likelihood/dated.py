"""One series in the order of time, with the length of each step."""

import datetime
import os
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._time_steps import time_steps
from .._warnings import CalibrationWarning

_YEAR = np.timedelta64(round(365.25 * 86400), "s")


class Timed(NamedTuple):
    values: np.ndarray
    dt: np.ndarray  # one for each interval
    dates: np.ndarray | None


def timed(series: Any, dt: Any) -> Timed:
    """From an array, a pandas Series, or what `read_series` returns."""
    values, dates = _values_and_dates(series)
    if values.ndim != 1:
        raise ValueError(
            f"values must be one series, or a list of them, got shape {values.shape}"
            + (": pick a column" if values.ndim == 2 else "")
        )
    if dt is not None:
        dt = _in_years(dt)
        _checks.positive("dt", dt)
        if dt.shape not in ((), (values.size - 1,)):
            raise ValueError(
                f"dt must be one number, or one for each of the {values.size - 1} "
                f"intervals, got shape {dt.shape}"
            )
    if dates is not None:
        values, dt, dates = _in_order(values, dt, dates)
    elif dt is None:
        raise ValueError(
            "the values have no dates, so give dt, the time between them: in years, "
            "1/252 for trading days or 1/12 for months"
        )
    return Timed(values, np.full(max(values.size - 1, 0), dt, float), dates)


def _in_order(values: np.ndarray, dt: np.ndarray | None, dates: np.ndarray) -> Timed:
    if (undated := np.isnat(dates)).any():
        raise ValueError(f"the value at index {undated.argmax()} has no date")
    if (dates[1:] < dates[:-1]).any():
        newest_first = (dates[1:] <= dates[:-1]).all()
        if dt is not None and dt.ndim:
            if not newest_first:
                raise ValueError(
                    "the dates are out of order, so it is unclear which interval each "
                    "dt belongs to: sort the series, or leave dt out"
                )
            dt = dt[::-1]
        order = slice(None, None, -1) if newest_first else dates.argsort(kind="stable")
        values, dates = values[order], dates[order]
    if dt is not None:
        return Timed(values, dt, dates)

    present = ~np.isnan(values)  # the dates say how long a gap is, as in a file
    values, dates = values[present], dates[present]
    if (repeated := dates[1:] == dates[:-1]).any():
        raise ValueError(
            f"the date {dates[1:][repeated][0]} has more than one value: keep one, or "
            "give separate series in a list"
        )
    return Timed(values, time_steps(dates)[0] if dates.size > 1 else np.ones(0), dates)


def _values_and_dates(series: Any) -> tuple[np.ndarray, np.ndarray | None]:
    if isinstance(series, str | os.PathLike):
        raise TypeError(
            f"fit takes values: for a file, give it read_series({series!r})"
        )
    pd = sys.modules.get("pandas")  # slow to import, and loaded if it is in use
    if pd is not None and isinstance(series, pd.Series):
        return series.to_numpy(float, na_value=np.nan), _dates_of(series.index, pd)
    if hasattr(series, "dates") and hasattr(series, "values"):
        return np.asarray(series.values, float), series.dates
    return np.ma.filled(np.ma.asarray(series, np.float64), np.nan), None


def _dates_of(index: Any, pd: Any) -> np.ndarray | None:
    """The index as local dates and times, if that is what it holds."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime", "string"):
        index = _parsed(index, pd)
    if not isinstance(index, pd.DatetimeIndex):
        _warn_if_backwards(index)
        return None
    local = index.tz_localize(None)
    if index.tz is not None and not local.normalize().is_unique:
        # Within a day, a change of the clocks must not pass for time.
        local = index.tz_convert(None) + index.min().utcoffset()
    dates = local.to_numpy()
    days = dates.astype("M8[D]")
    return days if (days == dates).all() else dates


def _warn_if_backwards(index: Any) -> None:
    """Years may run backwards, but so do the row numbers of a table put in order."""
    if (
        index.dtype.kind not in "iufm"
        or index.size < 2
        or index.is_monotonic_increasing
    ):
        return
    row_numbers = index.dtype.kind == "i" and index.name is None and index.min() < 1000
    if index.is_monotonic_decreasing and not row_numbers:
        warnings.warn(
            f"The index runs backwards, from {index[0]} to {index[-1]}, but holds no "
            "dates, so the values are fitted as they stand. If it is time, give fit "
            "series.sort_index(); if not, series.to_numpy().",
            CalibrationWarning,
            stacklevel=8,
        )


def _parsed(index: Any, pd: Any) -> Any:
    """Text counts as dates only if it is ISO 8601, since 01/02/03 is ambiguous."""
    try:
        return pd.to_datetime(index, format="ISO8601")
    except ValueError:
        pass
    for dayfirst in (False, True):
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(index, errors="coerce", dayfirst=dayfirst, utc=True)
        if dates.is_monotonic_decreasing and dates[0] > dates[-1]:
            raise ValueError(
                f"the index is text that runs backwards in time, from {index[0]!r} to "
                f"{index[-1]!r}: convert it with pandas.to_datetime"
            )
    return index


def _in_years(dt: Any) -> np.ndarray:
    """Numbers as they are, and durations in years of 365.25 days."""
    dt = np.asarray(dt)
    if dt.dtype == object and all(isinstance(x, datetime.timedelta) for x in dt.flat):
        return np.vectorize(lambda x: x / _YEAR.item(), otypes=[float])(dt)
    if dt.dtype.kind != "m":
        return dt
    by_calendar = np.datetime_data(dt.dtype)[0] in ("Y", "M")
    return np.asarray(dt / (np.timedelta64(1, "Y") if by_calendar else _YEAR))
