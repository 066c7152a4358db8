"""Random tables in every layout read back as the series that was written."""

import csv
import io
import random
import warnings

import numpy as np
import pytest

from jaxpoly import read_series

NAMES = ["Zins ü", "A10", "r", "Euro area", "10Y"]
DAYS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%y", "%b %d, %Y", "%Y%m%d"]
PERIODS = {"D": DAYS, "M": ["%Y-%m", "%Y%m", "%b %Y", "%YM%m", *DAYS], "Y": ["%Y"]}


def timeline(rng):
    """Days in either order, and how they are written."""
    unit = rng.choice("DDMY")
    periods = (rng.randrange(15) + np.arange(rng.randint(3, 20))).astype(f"m8[{unit}]")
    days = (np.datetime64("1990", unit) + periods).astype("M8[D]").tolist()
    form = rng.choice(PERIODS[unit])
    return {day: day.strftime(form) for day in days[:: rng.choice([1, -1])]}


def wide(corner, times, series):
    dates = times[0].items()
    rows = ([text, *(each[day] for each in series.values())] for day, text in dates)
    return [[corner, *series], *rows]


def legend(corner, times, series):
    return [[name, f"About {name}"] for name in series] + wide(corner, times, series)


def second_table(corner, times, series):
    rows = wide(corner, times, series)
    return [*rows, rows[0], [rows[1][0], *["77"] * len(series)]]


def across(corner, times, series):
    return [list(row) for row in zip(*wide(corner, times, series), strict=True)]


def long(corner, times, series):
    rows = [[corner, "Reihe", "Value"]]
    for dates, (name, each) in zip(times, series.items(), strict=True):
        rows += [[text, name, each[day]] for day, text in dates.items()]
    return rows


def pairs(corner, times, series):
    rows = [[] for _ in range(max(map(len, times)) + 1)]
    for dates, (name, each) in zip(times, series.items(), strict=True):
        pair = [[corner, name], *([text, each[day]] for day, text in dates.items())]
        for place, row in enumerate(rows):
            row += pair[place] if place < len(pair) else ["", ""]
    return rows


def write(rng, layout):
    """A file, a way to ask for one of its series, and that series."""
    names = rng.sample(NAMES, rng.randint(2, 3))
    times = [timeline(rng) for _ in names]
    times = times if layout is pairs else times[:1] * len(names)
    separator, mark = rng.choice([",.", ",,", ";,", ";.", "\t.", "\t,", "|."])
    gap, truth, series = rng.choice(["", "NA", "..", "-"]), {}, {}
    for name, dates in zip(names, times, strict=True):
        truth = {day: rng.randint(-99, 1500) / 100 for day in dates}
        del truth[rng.choice(list(dates))]
        series[name] = dict.fromkeys(dates, gap)
        series[name] |= {day: str(x).replace(".", mark) for day, x in truth.items()}
    rows = layout(rng.choice(["Date", "", "Stichtag"]), times, series)
    rows = [["Rates of interest"], []] * rng.randint(0, 1) + rows
    rows += [["Source: a bank"]] * rng.randint(0, 1)
    if rng.random() < 0.5:  # as a spreadsheet saves it
        rows = [row + [""] * (max(map(len, rows)) - len(row)) for row in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    data = text.getvalue().encode(rng.choice(["utf-8-sig", "utf-16", "cp1252"]))
    ask = {"column": f"About {name}" if layout is legend else name}
    ask = {"column": "Value", "where": {"Reihe": name}} if layout is long else ask
    return data, ask, sorted(truth.items())


@pytest.mark.parametrize("count", [40, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize("layout", [wide, legend, second_table, across, long, pairs])
def test_the_same_series_or_a_question(text_file, layout, count):
    questions = []
    for seed in range(count):
        data, ask, truth = write(random.Random(seed), layout)
        try:
            with warnings.catch_warnings(action="ignore"):
                series = read_series(text_file(data), **ask)
        except ValueError as error:
            questions.append(f"{seed}: {error}")
            continue
        assert series.dates is not None, seed
        assert list(zip(series.dates.tolist(), series.values, strict=True)) == truth, (
            seed
        )
        assert bool(series.notes) == (layout is second_table), seed
    assert [each for each in questions if "--date-order" not in each] == []
    assert len(questions) < count / 4
