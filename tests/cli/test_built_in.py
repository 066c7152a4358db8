"""A new built-in model is one class and one row of the table."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import jaxpoly as jp
from jaxpoly._built_in import BUILT_IN, BuiltIn


class Toy(jp.AbstractModel):
    """Vasicek's equation in other parameters, so that its answers are known."""

    memory: float
    level: float
    spread: float

    def drift(self, t, y, args=None):
        return (self.level - y) / self.memory

    def diffusion(self, t, y, args=None):
        return self.spread + 0 * y


ROW = BuiltIn(
    f"{__name__}:Toy",
    "dy = (level - y) / memory dt + spread dW",
    {"memory": 2.0, "level": 0.05, "spread": 0.01},
    lambda _: {"level": 1, "spread": 1},
)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(BUILT_IN, "toy", ROW)


@pytest.fixture
def rates(cli):
    values = 4 + signal.lfilter(
        [0.3], [1, -0.9], np.random.default_rng(0).normal(size=240)
    )
    months = np.datetime64("2000-01") + np.arange(values.size)
    Path("rates.csv").write_text("".join(map("{},{}%\n".format, months, values)))
    return values


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_row_agrees_with_its_class(name):
    """In other units, the fields of y / 100 are a hundredth of those of y."""
    row = BUILT_IN[name]
    assert [*inspect.signature(row.cls).parameters] == [*row.defaults]
    model, y = row.cls(**row.defaults), np.asarray(row.y0)
    model.check(y)
    scaled = row.cls(**row.rescaled(row.defaults, 100))
    for field in ("drift", "diffusion") if row.is_scalar else ():
        found = 100 * getattr(scaled, field)(0, y / 100)
        assert found == pytest.approx(getattr(model, field)(0, y))


def test_it_is_saved_and_loaded(cli):
    jp.save_model("toy.json", Toy(2.0, 5.0, 1.0), 3, units="percent")
    assert json.loads(Path("toy.json").read_text())["model"] == "toy"
    loaded = jp.load_model("toy.json", decimals=True)
    assert (loaded.model, loaded.y0) == (Toy(2.0, 0.05, 0.01), 0.03)


def test_it_is_fitted_and_simulated_from_the_command_line(cli, rates):
    report = cli.json("fit rates.csv --family toy --out toy.json")
    # Its maximum likelihood is the regression of each value on the one before.
    slope, intercept = np.polyfit(rates[:-1], rates[1:], 1)
    memory, level = -1 / (12 * np.log(slope)), intercept / (1 - slope)
    variance = np.var(rates[1:] - slope * rates[:-1])
    spread = np.sqrt(2 * variance / (memory * (1 - slope**2)))
    expected = {"memory": memory, "level": level, "spread": spread}
    assert report["parameters"] == pytest.approx(expected, rel=1e-3)

    sizes = "--t1 1 --paths 4096 --steps 8"
    for options, mean in [
        ("--model toy.json", level + (rates[-1] - level) * np.exp(-1 / memory)),
        ("--family toy --set level=0.1", 0.1 - 0.04 * np.exp(-1 / 2)),
    ]:
        report = cli.json(f"simulate {options} {sizes}")
        assert abs(report["mean"] - mean) < 3 * report["stderr"]
        assert report["exact_mean"] is None
    assert "add --family toy" in cli.error("simulate --set memory=1")
    assert "must be a number" in cli.error("simulate --family toy --set memory=long")


@pytest.mark.slow
def test_it_is_ranked_with_the_others(cli, rates):
    line = "fit rates.csv --family all"
    aics = {each["family"]: each["aic"] for each in cli.json(line)["ranking"]}
    assert aics["toy"] == pytest.approx(aics["vasicek"], abs=1e-2)
    assert f"Toy is {ROW.equation}: memory = " in cli.text(f"{line} --plot all.png")
