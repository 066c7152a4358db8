"""Observed series, checked and turned into transitions."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .. import _checks
from .dated import Timed, timed
from .likelihood import Transitions

_MIN_VALUES = 10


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
                f"{_tally(self.series, low, f'at or below {limit}')} A fit of {model} "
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
            f"{_tally(series, missing, 'NaN or infinite')} Drop them, and give dt one "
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
        return [timed(values, dt)]
    dts = dt if isinstance(dt, list | tuple) or np.ndim(dt) else [dt] * len(values)
    if len(dts) != len(values):
        raise ValueError(
            f"dt must be one number, or a list with an entry for each of the "
            f"{len(values)} series, got {len(dts)} entries"
        )
    series = []
    for i, pair in enumerate(zip(values, dts, strict=True)):
        try:
            series.append(timed(*pair))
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


def _tally(series: list[Timed], bad: np.ndarray, fault: str) -> str:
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
