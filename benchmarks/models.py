"""The built-in models against closed forms and QuantLib, and the curve fits.

Name some of the sections on the command line to run only those.
"""

import functools
import importlib.util
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp
from tests.models import references as exact

from . import common as c
from .common import KEY

HAS_QUANTLIB = importlib.util.find_spec("QuantLib") is not None


def heston(case, paths, steps, x=None, sampler="sobol", expiry=None):
    """The discounted put, call and price. `x` replaces (κ, θ, σ, ρ, v0)."""
    (*parameters, rate), (spot, v0), published, _ = exact.HESTON[case]
    expiry = expiry or published
    *parameters, v0 = (*parameters, v0) if x is None else x

    def payoff(ys):
        end = ys[-1, 0]
        values = jnp.maximum(spot - end, 0), jnp.maximum(end - spot, 0), end
        return jnp.stack(values) * np.exp(-rate * expiry)

    model = jp.Heston(*parameters, rate)
    settings = {"key": KEY, "paths": paths, "steps": steps, "sampler": sampler}
    return jp.expectation(payoff, model, [spot, v0], expiry, **settings)


def heston_errors(case, estimate):
    (*_, rate), (spot, _), expiry, call = exact.HESTON[case]
    return estimate.value - np.array(
        [call + spot * np.expm1(-rate * expiry), call, spot]
    )


def heston_prices():
    rows = []
    for case, (_, _, expiry, call) in exact.HESTON.items():
        for per_year in (8,) if case == "jelincic" else (4, 16):
            found = heston(case, 2**20, per_year * expiry)
            pairs = zip(heston_errors(case, found), found.stderr, strict=True)
            cells = [f"{error:+.4f} ± {stderr:.4f}" for error, stderr in pairs]
            rows.append((case, f"{call:.4f}", per_year, *cells))
    header = ["case", "call", "steps a year", "error by parity", "call's", "price's"]
    c.table("Heston at the money, 2²⁰ Sobol paths", header, rows)


def heston_gradient():
    first, third = (0.5, 0.04, 1, -0.9, 0.04), (1, 0.09, 1, -0.3, 0.09)
    rows = []
    for x, years in [
        ((1.5, 0.04, 0.6, -0.7, 0.06), 1),
        (first, 1),
        (third, 5),
        (first, 10),
    ]:

        def fourier(*x, years=years):
            return exact.heston_call(*x[:4], 0, 100, x[4], years, 100)

        price = functools.partial(heston, "andersen_1", 2**20, 16 * years, expiry=years)
        slopes = jax.jacfwd(price)(np.array(x)).batches[:, 1]
        errors = slopes / exact.slopes(fourier, np.array(x)) - 1
        pairs = zip(errors.mean(axis=0), errors.std(axis=0) / 31**0.5, strict=True)
        rows.append((x, years, *(f"{e:+.1%} ± {stderr:.1%}" for e, stderr in pairs)))
    header = ["at", "years", "κ", "θ", "σ", "ρ", "v0"]
    c.table("A call's gradient, 2²⁰ paths, 16 steps a year", header, rows)


def quantlib(case, paths, steps):
    """A function for the call's value and standard error, by Andersen's QE-M step."""
    import QuantLib as ql

    (kappa, theta, sigma, rho, rate), (spot, v0), expiry, _ = exact.HESTON[case]
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (rate, 0)
    )
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    process = ql.HestonProcess(*curves, quote, v0, kappa, theta, sigma, rho)

    def run():
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, spot)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365 * expiry))
        option.setPricingEngine(
            ql.MCEuropeanHestonEngine(
                process, "pseudorandom", timeSteps=steps, requiredSamples=paths, seed=1
            )
        )
        return option.NPV(), option.errorEstimate()

    return run


def heston_speed(case="andersen_1", steps=160, few=4096, many=2**18):
    calls = {
        "random": lambda: heston(case, many, steps, sampler="random"),
        "sobol": lambda: heston(case, many, steps),
    }
    if HAS_QUANTLIB:
        calls["QuantLib"] = quantlib(case, few, steps)
    times = c.race(calls, rounds=3)
    cost = {
        k: t.best / steps / (few if k == "QuantLib" else many) for k, t in times.items()
    }
    base = cost.get("QuantLib", np.nan)
    rows = [(k, 1e9 * x, base / x, times[k].first) for k, x in cost.items()]
    header = ["", "ns per path-step", "times faster than QuantLib", "first call, s"]
    c.table(f"Heston, {case}, {steps} steps", header, rows)


def heston_time(case="andersen_1", steps=40, few=16_384, target=0.01):
    """Sobol points gain little on this case, so both draw at random."""

    def run(paths):
        return heston(case, paths, steps, sampler="random")

    paths = int(2**20 * (2 * run(2**20).stderr[1] / target) ** 2)
    error = float(heston_errors(case, run(paths))[1])
    rows = [("jaxpoly", f"{paths:,}", c.seconds(lambda: run(paths)), error)]
    if HAS_QUANTLIB:
        scale = paths / few
        seconds = min(c.seconds(quantlib(case, few, steps)) for _ in range(3))
        rows.append(
            (f"QuantLib, scaled from {few:,}", f"{paths:,}", scale * seconds, "-")
        )
    header = ["", "paths", "seconds", "error"]
    c.table(f"Two standard errors within {target}, at {steps} steps", header, rows)


def short_rates():
    study = jp.convergence(
        jp.CIR(1, 1, 1), 1, 1, key=KEY, paths=20_000, steps=[25, 100], methods="matched"
    )
    error, stderr = study.strong["matched"][1], study.strong_stderr["matched"][1]
    print(f"\nCIR's strong error at 100 steps: {error:.2e} ± {stderr:.0e}", end=", ")
    print(f"order {study.strong_order['matched']:.2f}")
    rows, ends = [], np.array([1.0, 5, 10])
    cases = [(jp.CIR, exact.cir_bond, sigma) for sigma in (0.1, 0.25, 0.3, 0.5, 1.0)]
    for family, formula, sigma in [*cases, (jp.Vasicek, exact.vasicek_bond, 0.02)]:
        model = family(0.5, 0.04, sigma)
        found = jp.bond_prices(model, 0.03, ends, key=KEY, paths=2**20, steps=160)
        gaps = abs(found.value - formula(0.5, 0.04, sigma, 0.03, ends))
        rows.append(
            (family.__name__, sigma, float(gaps.max()), float(found.stderr.max()))
        )
    header = ["", "σ", "largest error", "largest standard error"]
    c.table("Bonds to 10 years, 2²⁰ Sobol paths, 16 steps a year", header, rows)


def curves():
    ends, yields = exact.TREASURY
    fits = [
        ("IGBM, first call", {}),
        ("IGBM", {}),
        ("IGBM, exact", {"exact": True}),
        ("The paper's model, exact", {"exact": True, "model": c.MODEL}),
        ("CIR, exact, first call", {"exact": True, "model": jp.CIR}),
    ]
    rows = []
    for label, options in fits:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            found = jp.fit_curve(ends, yields, kind="par", key=KEY, **options)
        seconds, residuals = time.perf_counter() - start, 1e4 * found.residuals
        rows.append((label, seconds, c.rms(residuals), abs(residuals).max()))
    header = ["", "seconds", "root mean square residual, bp", "largest"]
    c.table("The US Treasury's par yields on 2024-06-25", header, rows)


SECTIONS = [curves, heston_prices, heston_gradient, heston_speed, heston_time]
SECTIONS += [short_rates]

if __name__ == "__main__":
    c.machine()
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
