import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpoly._time_steps import time_steps


def calendar(frequency, count=60):
    return pd.date_range("2024-01-01", periods=count, freq=frequency).to_numpy()


@pytest.mark.parametrize(
    ("frequency", "step", "words"),
    [
        ("B", 1 / 252, "trading days"),
        ("D", 1 / 365.25, "calendar days"),
        ("W-FRI", 1 / 52, "weekly"),
        ("2W", 1 / 26, "every 2 weeks"),
        ("4W", 1 / 13, "every 4 weeks"),
        ("MS", 1 / 12, "monthly"),
        ("BME", 1 / 12, "monthly"),
        ("QE", 1 / 4, "quarterly"),
        ("YS", 1, "yearly"),
        ("6h", 0.25 / 365.25, "round the clock"),
        ("bh", 1 / (8 * 252), "a session of 8 hours"),
        (pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu"), 1 / 252, "trading days"),
    ],
)
def test_regular_calendars(frequency, step, words):
    steps, description = time_steps(calendar(frequency))
    np.testing.assert_allclose(steps, np.full(59, step))
    assert words in description


def test_holidays_and_stray_sundays_are_one_step():
    days = np.delete(calendar("B"), [10, 24, 25])
    days = np.sort(np.append(days, np.datetime64("2024-01-07")))
    np.testing.assert_allclose(time_steps(days)[0], 1 / 252)


@pytest.mark.parametrize(
    ("frequency", "per_year"), [("B", 252), ("D", 365.25), ("W", 52), ("ME", 12)]
)
def test_a_long_gap_counts_in_full(frequency, per_year):
    steps, description = time_steps(np.delete(calendar(frequency), range(20, 30)))
    assert steps[19] == pytest.approx(11 / per_year)
    assert steps.sum() == pytest.approx(59 / per_year)
    assert "1 longer gap counted in full" in description


def test_frequent_gaps_are_not_holidays():
    steps, _ = time_steps(np.delete(calendar("B"), range(2, 59, 4)))
    assert steps.sum() == pytest.approx(59 / 252)


def test_irregular_dates_follow_the_calendar():
    gaps = np.array([3, 17, 40, 9, 100])
    steps, description = time_steps(np.cumsum([0, *gaps]).astype("M8[D]"))
    np.testing.assert_allclose(steps, gaps / 365.25)
    assert "irregular" in description


@given(st.sets(st.integers(0, 500), min_size=2), st.sampled_from(["m", "h", "D", "W"]))
def test_steps_are_positive(ticks, unit):
    steps, _ = time_steps(np.array(sorted(ticks)).astype(f"M8[{unit}]"))
    assert steps.shape == (len(ticks) - 1,)
    assert (np.isfinite(steps) & (steps > 0)).all()


@pytest.mark.parametrize("days", [[], [1], [2, 1], [1, 1]])
def test_needs_increasing_dates(days):
    with pytest.raises(ValueError, match="at least two dates"):
        time_steps(np.array(days, "M8[D]"))
