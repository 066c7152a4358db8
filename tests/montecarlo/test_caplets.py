import jax
import numpy as np
import pytest
from scipy import stats

import jaxpoly as jp
from jaxpoly.rates.caplets import caplet_and_floorlet

pytestmark = [pytest.mark.slow, pytest.mark.heavy]

OPTIONS = {"key": jax.random.key(0), "sampler": "sobol"}


def test_igbm_caplet():
    """Against a Crank–Nicolson solution."""
    model, sizes = jp.IGBM(0.1, 0.04, 0.6), {"paths": 2**19, "steps": 20}
    both = caplet_and_floorlet(model, 0.06, 2, 0.5, 0.05, **OPTIONS, **sizes)
    assert both.value[0] == pytest.approx(0.0075265, abs=1e-5)


def test_shifted_ho_lee_with_its_slope():
    """dy = σ dW has lognormal bonds, so Black's formula is exact."""

    def exact(sigma):
        near, far = (np.exp(-0.03 * t + sigma**2 * t**3 / 6) for t in (2, 3))
        spread = sigma * 2**0.5
        d = np.log(near / (1.035 * far)) / spread + np.array([spread, -spread]) / 2
        caplet = stats.norm.cdf(d) @ [near, -1.035 * far]
        return np.array([caplet, caplet - near + 1.035 * far])

    def found(sigma):
        options = {"paths": 2**16, "steps": 3, "shift": 0.02} | OPTIONS
        return caplet_and_floorlet(
            jp.Vasicek(0, 0, sigma), 0.05, 2, 1, 0.035, **options
        )

    prices, slopes = jax.jvp(found, (0.01,), (1.0,))
    assert np.all(abs(prices.value - exact(0.01)) < 4 * prices.stderr)
    difference = (exact(0.01 + 1e-6) - exact(0.01 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes.value, difference, rtol=5e-3)


def test_a_strike_that_the_rate_cannot_reach():
    model, sizes = jp.CIR(0.1, 0.04, 0.3), {"paths": 1024, "steps": 8}
    caplet, floorlet = caplet_and_floorlet(
        model, 0.01, 2, 1, 0, **OPTIONS, **sizes
    ).value
    assert floorlet == 0 < caplet


def test_after_an_exact_fit_the_command_gives_hull_and_whites_vega(cli):
    a, sigma, years, yields = 0.1, 0.01, np.array([2, 2.5, 10]), [0.046, 0.045, 0.044]
    options = {"kind": "zero", "exact": True, "key": OPTIONS["key"], "paths": 256}
    fit = jp.fit_curve(years, yields, model=jp.Vasicek(a, 0.04, sigma), **options)
    jp.save_model("curve.json", fit.model, fit.y0, shift=fit.shift, units="decimal")
    line = "price --model curve.json --expiry 2 --strike 0.045 --steps 5 --paths 16384"
    report = cli.json(line)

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
    assert "with today's curve held" in cli.text(line)
