import json
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly.cli import products
from jaxpoly.cli.app import main

MONTHS = np.arange("1990-01", "2020-01", dtype="M8[M]").astype("M8[D]")


def rates():
    """A mean-reverting series near 4, from Euler's scheme."""
    values = [4.0]
    for z in np.random.default_rng(0).standard_normal(len(MONTHS) - 1):
        values.append(values[-1] + (4 - values[-1]) / 12 + 0.06 * values[-1] * z)
    return np.array(values)


def write(values, name="rate", suffix="", file="rates.csv"):
    rows = (
        f"{date},{value!r}{suffix}\n"
        for date, value in zip(MONTHS, values.tolist(), strict=True)
    )
    Path(file).write_text(f"date,{name}\n" + "".join(rows))


def par_yields(file, maturities, steps):
    saved = jp.load_model(file, decimals=True)
    options = {"shift": saved.shift, "key": jax.random.key(0), "paths": 8192}
    curve = jp.yield_curve(saved.model, saved.y0, maturities, steps=steps, **options)
    return curve.par.value


def test_fit_reports_the_librarys_answer(cli):
    write(rates())
    report, expected = cli.json("fit rates.csv"), jp.fit(rates(), 1 / 12)
    assert report["observations"] == 360
    assert report["parameters"]["a"] == pytest.approx(float(expected.model.a))
    assert report["stderr"] == pytest.approx(expected.stderr._asdict())
    assert report["log_likelihood"] == pytest.approx(expected.log_likelihood)
    assert (report["at_boundary"], report["warnings"]) == (False, [])
    assert cli.json("fit rates.csv --from 2000 --to 2009-06")["observations"] == 114


def test_no_mean_reversion_is_said_in_words_and_strict_json(cli):
    write(rates() * np.exp(np.arange(360) / 30))
    report = cli.json("fit rates.csv")
    assert report["at_boundary"]
    assert report["stderr"]["b"] is None
    assert "no mean reversion" in cli.text("fit rates.csv")


def test_column_names_stay_text(cli):
    name = "=1+[red]$x^$"  # a spreadsheet's formula, rich's markup, matplotlib's maths
    write(rates(), name)
    assert f"Column: {name}" in cli.text("fit rates.csv --plot fit.svg")
    assert f"<!-- {name} -->" in Path("fit.svg").read_text()


def test_escape_codes_do_not_reach_the_terminal(cli):
    write(rates(), "\x1b[2Jrate")
    assert "\x1b" not in cli.text("fit rates.csv")


def test_percent_and_decimals_are_priced_alike(cli, monkeypatch):
    write(rates() - 4, suffix="%", file="percent.csv")
    write((rates() - 4) / 100, file="decimal.csv")
    assert "a shift of" in cli.error("fit percent.csv")
    cli.text("fit percent.csv --shift 4 --out percent.json")
    cli.text("fit decimal.csv --shift 0.04 --out decimal.json")
    assert "--units percent or --units decimal" in cli.error(
        "price --model decimal.json"
    )
    assert "file says percent" in cli.error(
        "price --model percent.json --units decimal"
    )

    def stop(saved, maturities, expiry, tenor, strike, *_, **__):
        asked.append([*saved.parameters.values(), saved.y0, saved.shift, strike])
        raise ValueError

    asked = []
    monkeypatch.setattr(products, "priced", stop)
    for options in ("percent.json", "decimal.json --units decimal"):
        main(f"price --model {options}".split())
    np.testing.assert_allclose(*asked, rtol=1e-6)
    last = (rates()[-1] - 4) / 100
    assert asked[0][-3:] == pytest.approx([last, 0.04, last])
    simulated = cli.json("simulate --model percent.json --t1 1e-9 --paths 9 --steps 1")
    assert simulated["mean"] == pytest.approx(rates()[-1] - 4, abs=1e-3)


@pytest.mark.heavy
@pytest.mark.slow
def test_fit_curve_takes_the_days_row_and_calls_a_zigzag_poor(cli):
    Path("curve.csv").write_text(
        "Date,6 Mo,1 Yr,2 Yr,3 Yr,5 Yr\n06/25/2024,4,4,4,4,4\n06/24/2024,3,5,3,5,3\n"
    )
    report = cli.json(
        "fit-curve curve.csv --date 2024-06-24 --paths 512 --steps 10 "
        "--out model.json --plot curve.png"
    )
    assert report["market"] == [3, 5, 3, 5, 3]
    assert report["poor_fit"]
    assert "poor fit" in report["warnings"][0]
    np.testing.assert_allclose(
        report["residuals_bp"], 100 * (np.array(report["model"]) - report["market"])
    )
    assert json.loads(Path("model.json").read_text())["units"] == "percent"
    found = par_yields("model.json", [0.5, 1, 2, 3, 5], steps=10)
    np.testing.assert_allclose(100 * found, report["model"], atol=0.05)


@pytest.mark.parametrize(
    ("header", "flags", "kind", "note"),
    [
        ("SVENY01,SVENY02,A,B", "--columns 'SVEN*'", "zero", ""),
        ("SVENPY01,SVENPY02,SVENY01,SVENY02", "", "par", "--kind chooses"),
        ("SVENY01,SVENY02,SVENPY01,SVENPY02", "--kind zero", "zero", "--kind chooses"),
        ("1Y,2Y,3Y,4Y", "", "par", "par is assumed; add --kind zero"),
        ("1Y,2Y,3Y,4Y", "--kind zero", "zero", ""),
        ("DGS1,DGS2,DGS3,DGS4", "--kind zero", "zero", "speaks of par yields"),
        ("1Y fwd,2Y fwd,3Y fwd,4Y fwd", "--kind par", "par", "speaks of forward"),
    ],
)
def test_fit_curve_fits_the_kind_of_yields_that_it_says(
    cli, capsys, monkeypatch, header, flags, kind, note
):
    def stop(maturities, quotes, **options):
        raise ValueError(f"{options['kind']} {quotes[:2]}")

    monkeypatch.setattr(jp, "fit_curve", stop)
    Path("curve.csv").write_text(f"Date,{header}\n2024-01-02,4,5,6,7")
    assert main(shlex.split(f"fit-curve curve.csv {flags}")) == 1
    out, err = capsys.readouterr()
    assert err == f"Error: {kind} [0.04 0.05]\n"
    assert f"{kind} yields on 2024-01-02" in out
    assert note in out if note else "Note" not in out


@pytest.mark.slow
def test_an_exact_curve_is_saved_and_priced_again(cli):
    Path("curve.csv").write_text("Date,6 Mo,1 Yr,2 Yr,5 Yr\n06/25/2024,-0.5,1,0.2,2\n")
    line = "fit-curve curve.csv --exact --paths 1024 --steps 4 --out model.json"
    first = cli.json(f"{line} --family cir")
    assert first["family"] == "cir"
    assert "sigma is only assumed" in first["warnings"][0]
    jp.save_model("own.json", jp.CIR(0.3, 3, 0.5), 3, units="percent")
    assert "holds cir" in cli.error(f"{line} --model own.json --family vasicek")
    kept = cli.json(f"{line} --model own.json")
    assert kept["parameters"] == pytest.approx({"a": 0.3, "b": 3, "sigma": 0.5})
    assert not kept["warnings"]
    assert max(first["rms_bp"], kept["rms_bp"]) < 0.2
    found = par_yields("model.json", [0.5, 1, 2, 5], steps=60)
    np.testing.assert_allclose(found, [-0.005, 0.01, 0.002, 0.02], atol=2e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit missing.csv", "missing.csv"),
        ("fit rates.csv --column yield", "rate"),
        ("fit rates.csv --from 2031", "runs from 1990-01-01"),
        ("fit rates.csv --to yesterday", "--to must be like"),
        ("fit rates.csv --dt 1/0", "--dt must be"),
        ("fit rates.csv --out missing/model.json", "--out cannot be written"),
        ("fit undated.csv", "--dt 1/12"),
        ("fit-curve table.csv", "--units percent or"),
        ("fit-curve forward.csv", "speaks of forward rates"),
    ],
)
def test_bad_input_is_one_line(cli, line, message):
    write(rates())
    np.savetxt("undated.csv", rates())
    Path("table.csv").write_text("maturity,yield\n1,0.04\n2,0.05\n5,0.05\n")
    Path("forward.csv").write_text("maturity,forward\n1,4\n2,5\n5,5\n")
    assert message in cli.error(line)


def test_a_code_for_no_value_stops_the_fit_until_it_is_named(cli):
    values = rates()
    values[[50, 150, 250]] = -99.99
    write(values)
    message = cli.error("fit rates.csv")
    assert "--missing -99.99" in message
    assert "--shift" not in message
    assert "--shift" in cli.error("fit rates.csv --missing none")
    report = cli.json("fit rates.csv --missing -99.99")
    assert (report["observations"], report["missing"]) == (357, 3)
    assert report["parameters"]["sigma"] == pytest.approx(0.06 * 12**0.5, rel=0.12)


def test_one_series_of_several_and_notes(cli):
    rows = [
        f"{month},{name},{scale * value}"
        for month, value in zip(MONTHS, rates(), strict=True)
        for name, scale in (("A", 1), ("B", 2))
    ]
    Path("long.csv").write_text("\n".join(["Date,Series,Value", *rows, "Total,,1.5"]))
    assert "--where Series=A" in cli.error("fit long.csv --duplicates last")
    assert "must be like Series=B" in cli.error("fit long.csv --where B")
    assert "Note: line 722" in cli.text("fit long.csv --where Series=B")
    report = cli.json("fit long.csv --where Series=B")
    assert report["parameters"]["b"] == pytest.approx(8, rel=0.1)
    assert "line 722" in report["notes"][0]
