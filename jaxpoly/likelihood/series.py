"""Checks that turn an observed series into transitions that IGBM can make."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .likelihood import Transitions

_MIN_VALUES = 10


def transitions(values: ArrayLike, dt: ArrayLike, shift: float) -> Transitions:
    """The steps of `values + shift`, or an error that says what to change."""
    if _checks.concrete(values) is None:
        raise TypeError("fit needs concrete values: under jit, use transition_logpdf")
    values = np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    if values.ndim != 1:
        raise ValueError(f"values must be one series, got shape {values.shape}")
    if values.size < _MIN_VALUES:
        raise ValueError(
            f"a fit needs at least {_MIN_VALUES} values, got {values.size}"
        )
    if (missing := ~np.isfinite(values)).any():
        raise ValueError(
            f"{_tally(values, missing, 'NaN or infinite')} Drop them, and give dt one "
            "length per interval so that it spans the gaps."
        )
    if np.ptp(values) == 0:
        raise ValueError(f"the series is constant at {values[0]:g}: nothing to fit")

    _checks.scalar("shift", shift)
    _checks.finite("shift", shift)
    shifted = values + float(shift)
    if (low := shifted <= 0).any():
        limit = f"zero after a shift of {shift:g}" if shift else "zero"
        raise ValueError(
            f"{_tally(values, low, f'at or below {limit}')} The fit needs positive "
            f"values: a shift of {_ample_shift(values):g} would serve."
        )

    _checks.positive("dt", dt)
    if np.shape(dt) not in ((), (values.size - 1,)):
        raise ValueError(
            f"dt must be one number, or one for each of the {values.size - 1} "
            f"intervals, got shape {np.shape(dt)}"
        )
    return np.stack(
        np.broadcast_arrays(shifted[:-1], shifted[1:], np.asarray(dt, float))
    )


def _tally(values: np.ndarray, bad: np.ndarray, fault: str) -> str:
    count, first = bad.sum(), bad.argmax()
    return (
        f"{count} of {values.size} values {'is' if count == 1 else 'are'} {fault}; "
        f"the first is {values[first]:g}, at index {first}."
    )


def _ample_shift(values: np.ndarray) -> float:
    """A round shift that lifts the lowest value a standard deviation above zero.

    One that only just clears zero would make small moves there into huge returns.
    """
    unit = 10.0 ** math.floor(math.log10(values.std()))
    return math.ceil((values.std() - values.min()) / unit) * unit
