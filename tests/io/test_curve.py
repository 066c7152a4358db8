import datetime

import numpy as np
import pytest

from jaxpoly.io.cells import to_years
from jaxpoly.io.curve import read_curve

pytestmark = pytest.mark.filterwarnings("ignore:rates.csv")

TREASURY = """Date,"1 Mo","1.5 Month","1 Yr","10 Yr"
03/17/2025,,,,
03/14/2025,4.37,4.36,4.09,4.31
02/14/2025,4.38,,4.23,4.47
"""


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
def test_the_latest_row_with_yields(text_file, delimiter):
    curve = read_curve(text_file(TREASURY.replace(",", delimiter)))
    assert curve.maturities.tolist() == [1 / 12, 0.125, 1, 10]
    assert curve.yields.tolist() == [4.37, 4.36, 4.09, 4.31]
    assert (str(curve.date), curve.percent) == ("2025-03-14", True)


@pytest.mark.parametrize(
    "date", ["2025-02-14", datetime.date(2025, 2, 14), np.datetime64("2025-02-14")]
)
def test_a_chosen_row_skips_blank_cells(text_file, date):
    curve = read_curve(text_file(TREASURY), date)
    assert curve.maturities.tolist() == [1 / 12, 1, 10]
    assert curve.yields.tolist() == [4.38, 4.23, 4.47]
    assert curve.notes == ("no yield for '1.5 Month'",)


def test_other_labels_do_not_imply_percent(text_file):
    curve = read_curve(text_file("Date,3M,10Y\n2025-03-14,0.043,0.042\n"))
    assert (curve.yields.tolist(), curve.percent) == ([0.043, 0.042], False)


def test_conflicting_rows(text_file):
    path = text_file(TREASURY + "03/14/2025,5,5,5,5\n")
    with pytest.raises(ValueError, match=r"lines 3 and 5 .*--duplicates"):
        read_curve(path)
    assert read_curve(path, duplicates="last").yields.tolist() == [5] * 4


@pytest.mark.parametrize(
    ("text", "percent"),
    [
        ("0.25,5.2\n2,4.5\n10,4.25", False),
        ("Tenor,Yield (%)\n10Y,4.25\n3M,5.2\n5Y,\n2y,4.5", True),
        ("Tenor\tYield\n3 Mo\t5.2%\n2 Yr\t4.5%\n10 Yr\t4.25%", True),
        ("Yield to maturity;Maturity\n5,2;0,25\n4,5;2\n4,25;10", False),
        ("Maturity (months),Rate\n3,5.2\n24,4.5\n120,4.25", False),
        ("A curve\n\n3M 5.2\n2 4.5\n10 4.25", False),
    ],
)
def test_two_columns(text_file, text, percent):
    curve = read_curve(text_file(text))
    assert curve.maturities.tolist() == [0.25, 2, 10]
    assert curve.yields.tolist() == [5.2, 4.5, 4.25]
    assert (curve.date, curve.percent) == (None, percent)


@pytest.mark.parametrize(
    ("text", "date", "message"),
    [
        (TREASURY, "2025-03-15", r"no yields on 2025-03-15.*--date 2025-03-14"),
        (TREASURY, "Friday", "YYYY-MM-DD"),
        (TREASURY.replace("4.09", "4.O9"), None, "line 3: '4.O9' in column '1 Yr'"),
        ("Date,Rate\n2025-03-14,4.3\n", None, "a curve needs"),
        ("Date,3,12,120\n2025-03-14,4.3,4.4,4.5\n", None, "a curve needs"),
        (
            "基準日,1年,2年\nR6.1.9,0.1,0.2\nR6.1.5,0.1,0.3",
            None,
            "cannot read 'R6.1.9'",
        ),
        ("1,2.5,3\n2,3.5,4\n", None, "a curve needs"),
        ("1Y,4.5\n2Y,4.4\n", "2025-03-14", "no dates"),
        ("1Y,4.5\n12M,4.4\n", None, "1-year maturity has two yields"),
        ("0,4.5\n1,4.4\n", None, "line 1: '0' is not a maturity"),
        ("Tenor,Yield\n1M,x\n1Y,4.5\n2Y,4.4\n", None, "line 2: 'x'"),
    ],
)
def test_refusals(text_file, text, date, message):
    with pytest.raises(ValueError, match=message):
        read_curve(text_file(text), date)


MATURITIES = {
    1 / 365: ["O/N", "ON", "Overnight rate"],
    0.25: ["DGS3MO", "RIFLGFCM03_N.B", "3ヶ月", "3 Monate"],
    1: ["1年", "12M", "52 weeks"],
    2: ["BD.CDN.2YR.DQ.YLD"],
    5: ["SVENY05"],
    10: ["DGS10", "10Y Bond", "10-year (U2_10Y.YLD)"],
    None: ["T10Y2Y", "1-3Y", "1YTO3Y", "Over 10 years", "10Y spread", "DTB3", "2024年"],
}


@pytest.mark.parametrize(("years", "labels"), MATURITIES.items())
def test_labels(years, labels):
    assert [to_years(label) for label in labels] == [years] * len(labels)


@pytest.mark.parametrize(
    ("header", "percent"),
    [
        ("Rates,,,(Unit : %)\nDate,1Y,5Y,10Y", True),
        ("Date,1,5,10", False),
        ("Day,1,5,10", False),
        (",Spot curve\nmonths:,12,60,120", False),
        ("A,1 year\nB,5 years\nC,10 years\nDate,A,B,C", False),
    ],
)
def test_headers(text_file, header, percent):
    curve = read_curve(text_file(f"{header}\n2024-01-02,0.1,0.5,0.9\n"))
    assert curve.maturities.tolist() == [1, 5, 10]
    assert (curve.yields.tolist(), curve.percent) == ([0.1, 0.5, 0.9], percent)
    assert curve.notes == ()


@pytest.mark.parametrize(
    "text",
    [
        "Date,1Y,Long,10Y\n2024-01-02,4.1,4.9,4.5",
        "Tenor,Yield\n1Y,4.1\n10Y,4.5\nLong,4.9",
        "Tenor,Yield\nLong,4.9\n1Y,4.1\n10Y,4.5",
    ],
)
def test_what_has_no_maturity_is_named(text_file, text):
    curve = read_curve(text_file(text))
    assert (curve.labels.tolist(), curve.yields.tolist()) == (["1Y", "10Y"], [4.1, 4.5])
    assert "'Long" in curve.notes[0]


def test_curves_are_not_mixed(text_file):
    path = text_file("Date,Area,1Y,2Y\n2024-01-02,US,4,5\n2024-01-02,UK,3,2")
    with pytest.raises(ValueError, match="--where Area=US"):
        read_curve(path, duplicates="last")
    assert read_curve(path, where={"Area": "US"}).yields.tolist() == [4, 5]
    with pytest.raises(ValueError, match="different dates"):
        read_curve(text_file("Date,1Y,Date,2Y\n2024-01-02,4,2024-01-03,5"))


def test_dates_across(text_file):
    curve = read_curve(text_file("Tenor,2024-01-03,2024-01-02\n1Y,4,3\n2Y,5,2"))
    assert (str(curve.date), curve.yields.tolist()) == ("2024-01-03", [4, 5])


@pytest.mark.parametrize(
    ("header", "tenors"),
    [("Tenor", "3m 5y 10y"), ("X", "3月 5年 10年"), ("Maturity (months)", "3 60 120")],
)
def test_long_form(text_file, header, tenors):
    rows = [
        f"{day},{tenor},{level + i}"
        for i, tenor in enumerate(tenors.split())
        for day, level in (("2020-01-03", 1.5), ("2020-01-02", 2.25))
    ]
    path = text_file("\n".join([f"Date,{header},Yield", *rows]))
    curve = read_curve(path)
    assert (str(curve.date), curve.yields.tolist()) == ("2020-01-03", [1.5, 2.5, 3.5])
    assert (curve.maturities.tolist(), curve.notes) == ([0.25, 5, 10], ())
    assert read_curve(path, "2020-01-02").yields.tolist() == [2.25, 3.25, 4.25]


def test_long_form_with_several_curves(text_file):
    rows = "US,1y,2.1,2.2", "US,5y,2.6,2.7", "UK,1y,1.1,1.2", "UK,5y,1.6,1.7"
    path = text_file("\n20200102,".join(["Date,Area,Tenor,Bid,Ask", *rows]))
    with pytest.raises(ValueError, match="from 'Bid', 'Ask' with --columns"):
        read_curve(path)
    with pytest.raises(ValueError, match="--where Area=US"):
        read_curve(path, columns=["ask"])
    curve = read_curve(path, columns=["ask"], where={"Area": "UK"})
    assert curve.yields.tolist() == [1.2, 1.7]


FED = "Date,SVENPY01,SVENPY02,SVENY01,SVENY02\n2024-01-02,4.1,4.2,4.0,4.1"


@pytest.mark.parametrize(
    ("options", "kind", "yields"),
    [
        ({}, "par", [4.1, 4.2]),
        ({"kind": "zero"}, "zero", [4.0, 4.1]),
        ({"columns": ["sveny*"]}, "zero", [4.0, 4.1]),
        ({"columns": ["SVENPY01", "SVENPY02"]}, "par", [4.1, 4.2]),
    ],
)
def test_a_choice_of_columns(text_file, options, kind, yields):
    curve = read_curve(text_file(FED), **options)
    assert (curve.kind, curve.yields.tolist()) == (kind, yields)
    assert len(curve.notes) == ("columns" not in options)
    with pytest.raises(ValueError, match=r"like 'Z\*': see 'SVENPY01'"):
        read_curve(text_file(FED), columns=["Z*"])


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("Date,SVENY01,SVENY02\n2024-01-02,4,5", "zero"),
        ("Date,DGS1,DGS2\n2024-01-02,4,5", "par"),
        ("Nominal spot curve\nDate,1Y,2Y\n2024-01-02,4,5", "zero"),
        (
            "A,1 year zero-coupon\nB,2 year zero-coupon\nDate,A,B\n2024-01-02,4,5",
            "zero",
        ),
        ("Tenor,zero_rate\n1Y,4\n2Y,5", "zero"),
        ("Tenor,Forward rate\n1Y,4\n2Y,5", "forward"),
        ("Par and zero curves\nDate,1Y,2Y\n2024-01-02,4,5", None),
        ("Spot-starting swaps, Paris\nDate,1Y,2Y\n2024-01-02,4,5", None),
    ],
)
def test_the_kind_of_yields(text_file, text, kind):
    assert read_curve(text_file(text)).kind == kind
