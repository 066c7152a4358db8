import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpoly.io.saved_model import SavedModel
from jaxpoly.io.write import atomic

VERSION_1 = {
    "format": "jaxpoly-model",
    "version": 1,
    "model": "igbm",
    "parameters": {"a": 0.5, "b": 5.0, "sigma": 0.2},
    "y0": 3.0,
    "shift": 1.0,
    "units": "percent",
    "time_unit": "years",
}


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "paths.csv"
    path.write_text("old")

    def interrupted():
        with atomic(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [
        ("paths.csv", "old")
    ]


def test_version_1_opens(tmp_path):
    (path := tmp_path / "model.json").write_text(json.dumps(VERSION_1))
    assert SavedModel.load(path).in_decimals() == SavedModel(
        0.5, 0.05, 0.2, 0.03, 0.01, "decimal"
    )


numbers = st.floats(-1e12, 1e12)


@given(
    model=st.builds(
        SavedModel, *[numbers] * 5, st.sampled_from(["percent", "decimal", None])
    )
)
def test_round_trip(tmp_path_factory, model):
    model.save(path := tmp_path_factory.getbasetemp() / "model.json")
    assert SavedModel.load(path) == model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a model saved by"),
        ({"version": 2}, "upgrade jaxpoly"),
        ({"units": "bp"}, "units must be one of"),
        ({"parameters": [1, 2, 3]}, "a must be a finite number"),
        ({"y0": float("nan")}, "y0 must be a finite number"),
    ],
)
def test_damaged_files(tmp_path, change, message):
    (path := tmp_path / "model.json").write_text(json.dumps(VERSION_1 | change))
    with pytest.raises(ValueError, match=message):
        SavedModel.load(path)
