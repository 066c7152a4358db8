import datetime

import numpy as np
import pytest

from jaxpoly.io.curve import read_curve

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
