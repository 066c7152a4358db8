import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpoly as jp
from jaxpoly._built_in import BUILT_IN
from jaxpoly.io.models import SavedModel
from jaxpoly.rates.shifts import Shift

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
CURVE = Shift([1, 5], [0.5, -0.25])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def test_version_1_opens_and_is_written_again(path):
    path.write_text(json.dumps(VERSION_1))
    loaded = jp.load_model(str(path), decimals=True)
    assert jax.tree.leaves(loaded.model) == [0.5, 0.05, 0.2]
    assert (loaded.y0, loaded.shift, loaded.units) == (0.04, 0.01, "decimal")
    loaded = jp.load_model(path)
    jp.save_model(path, loaded.model, loaded.y0, shift=loaded.shift, units="percent")
    assert json.loads(path.read_text()) == VERSION_1


@pytest.mark.parametrize(
    ("model", "y0", "options", "version"),
    [
        (jp.IGBM(1, 2, 3), 4, {"historical": True}, 1),
        (jp.IGBM(1, 2, 3), 4, {"shift": CURVE}, 2),
        (jp.GBM(-1, 2), 4, {}, 2),
        (jp.Vasicek(1, -2, 3), -4, {"units": "decimal"}, 2),
        (jp.CIR(1, 2, 3), 0, {"shift": 0.1, "historical": True}, 2),
        (jp.CKLS(1, 2, 3, 1.5), 4, {"shift": CURVE}, 2),
        (jp.Heston(1, 2, 3, -0.5, 0.01), [100, 0.04], {}, 2),
    ],
)
def test_what_is_saved_is_loaded(path, model, y0, options, version):
    jp.save_model(path, model, y0, **options)
    assert json.loads(path.read_text())["version"] == version
    loaded = jp.load_model(path)
    assert repr(loaded.model) == repr(model)
    np.testing.assert_array_equal(loaded.y0, y0)
    for name, value in ({"shift": 0.0, "historical": False} | options).items():
        assert repr(getattr(loaded, name)) == repr(value)


@pytest.mark.parametrize(
    "model",
    [
        jp.IGBM(1, 2, 3),
        jp.GBM(1, 2),
        jp.Vasicek(1, 2, 3),
        jp.CIR(1, 2, 3),
        jp.CKLS(1, 2, 3, 1.5),
    ],
    ids=repr,
)
def test_decimals_are_the_same_equation(path, model):
    jp.save_model(path, model, 4, shift=CURVE, units="percent")
    loaded = jp.load_model(path, decimals=True)
    assert loaded.y0 == pytest.approx(0.04)
    assert 100 * loaded.shift(3) == pytest.approx(-0.25)
    for field in ("drift", "diffusion"):
        in_decimals = getattr(loaded.model, field)(0, 0.07)
        assert 100 * in_decimals == pytest.approx(getattr(model, field)(0, 7.0))


@st.composite
def saved_models(draw):
    numbers = st.floats(-1e12, 1e12)
    family = draw(st.sampled_from(sorted(set(BUILT_IN) - {"heston"})))
    times = tuple(sorted(draw(st.sets(st.floats(1e-3, 100), max_size=4))))
    return SavedModel(
        family,
        {name: draw(numbers) for name in BUILT_IN[family].defaults},
        draw(numbers),
        Shift(times, [draw(numbers) for _ in times]) if times else draw(numbers),
        draw(st.sampled_from(["percent", "decimal", None])),
        draw(st.booleans()),
    )


@given(model=saved_models())
def test_round_trip(tmp_path_factory, model):
    model.save(path := tmp_path_factory.getbasetemp() / "model.json")
    assert SavedModel.load(path) == model


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("jaxpoly-model", "other", "not a model saved by"),
        ('"version": 2', '"version": 3', "upgrade jaxpoly"),
        ('"version": 2', '"version": true', "line 3: version must be a finite"),
        ("percent", "bp", "line 12: units must be one of"),
        ("igbm", "hull", "line 4: model must be one of"),
        ("0.2", "0.2,", "line 8: JSON allows no trailing comma before }"),
        ('"years"', '"years",', "line 13: JSON allows no trailing comma"),
        ("0.5,", "0.5", "line 7: not valid JSON at column 5: Expecting ','"),
        ("0.2", "true", "line 8: sigma must be a finite number, got true"),
        ("5.0", '"5"', 'line 7: b must be a finite number, got "5"'),
        ("3.0", "NaN", "line 10: y0 must be a finite number"),
        ("0.2", "-0.2", "model.json: sigma must be finite and at least 0"),
        ('"a"', '"A"', "a must be a finite number, and is missing"),
        ('"a"', '"b"', "line 7: b is given twice"),
        ("0.2", '0.2, "gamma": 1', "line 8: igbm has no parameter gamma"),
        ("1.0", '{"times": [2, 1], "values": [0, 0]}', "line 11: times must be above"),
        ("1.0", '{"times": [1, 2], "values": [0]}', "values must be a list of 2"),
        ("1.0", '{"times": [1], "values": [false]}', r"got \[false\]"),
    ],
)
def test_damaged_files(path, old, new, message):
    path.write_text(json.dumps(VERSION_1 | {"version": 2}, indent=2).replace(old, new))
    with pytest.raises(ValueError, match=message):
        jp.load_model(path)


@pytest.mark.parametrize(
    ("model", "y0", "options", "message"),
    [
        (jp.IGBM(1, 2, 3).stratonovich(), 1, {}, "holds one of IGBM"),
        (jp.JumpDiffusion(jp.GBM(0, 1), 1, min), 1, {}, "and not JumpDiffusion"),
        (jp.CIR(1, 2, 3), -1, {}, "y0 must be finite and at least 0"),
        (jp.CIR(1, 2, 3), 1, {"units": "bp"}, "units must be one of"),
        (jp.CIR(1, 2, 3), 1, {"shift": np.sin}, "cannot hold any function"),
        (jp.Heston(1, 2, 3, 0), [1, 1], {"shift": 1}, "Heston is not one"),
    ],
)
def test_what_cannot_be_saved_leaves_no_file(path, model, y0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.save_model(path, model, y0, **options)
    assert not list(path.parent.iterdir())
