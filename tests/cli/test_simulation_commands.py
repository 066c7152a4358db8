import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.cli.app import main

PNG = b"\x89PNG"


def test_help_does_not_load_jax():
    script = (
        "import sys; from jaxpoly.cli.app import main; main(['fit', '--help']); "
        "assert not {'jax', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    assert "--column" in subprocess.check_output(
        [sys.executable, "-c", script], text=True
    )


@pytest.mark.parametrize("command", ["", "simulate", "fit-curve"])
def test_flags_are_shown_without_a_type(cli, command):
    text = cli.text(f"{command} --help")
    assert "--help" in text
    assert "<bool>" not in text


def test_diffrax_loads_late_and_leaks_no_tracer():
    script = (
        "import sys, jax, jaxpoly as jp; jp.IGBM, jp.simulate, jp.fit; "
        "assert 'diffrax' not in sys.modules; "
        "assert not jax.make_jaxpr(lambda: jp.LogODE and None)().eqns"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_simulate_defaults_are_the_papers(cli):
    report = cli.json("simulate")
    assert report["exact_mean"] == pytest.approx(0.04 + 0.02 * np.exp(-0.5))
    assert abs(report["mean"] - report["exact_mean"]) < 3 * report["stderr"]


def test_saved_paths_are_the_librarys(cli):
    line = "simulate --paths 2500 --steps 10 --seed 3 --save-at 1,2"
    assert "exact mean" in cli.text(f"{line} --out paths.npz --plot paths.png")
    cli.text(f"{line} --out paths.csv")
    model, key = jp.IGBM(0.1, 0.04, 0.6), jax.random.key(3)
    expected = jp.simulate(
        model, 0.06, 5, key=key, paths=2500, steps=10, save_at=[1, 2, 5]
    )
    with np.load("paths.npz") as saved:
        np.testing.assert_array_equal(saved["ts"], expected.ts)
        np.testing.assert_allclose(saved["ys"], expected.ys, rtol=1e-14)
        np.testing.assert_array_equal(
            np.loadtxt("paths.csv", delimiter=",", skiprows=1), saved["ys"]
        )
    assert Path("paths.csv").read_text().startswith("t=1.0,t=2.0,t=5.0\n")
    assert Path("paths.png").read_bytes().startswith(PNG)


def test_convergence(cli):
    line = "convergence --paths 4000 --steps 8,32 --methods log_ode,linear"
    report = cli.json(f"{line} --plot orders.png")
    assert report["strong_order"] == pytest.approx(
        {"log_ode": 1.5, "linear": 1}, abs=0.15
    )
    assert report["weak_order"]["log_ode"] is None
    error, percent = re.search(r"\n8 .* (\S+) ±(\d+)%\n", cli.text(line)).groups()
    assert float(error) == pytest.approx(report["strong"]["linear"][0], rel=0.005)
    relative = report["strong_stderr"]["linear"][0] / report["strong"]["linear"][0]
    assert int(percent) == np.ceil(100 * relative)
    assert Path("orders.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate --a -1", "a must be"),
        ("simulate --sigma nan", "sigma must be"),
        ("simulate --t1 0", "t1 must be later"),
        ("simulate --paths 0", "--paths"),
        ("simulate --steps x", "--steps"),
        ("simulate --method rk4", "method must be one of"),
        ("simulate --save-at 2,1", "save_at must be in increasing order"),
        (
            "simulate --paths 2000000000 --save-at " + ",".join(["1"] * 999),
            "paths=2000000000",
        ),
        (
            "simulate --paths 2000000000 --out missing/paths.npz",
            "--out cannot be written",
        ),
        ("simulate --out paths.txt", "--out must end in"),
        ("simulate --model missing.json", "missing.json"),
        ("simulate --paths 9 --a 1e9 --b -1 --method euler", "9 of 9 paths overflowed"),
        ("simulate --nonsense", "--nonsense"),
        ("convergence --steps 1,x", "--steps must be a list"),
        ("price --maturities 1,-2", "maturities must be"),
        ("price --tenor 0", "--tenor must be"),
        ("price --tolerance 0", "tolerance must be finite and above 0"),
        ("price --tolerance 1e-4 --paths 64", "leave --paths out"),
        ("price --max-work 1e6", "needs --tolerance"),
        ("price --expiry 0", "--expiry must be"),
        ("price --y0 inf", "y0 must be"),
        ("price --units percent", "needs --b and --y0"),
    ],
    ids=lambda x: x[:40],
)
def test_bad_input_is_one_line(cli, line, message):
    assert message in cli.error(line)
    assert not list(Path().iterdir())


@pytest.mark.filterwarnings("always")
def test_simulate_passes_on_the_librarys_warnings(capsys):
    line = "simulate --family vasicek --a 41 --method euler --paths 64 --steps 100"
    assert main(line.split()) == 0
    assert "too long for the drift" in capsys.readouterr().err


def test_a_long_simulation_runs_each_part_once(cli, monkeypatch):
    def counted(part):
        firsts.append(int(part.blocks.first))
        return run(part)

    library = sys.modules[jp.simulate.__module__]
    firsts, run = [], library._paths
    monkeypatch.setattr(library, "_paths", counted)
    monkeypatch.setattr("jaxpoly.engine.blocks._LIGHT_PART", 1)
    assert cli.json("simulate --steps 2 --paths 300000")["seconds"] > 0
    assert len(firsts) == len(set(firsts)) > 1
