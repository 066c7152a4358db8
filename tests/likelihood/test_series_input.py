"""What `fit` takes as a series, and as its steps."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxpoly as jp
from jaxpoly import CalibrationWarning

pytestmark = pytest.mark.filterwarnings("error")

# It falls from far above its level, so a fit backwards is very different.
VALUES = signal.lfilter([1], [1, -0.8], [30, *np.random.default_rng(0).normal(size=99)])
MONTHLY = pd.Series(VALUES, pd.date_range("2001-01-01", periods=100, freq="MS"))


def fit(values, dt=None, **options):
    return jp.fit(values, dt, model=jp.Vasicek, **options)


def assert_same(result, expected):
    assert result.parameters == pytest.approx(expected.parameters, rel=1e-7)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood)


@pytest.mark.parametrize("dt", [None, 1 / 12])
@pytest.mark.parametrize(
    "series",
    [
        MONTHLY,
        MONTHLY[::-1],
        MONTHLY.sample(frac=1, random_state=0),
        MONTHLY.to_period()[::-1],
        MONTHLY.tz_localize("Europe/London")[::-1],
        MONTHLY.set_axis(MONTHLY.index.date)[::-1],
        MONTHLY.set_axis(MONTHLY.index.strftime("%Y-%m-%d"))[::-1],
        MONTHLY.astype("Float64"),
    ],
    ids=[
        "sorted",
        "newest",
        "shuffled",
        "periods",
        "zoned",
        "dates",
        "text",
        "nullable",
    ],
)
def test_dated_values_are_put_in_order_and_give_their_step(series, dt):
    assert_same(fit(series, dt), fit(VALUES, 1 / 12))


DATES = MONTHLY.index
STORED = {
    "categorical": pd.CategoricalIndex(DATES),
    "categorical text": pd.CategoricalIndex(DATES.strftime("%Y-%m-%d")),
    "periods as objects": DATES.to_period().astype(object),
    "numpy's as objects": pd.Index(list(DATES.to_numpy()), dtype=object),
    "intervals": pd.IntervalIndex.from_arrays(DATES.shift(-1), DATES),
    "ticker, date": pd.MultiIndex.from_product([["X"], DATES]),
    "date, ticker": pd.MultiIndex.from_product([DATES.to_period(), ["X"]]),
    "year, date": pd.MultiIndex.from_arrays([DATES.year, DATES]),
}


@pytest.mark.parametrize("dt", [None, 1 / 12])
@pytest.mark.parametrize("index", STORED.values(), ids=STORED)
def test_dates_count_however_they_are_stored(index, dt):
    assert_same(fit(MONTHLY.set_axis(index)[::-1], dt), fit(VALUES, 1 / 12))


@pytest.mark.parametrize("dtype", ["timestamp[s]", "timestamp[ns, tz=UTC]", "date32"])
def test_dates_in_arrow(dtype):
    pytest.importorskip("pyarrow")
    index = DATES.astype(f"{dtype}[pyarrow]")
    assert_same(fit(MONTHLY.set_axis(index)[::-1], 1 / 12), fit(VALUES, 1 / 12))


@pytest.mark.parametrize("tickers", [["X", "Y"], [10001, 10002]])
def test_several_series_in_one_index_are_not_joined(tickers):
    both = pd.concat([MONTHLY[::-1]] * 2, keys=tickers)
    with pytest.raises(ValueError, match=r"several series.*groupby"):
        fit(both, 1 / 12)
    assert_same(fit(both.xs(tickers[0])), fit(MONTHLY))
    assert_same(fit([each for _, each in both.groupby(level=0)]), fit([MONTHLY] * 2))


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_arrays([DATES.year, DATES.month]),
        pd.CategoricalIndex(np.arange(1900, 2000)),
        pd.Index([f"week {i:03}" for i in range(100)]),
    ],
    ids=["year, month", "categorical years", "labels"],
)
def test_any_other_index_that_runs_backwards_is_pointed_out(index):
    assert_same(fit(MONTHLY.set_axis(index), 1), fit(VALUES, 1))
    with pytest.warns(CalibrationWarning, match="runs backwards"):
        fit(MONTHLY.set_axis(index[::-1]), 1)


def test_a_file_gives_the_command_lines_answer(cli):
    pd.Series(VALUES, pd.bdate_range("2024-01-01", periods=100))[::-1].to_csv("y.csv")
    result = fit(jp.read_series("y.csv"))
    assert_same(result, fit(VALUES, 1 / 252))
    assert cli.json("fit y.csv --family vasicek")["parameters"] == result.parameters


def test_a_missing_value_makes_a_longer_step():
    gapped = MONTHLY.mask(np.arange(100) == 40)
    steps = np.where(np.arange(98) == 39, 2, 1) / 12
    assert_same(fit(gapped), fit(np.delete(VALUES, 40), steps))


def test_steps_given_newest_first_stay_with_their_values():
    steps = np.linspace(0.5, 1.5, 99)
    assert_same(fit(MONTHLY[::-1], steps[::-1]), fit(VALUES, steps))


@pytest.mark.parametrize(
    ("dt", "years"),
    [
        (datetime.timedelta(days=7), 7 / 365.25),
        (pd.Timedelta(hours=6), 0.25 / 365.25),
        (np.timedelta64(3, "M"), 0.25),
        (MONTHLY.index.diff()[1:], MONTHLY.index.days_in_month[:-1] / 365.25),
    ],
    ids=["python", "pandas", "months", "each"],
)
def test_timedeltas_are_in_years(dt, years):
    assert_same(fit(VALUES, dt), fit(VALUES, years))


def test_a_list_shares_its_parameters_and_has_no_step_between_series():
    assert_same(fit([MONTHLY[:51], MONTHLY[50:][::-1]]), fit(MONTHLY))
    once, twice = fit(VALUES, 1), fit([VALUES, VALUES], 1)
    assert twice.parameters == pytest.approx(once.parameters)
    np.testing.assert_allclose(twice.stderr, np.divide(once.stderr, 2**0.5), 1e-6)
    assert twice.residuals.size == 198
    mixed = fit([VALUES[:51], VALUES[50:]], [1, np.full(49, 2)])
    assert_same(mixed, fit(VALUES, np.repeat([1, 2], [50, 49])))


def test_years_that_run_backwards_are_pointed_out_but_row_numbers_are_not():
    years = pd.Series(VALUES, np.arange(1900, 2000))[::-1]
    with pytest.warns(
        CalibrationWarning, match="from 1999 to 1900.*sort_index"
    ) as seen:
        fit(years[::-1].set_axis(years.index), 1)
    assert seen[0].filename == __file__
    assert_same(fit(years.sort_index(), 1), fit(VALUES, 1))
    assert_same(fit(pd.Series(VALUES[::-1])[::-1], 1), fit(VALUES, 1))


@pytest.mark.parametrize(
    ("values", "dt", "error", "message"),
    [
        (VALUES, None, ValueError, "no dates, so give dt"),
        ("rates.csv", None, TypeError, r"read_series\('rates.csv'\)"),
        (pd.concat([MONTHLY, MONTHLY[3:4]]), None, ValueError, "2001-04-01 has more"),
        (MONTHLY.mask(MONTHLY > 29), 1, ValueError, "NaN.*at 2001-01-01"),
        (MONTHLY.sample(frac=1, random_state=0), np.ones(99), ValueError, "of order"),
        (MONTHLY.rename(lambda x: f"{x:%d/%m/%Y}")[::-1], 1, ValueError, "backwards"),
        ([VALUES, VALUES], [1, 1, 1], ValueError, "each of the 2 series"),
        ([VALUES, VALUES[:1]], 1, ValueError, "In series 1, a step needs 2"),
        ([VALUES, [1, np.inf]], 1, ValueError, "index 1 of series 1"),
        (VALUES, pd.Timedelta(days=-1), ValueError, "dt must be finite and above 0"),
    ],
)
def test_bad_input_names_the_cause(values, dt, error, message):
    with pytest.raises(error, match=message):
        fit(values, dt)
