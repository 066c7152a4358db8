"""Programs and files from every release keep working."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxpoly as jp
from tests.released import probes

FIRST, SECOND = (
    json.loads(Path(__file__).with_name(f"{commit}.json").read_text())
    for commit in ("87cf406", "5ed8b02")
)


def promised(section):
    """Every release's entries in a section, as (name, what was recorded)."""
    return pytest.mark.parametrize(
        ("name", "recorded"),
        [
            pytest.param(name, recorded, id=f"{name}-{number}")
            for number, release in enumerate((FIRST, SECOND), 1)
            for name, recorded in release.get(section, {}).items()
        ],
    )


def assert_accepts_old_calls(old, new):
    positional = [name for name, by_position, _ in old if by_position]
    assert [name for name, by_position, _ in new if by_position][
        : len(positional)
    ] == positional
    before, now = ({name: default for name, _, default in x} for x in (old, new))
    for name, default in before.items():
        # A default may become None, which stands for a choice made from the model.
        assert name in now
        assert default is None or now[name] in (default, "None"), name
    assert all(now[name] is not None for name in now.keys() - before.keys())


@promised("signatures")
def test_names_and_arguments(name, recorded):
    assert_accepts_old_calls(recorded, probes.signature(getattr(jp, name)))


def test_every_name_is_still_exported():
    assert set(SECOND["names"]) <= set(jp.__all__)


@promised("members")
def test_attributes_and_methods(name, recorded):
    cls = getattr(jp, name)
    for member, arguments in recorded.items():
        assert hasattr(cls, member) or member in probes.members(cls)
        if arguments is not None:
            assert_accepts_old_calls(arguments, probes.signature(getattr(cls, member)))


@promised("flags")
def test_flags(name, recorded):
    assert set(recorded) <= set(probes.flags()[name])


@pytest.mark.slow
@pytest.mark.parametrize("command", probes.COMMANDS)
def test_json_keys(command, cli):
    Path("series.csv").write_text(probes.SERIES)
    Path("curve.csv").write_text(probes.CURVE)
    report = cli.json(probes.COMMANDS[command])
    promised = {*FIRST["keys"][command], *SECOND["keys"][command]}
    assert promised <= set(probes.keys(report))


@pytest.mark.slow
@pytest.mark.parametrize("name", probes.PATHS)
def test_a_key_gives_the_same_paths(name):
    found = np.ravel(probes.PATHS[name]())
    np.testing.assert_allclose(found, SECOND["paths"][name], rtol=1e-11)


@pytest.mark.parametrize("name", probes.NUMBERS)
def test_a_key_gives_the_same_numbers(name):
    found = np.ravel(probes.NUMBERS[name]())
    np.testing.assert_allclose(found, FIRST["numbers"][name], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", probes.PROBLEMS)
def test_errors_have_not_grown(name):
    for method, error in probes.strong_errors(name).items():
        assert error <= 1.05 * FIRST["errors"][name][method], method


@pytest.mark.parametrize(
    ("units", "shift"), [("percent", 0.0), ("decimal", 0.0), (None, 3.0)]
)
def test_version_1_model_files_open(units, shift, cli):
    parameters = {"a": 1.25, "b": 4.5, "sigma": 0.375}
    document = {
        "format": "jaxpoly-model",
        "version": 1,
        "model": "igbm",
        "parameters": parameters,
        "y0": 2.5,
        "shift": shift,
        "units": units,
        "time_unit": "years",
    }
    Path("model.json").write_text(json.dumps(document, indent=2))
    report = cli.json("simulate --model model.json --paths 64 --steps 2 --t1 1")
    assert (report["parameters"], report["units"]) == (parameters, units)
    exact = 4.5 + (2.5 + shift - 4.5) * np.exp(-1.25) - shift
    assert report["exact_mean"] == pytest.approx(exact)


@promised("files")
def test_version_2_model_files_open_whole(name, recorded, tmp_path):
    (tmp_path / "old.json").write_text(json.dumps(recorded))
    loaded = jp.load_model(tmp_path / "old.json")
    assert type(loaded.model).__name__.lower() == recorded["model"]
    for parameter, value in recorded["parameters"].items():
        assert getattr(loaded.model, parameter) == value
    jp.save_model(tmp_path / "new.json", **vars(loaded))
    again = json.loads((tmp_path / "new.json").read_text())
    assert all(again[key] == recorded[key] for key in recorded.keys() - {"version"})
