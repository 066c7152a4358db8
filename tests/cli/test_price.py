"""`jaxpoly price`, which compiles for many seconds at each new size."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly.cli import products
from jaxpoly.cli.app import main


@pytest.fixture
def report_and_text(cli, monkeypatch):
    """Both outputs of a command line, from one pricing."""

    def run(line):
        found, priced = [], products.priced

        def once(*arguments, **options):
            found[:] = found or priced(*arguments, **options)
            return found

        monkeypatch.setattr(products, "priced", once)
        return cli.json(line), cli.text(line)

    return run


@pytest.mark.slow
def test_price(cli):
    """The paper's model less a shift of 1%, which only scales its bonds."""
    jp.save_model("m.json", jp.IGBM(0.1, 4, 0.6), 6, shift=1, units="percent")
    line = "price --model m.json --strike 3 --maturities 5,5.5 --steps 22 --paths 8192"
    report = cli.json(f"{line} --plot prices.png")
    for name, exact in [("bonds", 0.77254918 * np.exp(0.05)), ("call", 0.0255997)]:
        value, stderr = (np.ravel(report[name][x])[0] for x in ("value", "stderr"))
        assert abs(value - exact) < 3 * stderr < 3e-4
    call, put = (report[name]["sensitivities"]["y0"] for name in ("call", "put"))
    assert call - put == pytest.approx(np.exp(-0.5))
    assert Path("prices.png").read_bytes().startswith(b"\x89PNG")
    loan = report["caplet"]["value"] - report["floorlet"]["value"]
    near, far = report["bonds"]["value"]
    assert not np.any([report[x]["unreliable"] for x in ("call", "put", "caplet")])
    assert loan == pytest.approx(near - 1.015 * far, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("always")
def test_an_option_that_no_path_reaches_is_warned_of(capsys, monkeypatch):
    monkeypatch.setattr(products, "_PRODUCTS", [products._options])
    assert (
        main(["price", "--strike", "0.0001", "--paths", "64", "--steps", "4", "--json"])
        == 0
    )
    assert "error bars of call, put cannot" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.heavy
def test_to_a_tolerance(report_and_text):
    line = "price --maturities 5 --expiry 2 --strike 0.05 --tolerance 2e-5"
    report, text = report_and_text(line)
    assert report["bonds"]["value"] == pytest.approx([0.77254918], abs=2e-5)
    assert report["caplet"]["value"] == pytest.approx(0.0075265, abs=2e-5)
    assert report["caplet"]["converged"]
    assert report["caplet"]["bias"] + report["caplet"]["stderr"] < 2e-5
    assert f"{report['bonds']['paths']:,}" in text


@pytest.mark.slow
@pytest.mark.heavy
def test_an_exact_curve_is_repriced_and_has_hull_and_whites_vega(report_and_text):
    a, sigma, years, yields = 0.1, 0.01, np.array([2, 2.5, 10]), [0.046, 0.045, 0.044]
    options = {"kind": "zero", "exact": True, "key": jax.random.key(0), "paths": 256}
    fit = jp.fit_curve(years, yields, model=jp.Vasicek(a, 0.04, sigma), **options)
    jp.save_model("curve.json", fit.model, fit.y0, shift=fit.shift, units="decimal")
    line = "price --model curve.json --expiry 2 --strike 0.045 --steps 5 --paths 16384"
    report, text = report_and_text(f"{line} --maturities 2,2.5,10")
    np.testing.assert_allclose(report["zero_yields"]["value"], yields, atol=2e-5)

    near, far = np.exp(-years * yields)[:2]
    deviation, duration = (
        sigma * (-np.expm1(-4 * a) / (2 * a)) ** 0.5,
        -np.expm1(-a / 2) / a,
    )
    spread = deviation * duration
    d = np.log(near / (1.0225 * far)) / spread + spread / 2
    vegas = dict.fromkeys(
        ["caplet", "floorlet"], near * stats.norm.pdf(d) * spread / sigma
    )
    # The rate is normal, and its mean is the forward plus σ² B(2)² / 2.
    mean = fit.model.mean(fit.y0, 2) - fit.shift(2.0)
    d, drift = (mean - 0.045) / deviation, sigma * (np.expm1(-2 * a) / a) ** 2
    vegas["call"] = stats.norm.pdf(d) * deviation / sigma + stats.norm.cdf(d) * drift
    vegas["put"] = vegas["call"] - drift
    for name, vega in vegas.items():
        slopes, errors = (report[name][f"sensitivities{x}"] for x in ("", "_stderr"))
        assert abs(slopes["sigma"] - vega) < 4 * errors["sigma"] < 0.01 * vega
        assert abs(slopes["b"]) < 1e-9
    assert report["held"] == "curve"
    assert not np.any(report["bonds"]["sensitivities"]["sigma"])
    assert "with today's curve held" in text


@pytest.mark.parametrize(
    ("units", "rate", "strike", "message"),
    [("percent", 4, 0.04, "a rate of 0.04%"), ("decimal", 0.04, 4, "a rate of 400%")],
)
def test_a_strike_in_the_other_units_is_doubted(
    cli, capsys, units, rate, strike, message
):
    jp.save_model("m.json", jp.Vasicek(0.1, rate, rate / 4), rate, units=units)
    main(["price", "--model", "m.json", "--strike", str(strike), "--tenor", "0"])
    assert f"Warning: --strike {strike} is {message}" in capsys.readouterr().err


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("historical", [False, True])
def test_it_says_once_that_a_fit_is_historical(cli, capsys, historical):
    jp.save_model(
        "m.json", jp.IGBM(1, 4, 0.2), 4, units="percent", historical=historical
    )
    main(["price", "--model", "m.json", "--tenor", "0"])
    assert capsys.readouterr().err.count("historical, not risk-neutral") == historical
