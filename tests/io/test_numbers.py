import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpoly import read_series
from jaxpoly.io.cells import clean, to_number


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        (".5", 0.5),
        ("+5.", 5),
        ("1.5E-3", 0.0015),
        ("−0.25", -0.25),
        ("0.25-", -0.25),
        ("(0.25)", -0.25),
        ("４．２５", 4.25),
        ("$1,234.5", 1234.5),
        ("1\u00a0234.5", 1234.5),
        ("1'234'567", 1234567),
        *((cell, None) for cell in ["", "-", "1,23", "0,123", "-1-", "(1"]),
    ],
)
def test_spellings(cell, value):
    assert to_number(clean(cell), ".") == value


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["", ","]))
def test_floats_survive_exactly(value, grouping):
    written = format(value, grouping)
    assert to_number(written, ".") == value
    assert to_number(written.translate(str.maketrans(".,", ",.")), ",") == value


@given(st.text("0123456789.,-+eE%() '", max_size=8), st.sampled_from(".,"))
def test_any_text_is_a_number_or_none(text, mark):
    value = to_number(text, mark)
    assert value is None or not math.isnan(value)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Date,A\n2024-01-12,1.234\n2024-01-15,1.250", 1.234),
        ("Date;A\n2024-01-12;1.234\n2024-01-15;999,5", 1234),
        ("Date;A\n2024-01-12;1,234\n2024-01-15;0,999", 1.234),
        ("Date;A;B\n2024-01-12;1,234;0,5\n2024-01-15;1,250;0,5", 1.234),
        ('Date,A\n2024-01-12,"1,234"\n2024-01-15,999.5', 1234),
    ],
)
def test_the_file_settles_the_decimal_mark(text_file, text, first):
    assert read_series(text_file(text), "A").values[0] == first


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("Date;A\n2024-01-12;1.234\n2024-01-15;1.250", 1.234, 1234),
        ("Date\tA\n12.01.2024\t1.234\n15.01.2024\t1.250", 1.234, 1234),
        ('Date,A\n2024-01-12,"1,234"\n2024-01-15,"1,250"', 1234, 1.234),
        ("Date;A;B\n2024-01-12;1,234;0.5\n2024-01-15;1,250;0.5", 1234, 1.234),
    ],
)
def test_decimals_or_thousands(text_file, text, with_point, with_comma):
    path = text_file(text)
    with pytest.raises(ValueError, match=r'line 2: .*decimal="," \(--decimal ,\)'):
        read_series(path, "A")
    assert read_series(path, "A", decimal=".").values[0] == with_point
    assert read_series(path, "A", decimal=",").values[0] == with_comma


def test_one_column_or_two(text_file):
    path = text_file("1,25\n2,5\n")
    with pytest.raises(ValueError, match=r"line 1: .*one number or two.*--decimal"):
        read_series(path)
    assert read_series(path, decimal=",").values.tolist() == [1.25, 2.5]
    assert read_series(path, decimal=".").values.tolist() == [25, 5]
    assert read_series(text_file("n,x\n1,25\n2,5\n")).values.tolist() == [25, 5]
