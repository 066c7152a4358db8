import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpoly import read_series
from jaxpoly.io.dates import read_dates
from jaxpoly.io.table import Column


@pytest.fixture
def read(text_file):
    def dates(cells, header="Date;Rate", **options):
        text = "\n".join([header, *(f"{cell};1,5" for cell in cells)])
        return read_series(text_file(text), **options).dates.astype(str).tolist()

    return dates


FORMATS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%d.%m.%y",
    "%m/%d/%y",
    "%d-%b-%y",
    "%d%b%Y",
    "%B %d, %Y",
    "%a, %d %b %Y 16:00:00 GMT",
    "%Y-%m-%d 00:00:00+09:00",
    "%Y-%m-%dT23:30:00.000-0500",
    "%m/%d/%Y 4:00 PM",
    "%Y年%m月%d日",
]


@pytest.mark.parametrize("form", FORMATS)
@given(st.dates(datetime.date(1980, 1, 1), datetime.date(2024, 1, 1)))
def test_a_month_of_days_survives(form, start):
    days = [start + datetime.timedelta(i) for i in range(32)]
    cells = [day.strftime(form) for day in days]
    assert read_dates(Column(np.array(cells, "T"), range(32)), None).tolist() == days


@pytest.mark.parametrize(
    "cells",
    [
        ["2023-10", "2024-01"],
        ["2023M10", "2024M1"],
        ["10/2023", "01/2024"],
        ["10.2023", "01.2024"],
        ["2023Oct", "2024 JAN"],
        ["Oct-23", "Jan-24"],
        ["Okt. 2023", "janvier 2024"],
        ["2023Q4", "2024-Q1"],
        ["Q4 2023", "1Q24"],
        ["202310", "202401"],
        ["20231001", "20240101"],
        ["45200", "45292,0"],
        ["1696118400", "1704067200"],
        ["1696118400000", "1704067200000"],
    ],
)
def test_periods_and_numbers(read, cells):
    assert read(cells) == ["2023-10-01", "2024-01-01"]


def test_dates_under_other_headers(read):
    assert read(["45292", "45200"], header="") == ["2023-10-01", "2024-01-01"]
    assert read(["2023", "2024"], "Year;Rate") == ["2023-01-01", "2024-01-01"]
    assert read(["2023;4"], "Year;Quarter;Rate") == ["2023-10-01"]


def test_two_digit_years_lie_in_the_past(read):
    assert read(["12/31/54", "1/3/55"]) == ["1954-12-31", "1955-01-03"]


def test_times_of_day(read):
    clocks_change = ["2024-11-03 01:30:00-04:00", "2024-11-03 01:15:00-05:00"]
    assert read(clocks_change) == ["2024-11-03T05:30:00.000", "2024-11-03T06:15:00.000"]
    both = ["2024-01-02T00:00:00.000", "2024-01-02T12:00:00.000"]
    assert read(["2024-01-02;12:00 AM", "2024-01-02;12:00 PM"], "Date;Time;X") == both
    assert read(["20240102;00:00", "20240102;12:00"], "Date;Time;X") == both
    assert read(["45293", "45293,5"]) == both


def test_day_or_month(read):
    cells = ["01/01/2024", "01/02/2024"]
    message = r"line 3: .*date_order=\"day\" \(--date-order day\)"
    with pytest.raises(ValueError, match=message):
        read(cells)
    assert read(cells, date_order="day")[1] == "2024-02-01"
    assert read(cells, date_order="month")[1] == "2024-01-02"


def test_year_first_with_two_digits(read):
    cells = ["24-01-15", "24-01-16", "24-01-17"]
    with pytest.raises(ValueError, match="--date-order year"):
        read(cells)
    assert read(cells, date_order="year")[0] == "2024-01-15"
    assert read(["99-01-15", "99-01-16"])[0] == "1999-01-15"


@pytest.mark.parametrize("form", ["{}/1/{}", "1/{}/{}"])
def test_years_of_months_settle_the_order(read, form):
    cells = [form.format(m, year) for year in (2022, 2023) for m in range(1, 13)]
    assert read(cells)[:2] == ["2022-01-01", "2022-02-01"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], "line 4: cannot read"),
        (["2024-11-01", "2024-12-01", "13/01/2024", "14/01/2024"], "swapped day and"),
        (["Dec-99", "Jan-00", "Feb-55", "Mar-24", "Apr-60"], "century"),
        (["45292", "452", "45294"], "line 3: cannot read '452'"),
        (["20240131", "20240132"], "line 3: cannot read '20240132'"),
    ],
)
def test_inconsistent_dates_are_refused(read, cells, message):
    with pytest.raises(ValueError, match=message):
        read(cells)
