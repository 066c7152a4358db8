"""Observed series: checked, put in order of time, and turned into transitions."""

import datetime
import math
import os
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .. import _checks
from .._time_steps import time_steps
from .._warnings import CalibrationWarning
from .newton import Transitions

_MIN_VALUES = 10  # a few for each parameter, below which standard errors mean nothing
_YEAR = np.timedelta64(round(365.25 * 86400), "s")


class Timed(NamedTuple):
    """One series, oldest first."""

    values: np.ndarray
    dt: np.ndarray  # one for each interval
    dates: np.ndarray | None


class Observations(NamedTuple):
    """One or more series, end to end. The steps are those of the shifted values."""

    series: list[Timed]
    shift: float
    steps: Transitions
    ends: Int[np.ndarray, " steps"]  # where each step's y₁ is among `values`

    @property
    def values(self) -> Float[np.ndarray, " values"]:
        return np.concatenate([each.values for each in self.series])

    def end_of(self, step: int | np.integer) -> str:
        """The date or index at which a step ends."""
        return _place(self.series, int(self.ends[step]))

    def require_positive(self, model: str) -> None:
        values = self.values
        if (low := values + self.shift <= 0).any():
            limit = f"zero after a shift of {self.shift:g}" if self.shift else "zero"
            raise ValueError(
                f"{_fault(self.series, low, f'at or below {limit}')} A fit of {model} "
                f"needs positive values: a shift of {_ample_shift(values):g} would "
                "serve."
            )


def observations(values: Any, dt: Any, shift: float) -> Observations:
    """The steps of `values + shift`, or an error that says what to change."""
    if _checks.is_traced((values, dt)):
        raise TypeError("fit needs concrete values: under jit, use transition_logpdf")
    _checks.scalar("shift", shift)
    _checks.finite("shift", shift)
    series = _each_series(values, dt)
    values = np.concatenate([each.values for each in series])
    if values.size - len(series) < _MIN_VALUES - 1:
        raise ValueError(
            f"a fit needs at least {_MIN_VALUES + len(series) - 1} values, "
            f"got {values.size}"
        )
    if (missing := ~np.isfinite(values)).any():
        raise ValueError(
            f"{_fault(series, missing, 'NaN or infinite')} Drop them, and give dt one "
            "length per interval so that it spans the gaps."
        )
    if np.ptp(values) == 0:
        raise ValueError(f"the series is constant at {values[0]:g}: nothing to fit")

    firsts = np.cumsum([0] + [each.values.size for each in series[:-1]])
    ends, shifted = np.delete(np.arange(values.size), firsts), values + float(shift)
    dt = np.concatenate([each.dt for each in series])
    steps = np.stack([shifted[ends - 1], shifted[ends], dt])
    return Observations(series, float(shift), steps, ends)


def _each_series(values: Any, dt: Any) -> list[Timed]:
    def is_series(x: Any) -> bool:
        return hasattr(x, "dates") or np.ndim(x) > 0

    if not (isinstance(values, list | tuple) and values and is_series(values[0])):
        return [_timed(values, dt)]
    dts = dt if isinstance(dt, list | tuple) or np.ndim(dt) else [dt] * len(values)
    if len(dts) != len(values):
        raise ValueError(
            f"dt must be one number, or a list with an entry for each of the "
            f"{len(values)} series, got {len(dts)} entries"
        )
    series = []
    for i, pair in enumerate(zip(values, dts, strict=True)):
        try:
            series.append(_timed(*pair))
            if (count := series[-1].values.size) < 2:
                raise ValueError(f"a step needs 2 values, got {count}")
        except ValueError as error:
            raise ValueError(f"In series {i}, {error}") from None
    return series


def _place(series: list[Timed], index: int) -> str:
    number = 0
    while index >= series[number].values.size:
        index, number = index - series[number].values.size, number + 1
    dates = series[number].dates
    place = f"index {index}" if dates is None else str(dates[index])
    return f"{place} of series {number}" if len(series) > 1 else place


def _fault(series: list[Timed], bad: np.ndarray, fault: str) -> str:
    count, first = bad.sum(), int(bad.argmax())
    value = np.concatenate([each.values for each in series])[first]
    return (
        f"{count} of {bad.size} values {'is' if count == 1 else 'are'} {fault}; "
        f"the first is {value:g}, at {_place(series, first)}."
    )


def _ample_shift(values: np.ndarray) -> float:
    """A round shift that lifts the lowest value a standard deviation above zero.

    One that only just clears zero would make small moves there into huge returns.
    """
    unit = 10.0 ** math.floor(math.log10(values.std()))
    return math.ceil((values.std() - values.min()) / unit) * unit


def _timed(series: Any, dt: Any) -> Timed:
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
    if (times := _times(index, pd)) is None:
        _warn_if_backwards(index, pd)
        return None
    index = times
    local = index.tz_localize(None)
    if index.tz is not None and not local.normalize().is_unique:
        # Within a day, a change of the clocks must not pass for time.
        local = index.tz_convert(None) + index.min().utcoffset()
    dates = local.to_numpy()
    days = dates.astype("M8[D]")
    return days if (days == dates).all() else dates


def _times(index: Any, pd: Any) -> Any:
    """The index as a DatetimeIndex or None, by its elements and not its dtype."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    index = pd.Index(index.tolist())
    if isinstance(index, pd.MultiIndex):
        return _level_of_times(index, pd)
    if index.inferred_type == "period":
        return pd.DatetimeIndex([getattr(x, "start_time", x) for x in index])
    if index.inferred_type == "interval":
        return _times(pd.Index([getattr(x, "right", x) for x in index]), pd)
    if index.inferred_type in ("date", "datetime", "string"):
        index = _parsed(index, pd)
    return index if isinstance(index, pd.DatetimeIndex) else None


def _level_of_times(index: Any, pd: Any) -> Any:
    """The level that dates every row, unless the other levels tell series apart."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    found = [(x, _times(x, pd)) for x in levels if x.nunique() > 1]
    if not (dated := [times for _, times in found if times is not None]):
        return None
    finest = max(dated, key=lambda times: times.nunique())
    named = any(times is None and isinstance(x[0], str) for x, times in found)
    if named or not (finest.is_unique or finest.is_monotonic_increasing):
        raise ValueError(
            "the index holds several series: pick one with series.xs, or give a list "
            "such as [each for _, each in series.groupby(level=...)]"
        )
    return finest if finest.is_unique else None


def _warn_if_backwards(index: Any, pd: Any) -> None:
    """Years may run backwards, but so do the row numbers of a table put in order."""
    index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    row_numbers = index.dtype.kind == "i" and index.name is None and index.min() < 1000
    backwards = index.is_monotonic_decreasing and not index.is_monotonic_increasing
    if backwards and not row_numbers:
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
