"""Every row and column is used, is noted, or stops the reading. / breaks a line."""

import numpy as np
import pytest

from jaxpoly import read_series

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(text_file):
    def series(text, column=None, **options):
        return read_series(text_file(text.replace(" / ", "\n")), column, **options)

    return series


def points(series):
    return dict(zip(series.dates.astype(str), series.values.tolist(), strict=True))


TWO = "date,A2,A10 / 2024-01-02,4.1,3.1 / 2024-01-03,4.2,3.2"


@pytest.mark.parametrize(
    "legend",
    [
        "A2,2 year / A10,10 year",
        "A2,2 year, / A10,10 year,",
        "id,label,about / A2,2 year,short / A10,10 year,long",
        "2 year,A2 / 10 year,A10",
        "A10,10 year,in percent",
    ],
)
def test_a_legend_labels_the_column_that_it_names(read, legend):
    series = read(f"{legend} / {TWO}", "10 year")
    assert (series.column, series.values.tolist()) == ("A10", [3.1, 3.2])
    assert not read(f"{legend} / {TWO}", "A2").percent


def test_metadata_labels_no_column(read):
    with pytest.raises(ValueError, match="no column '10 year'"):
        read(f"First,2 year / Second,10 year / {TWO}", "10 year")
    with pytest.raises(ValueError, match="no column '10 year'"):
        read("A2,2 year / A10,10 year / date,A2 / 2024-01-02,4.1", "10 year")


LONG = "2024-01,A,1.1 / 2024-02,A,1.2 / 2024-03,B,7.2 / 2024-04,B,7.3"
STACKED = "2024-03,A,1.1 / 2024-04,A,1.2 / 2024-03,B,7.2 / 2024-04,B,7.3"


@pytest.mark.parametrize("duplicates", [None, "last"])
@pytest.mark.parametrize("name", ["Series", "Reihe"])
@pytest.mark.parametrize("rows", [LONG, STACKED, STACKED.replace("2024-", "2024")])
def test_series_in_long_form_are_not_spliced(read, rows, name, duplicates):
    text = f"Date,{name},Value / {rows}"
    with pytest.raises(ValueError, match=rf"'A', 'B'.*\(--where {name}=A\)"):
        read(text, duplicates=duplicates)
    series = read(text, where={name.lower(): "b"})
    assert points(series) == {"2024-03-01": 7.2, "2024-04-01": 7.3}


def test_series_told_apart_by_numbers_or_by_two_columns(read):
    text = "Date,X,Value / " + STACKED.replace("A", "2").replace("B", "10")
    with pytest.raises(ValueError, match="--where X=2"):
        read(text, "Value")
    assert read(text, where={"X": 10}).values.tolist() == [7.2, 7.3]
    rows = f"{STACKED} / {STACKED.replace('.', '0.').replace('2024', 'UK,2024')}"
    text = "Area,Date,X,Value / " + rows.replace("2024", "US,2024", 4)
    with pytest.raises(ValueError, match="--where Area=US"):
        read(text, where={"X": "B"})
    assert read(text, where={"X": "B", "Area": "UK"}).values.tolist() == [70.2, 70.3]


def test_labels_written_once_for_each_series(read):
    text = "X,Date,Y / A,2024-01,1 / ,2024-02,2 / B,2024-03,7 / ,2024-04,8"
    with pytest.raises(ValueError, match=r"series 'A', 'B'.*--where X=A"):
        read(text)
    assert read(text, where={"X": "A"}).values.tolist() == [1, 2]
    assert len(read("X,Y / a,1.5 / b,2.5 / ,3.5 / c,4.5").values) == 4  # rows' names


def labelled(labels, header="X,Date,Value"):
    months = np.datetime64("2010-01") + np.arange(len(labels))
    rows = [
        {"X": x, "Name": x, "Date": str(m), "Value": "1.5"}
        for x, m in zip(labels, months, strict=True)
    ]
    names = header.split(",")
    return " / ".join([header, *(",".join(map(row.get, names)) for row in rows)])


@pytest.mark.parametrize("header", ["X,Date,Value", "Date,Value,Name"])
@pytest.mark.parametrize("usual", ["", "Bills"])
@pytest.mark.parametrize("place", [0, 70, 131])
def test_a_stray_remark_is_no_series(read, header, usual, place):
    labels = [usual] * 132
    labels[place] = "new basis"
    with pytest.warns(UserWarning, match="'new basis' in .* is taken for a remark"):
        assert len(read(labelled(labels, header)).values) == 132


def test_the_series_that_is_suggested_is_the_longest(read):
    with pytest.raises(ValueError, match="--where X=B"):
        read(labelled("AABBBBBB"))


@pytest.mark.parametrize(
    "text",
    [
        "1,2 / 2024-25, / 2024-04-10,6.8 / 2024-04-03,6.9 / 2023-24, / 2024-03-27,7.0",
        "(1),(2) / 10-Apr-24,6.8 / 3-Apr-24,6.9 / March / 2011-12, / 27-Mar-24,7.0",
        "1,2 / 20240410,6.8 / Q1 2024, / 20240403,6.9 / Auctions, / 20240327,7.0",
        "1.0,2.0,x / 2024-25,,x / 2024-04-10,6.8 / 2024-04-03,6.9 / FY / 2024-03-27,7",
        "45392,6.8 / 2024, / 45385,6.9 / Date,Yield / 1,2 / 2024, / 45378,7.0",
    ],
)
def test_rows_that_number_the_columns_or_head_a_section(read, text):
    with pytest.warns(UserWarning, match="not read as data|header repeats"):
        series = read(f"Date,Yield / {text}")
    assert points(series) == {"2024-03-27": 7, "2024-04-03": 6.9, "2024-04-10": 6.8}
    assert series.notes[-1].endswith("not read as data, nor are 2 more such rows")


def test_data_that_looks_like_a_heading_is_kept(read):
    assert read("n,Value / 1,2 / 2,3.5 / 3,1.5").values.tolist() == [2, 3.5, 1.5]
    assert read("Date,A / 2011-11,1.5 / 2011-12, / 2012-01,2.5").missing == 1
    with pytest.warns(UserWarning, match="line 3: '2012-13' is not read"):
        assert read("Date,A / 2012-03,1.5 / 2012-13, / 2012-04,2.5").missing == 0


@pytest.mark.parametrize("labels", ["*", ["A", "B"]])
def test_series_are_joined_on_request(read, labels):
    series = read(f"Date,Series,Value / {LONG}", where={"Series": labels})
    assert series.values.tolist() == [1.1, 1.2, 7.2, 7.3]


@pytest.mark.parametrize(
    ("where", "message"),
    [({"Series": "C"}, "choose from 'A', 'B'"), ({"Kind": "A"}, "one of 'Date'")],
)
def test_where_lists_the_choices(read, where, message):
    with pytest.raises(ValueError, match=message):
        read(f"Date,Series,Value / {LONG}", where=where)


@pytest.mark.parametrize(
    ("name", "a", "b"),
    [
        ("OBS_STATUS", "A", "B"),
        ("X", "final", "provisional"),
        ("X", "", "a new method"),
        ("X", "Mon", "Tue"),
        ("Series", "A", "A"),
    ],
)
def test_flags_and_notes_are_no_series(read, name, a, b):
    rows = LONG.translate(str.maketrans({"A": a, "B": b}))
    assert len(read(f"Date,{name},Value / {rows}").values) == 4


@pytest.mark.parametrize(
    "text",
    [
        "Date,A,Date,B / 2024-01-02,4.1,2024-01-31,91 / 2024-01-03,4.2,2024-02-29,92",
        "A,Date,B,Date / 4.1,2024-01-02,91,2024-01-31 / 4.2,2024-01-03,92,2024-02-29",
        ",A,,,B / 20240102,4.1,,20240131,91 / 20240103,4.2,,20240229,92",
        "Date,A,Monat,B / 2024-01-02,4.1,45322,91 / 2024-01-03,4.2,45351,92",
        "X,A,X,B / ,,2024-01-31,91 / 2024-01-02,4.1,2024-02-29,92 / 2024-01-03,4.2,,",
    ],
)
def test_pairs_side_by_side_keep_their_own_dates(read, text):
    assert points(read(text, "A")) == {"2024-01-02": 4.1, "2024-01-03": 4.2}
    assert points(read(text, "B")) == {"2024-01-31": 91, "2024-02-29": 92}


def test_pairs_under_different_names_say_whose_dates(read):
    text = "X,A,Y,B / 2024-01-02,4.1,2024-01-31,91 / 2024-01-03,4.2,2024-02-29,92"
    with pytest.warns(UserWarning, match="the dates are those in 'Y'"):
        assert points(read(text, "B")) == {"2024-01-31": 91, "2024-02-29": 92}
    with pytest.raises(ValueError, match=r"cannot read 'R6\.1\.9'"):
        read("X,A,X,B / 2024-01-02,4.1,R6.1.9,91 / 2024-01-03,4.2,R6.1.5,92", "B")


def test_dates_from_beside_a_column_called_date_are_noted(read):
    text = "Date,Period,R / 25599,1970Jan,7.7 / 25627,1970Feb,7.8"
    with pytest.warns(UserWarning, match="the dates are those in 'Period'"):
        assert points(read(text)) == {"1970-01-01": 7.7, "1970-02-01": 7.8}


def test_an_expiry_is_no_pair(read):
    text = "Date,A,Expiry,B / 2024-01-02,1,2024-06-30,3 / 2024-01-03,2,2024-07-31,4"
    with pytest.warns(UserWarning, match="the dates are those in 'Date'"):
        assert points(read(text, "B")) == {"2024-01-02": 3, "2024-01-03": 4}
    text = "n,Date,A,End / 1,2024-01-02,1.5,2024-06-30 / 2,2024-01-03,2.5,2024-07-31"
    assert points(read(text)) == {"2024-01-02": 1.5, "2024-01-03": 2.5}


MONTHS = ",RF / 202401,0.41 / 202402,0.42 / 202403,0.43"


@pytest.mark.parametrize(
    ("rest", "note"),
    [
        (",RF / 2023,5.10", "second table starts at line 5"),
        ("Annual / ,RF / 202312,5.10", "second table starts at line 5"),
        (",SMB / 202404,5.10", "second table starts at line 5"),
        (",RF / 202401,5.10", "second table starts at line 5"),
        ("Year,RF,SMB / 2023,5.10,1 / 2022,1.5,2", "second table starts at line 5"),
        ("Latest,0.44", "line 5: 'Latest 0.44' is not read"),
        ("Total,1.26", "line 5: 'Total 1.26' is not read"),
    ],
)
def test_what_follows_the_table_is_noted(read, rest, note):
    with pytest.warns(UserWarning, match=f"rates.csv: .*{note}") as warned:
        series = read(f"{MONTHS} / {rest}")
    assert points(series) == {f"2024-0{m}-01": (40 + m) / 100 for m in (1, 2, 3)}
    assert note in series.notes[0]
    assert warned[0].filename == __file__


@pytest.mark.parametrize(
    "text", [f"{MONTHS} / 2023,5.1", "Date,A / 2024-01-31,1.5 / 2024-02,2.5"]
)
def test_two_frequencies_are_refused(read, text):
    with pytest.raises(ValueError, match="another length of period"):
        read(text)


ACROSS = "Country,2021,2022,2023 / Aland,4.1,4.2,4.3 / Bland,9.1,9.2,9.3"


@pytest.mark.parametrize(
    "text",
    [
        ACROSS,
        f"Updated,2024-05-01 / {ACROSS} / Source: a bank",
        ",2023,2022,2021 / Bland,9.3,9.2,9.1",
        "Name,Code,2021-01,2022-01,2023-01,2024-01 / Bland,B,9.1,9.2,9.3,..",
        "Name,2021 [YR2021],2022 [YR2022],2023 [YR2023] / Bland,9.1,9.2,9.3",
    ],
)
def test_years_across(read, text):
    series = read(text, "bland")
    assert series.column == "Bland"
    assert points(series) == {"2021-01-01": 9.1, "2022-01-01": 9.2, "2023-01-01": 9.3}


def test_years_across_are_never_data(read):
    for text in (ACROSS, "Country,2021 / Aland,4.1 / Bland,9.1"):
        with pytest.raises(ValueError, match="choose from 'Aland', 'Bland'"):
            read(text, "2021")
    with pytest.raises(ValueError, match="line 3: 'x'"):
        read(ACROSS.replace("9.2", "x"), "Bland")
    with pytest.raises(ValueError, match=r"no column 'C'.*second table .* line 4"):
        read(f"{ACROSS} / Region,2011,2012,2013 / C,1,2,3", "C")


def test_years_may_name_columns_of_dated_rows(read):
    series = read("Date,2025,2026 / 2024-01-02,4.1,3.1 / 2024-01-03,4.2,3.2", "2026")
    assert points(series) == {"2024-01-02": 3.1, "2024-01-03": 3.2}


def test_dates_in_an_unknown_form(read):
    with pytest.raises(ValueError, match=r"cannot read 'R6.1.9' .* YYYY-MM-DD"):
        read("基準日,Rate / R6.1.9,0.63 / R6.1.5,0.62")
    for text in ("X,Rate / März,0.63 / Feber,0.62", "X,Rate / 1130109,1 / 1130105,2"):
        with pytest.warns(UserWarning, match="'X' is not read as dates"):
            assert read(text, "Rate").dates is None


@pytest.mark.parametrize("mark", ["-", "---", "– –", "—", "....", "…", "・・・", "－"])
def test_dashes_and_dots_are_missing(read, mark):
    assert read(f"Date,A / 2024-01,1.5 / 2024-02,{mark} / 2024-03,2.5").missing == 1


def daily(values):
    days = np.datetime64("2020-01-01") + np.arange(len(values))
    return " / ".join(["Date,Rate", *map("{},{}".format, days, values)])


@pytest.mark.parametrize("code", [-99.99, -999, 9999, 0])
def test_codes_for_no_value(read, code):
    values = 4 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.016, 750)))
    values[[0, 300, 301]] = code
    with pytest.warns(UserWarning, match=rf"\(3 found\).*\(--missing {code}\)"):
        assert len(read(daily(values)).values) == 750
    assert len(read(daily(values), missing=[]).values) == 750
    series = read(daily(values), missing=[code])
    assert (series.values.tolist(), series.missing) == ([*values[values != code]], 3)


@pytest.mark.parametrize("level", [0, 99.99])
def test_values_among_their_like_are_no_codes(read, level):
    values = (level + 0.03 * np.sin(np.arange(200) / 5)).round(2)
    assert (values == level).sum() > 3
    assert read(daily(values)).notes == ()


def test_a_word_for_no_value(read):
    text = daily([1.5, "closed", 2.5])
    with pytest.raises(ValueError, match=r"'closed' .*--missing"):
        read(text)
    assert read(text, missing="closed").values.tolist() == [1.5, 2.5]
