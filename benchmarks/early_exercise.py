"""Bermudan options: errors against independent values, and a race with QuantLib."""

import importlib.util
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import fftconvolve

import jaxpoly as jp

from . import common as c

PATHS = 2**17
# Andersen and Broadie (2004), table 2, and Ikonen and Toivanen in QuantLib's tests.
MAX_CALLS = {2: (13.892, 13.934), 5: (26.109, 26.292)}
HESTON_PUTS = {9: 1.10763, 10: 0.520038, 11: 0.213681}
# A payer swaption into a swap that ends in 10 years, with yearly coupons. The model is
# Hull and White's on a flat curve.
REVERSION, VOLATILITY, LEVEL, COUPON, YEARS = 0.1, 0.01, 0.04, 0.04, np.arange(1, 11)


def bermudan_put(spot, rate, sigma, strike, dates):
    """By backward induction on a grid in log S, with the exact transition density."""
    x, dx = np.linspace(-4, 4, 2**13 + 1, retstep=True)
    payoff, value = strike - spot * np.exp(x), np.zeros_like(x)
    for h in np.diff(dates, prepend=0)[::-1]:
        value = np.maximum(value, payoff)
        if h > 0:
            density = np.exp(-((x + (rate - sigma**2 / 2) * h) ** 2) / 2 / sigma**2 / h)
            density *= dx / np.sqrt(2 * np.pi * sigma**2 * h)
            value = np.exp(-rate * h) * fftconvolve(value, density, "same")
    return value[len(x) // 2]


def tree_delta(spot, sigma, years, between=40):
    """Cox, Ross and Rubinstein's tree, with that many steps between two dates.

    It starts two steps early, so that it has three nodes today.
    """
    steps, h = 50 * years * between, 1 / 50 / between
    up = np.exp(sigma * h**0.5)
    chance, value = (np.exp(0.06 * h) - 1 / up) / (up - 1 / up), 0
    for k in range(steps, 0, -1):
        if k % between == 0:
            value = np.maximum(value, 40 - spot * up ** np.arange(-k - 2, k + 3, 2))
        value = np.exp(-0.06 * h) * (chance * value[1:] + (1 - chance) * value[:-1])
    return (value[2] - value[0]) / (spot * (up**2 - up**-2))


def put(spot, sigma, years=1, paths=PATHS, key=c.KEY):
    def payoff(t, S):
        return jnp.exp(-0.06 * t) * jnp.maximum(40 - S, 0)

    model, dates = jp.GBM(0.06, sigma), np.arange(1, 50 * years + 1) / 50
    return jp.early_exercise(payoff, model, spot, dates, key=key, paths=paths, steps=1)


def max_call(assets, paths):
    def payoff(t, S):
        return jnp.exp(-0.05 * t) * jnp.maximum(S.max() - 100, 0)

    fields = lambda t, S, _: -0.05 * S, lambda t, S, _: 0.2 * S
    model = jp.SDE(*fields, calculus="ito", noise="diagonal")
    start, dates = np.full(assets, 100.0), np.arange(1, 10) / 3
    return jp.early_exercise(
        payoff, model, start, dates, key=c.KEY, paths=paths, steps=9
    )


def heston_put(spot):
    def payoff(t, y):
        return jnp.exp(-0.1 * t) * jnp.maximum(10 - y[0], 0)

    model, dates = jp.Heston(5, 0.16, 0.9, 0.1, rate=0.1), np.arange(1, 51) / 200
    sizes = {"paths": PATHS, "steps": 1}
    return jp.early_exercise(payoff, model, [spot, 0.0625], dates, key=c.KEY, **sizes)


def swaption(paths):
    model = jp.Vasicek(REVERSION, 0.0, VOLATILITY)

    def shifted(t):  # the factor that puts the model's bonds on the flat curve
        return jnp.exp(-LEVEL * t) / model.bond_price(0.0, t)

    def payoff(t, y, integral):
        ends = YEARS.astype(float)
        bonds = model.bond_price(y, jnp.maximum(ends - t, 0)) * shifted(ends)
        annuity = jnp.where(ends > t, bonds, 0).sum()
        return jnp.exp(-integral) * (shifted(t) - bonds[-1] - COUPON * annuity)

    sizes = {"key": c.KEY, "paths": paths, "steps": 1}
    return jp.early_exercise(
        payoff, model, 0.0, YEARS[:-1], track=jp.Integral(), **sizes
    )


def puts():
    rows = []
    for years, sigma, spot in itertools.product((1, 2), (0.2, 0.4), (36.0, 40.0, 44.0)):
        price, delta = jax.jvp(lambda S: put(S, sigma, years), (spot,), (1.0,))  # noqa: B023
        true = bermudan_put(spot, 0.06, sigma, 40, np.arange(1, 50 * years + 1) / 50)
        error = f"{price.value - true:+.4f} ± {price.stderr:.4f}"
        miss = f"{delta.value / tree_delta(spot, sigma, years) - 1:+.2%}"
        rows.append((spot, sigma, years, f"{true:.5f}", error, miss))
    header = ["spot", "σ", "years", "value", "error", "delta's error"]
    c.table("Longstaff and Schwartz's puts", header, rows)


def others():
    cases = [
        (f"Max-call on {n}", max_call(n, 2 * PATHS), x) for n, x in MAX_CALLS.items()
    ]
    cases += [(f"Heston put at {S}", heston_put(S), x) for S, x in HESTON_PUTS.items()]
    rows = [(name, f"{x.value:.5f} ± {x.stderr:.5f}", true) for name, x, true in cases]
    c.table("Several factors", ["", "price", "reference"], [map(str, x) for x in rows])


def quantlib_market(rate, days):
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    curve = ql.FlatForward(today, rate, getattr(ql, days)())
    return ql, today, ql.YieldTermStructureHandle(curve)


def against_quantlibs_swaption():
    ql, today, curve = quantlib_market(LEVEL, "SimpleDayCounter")  # whole years
    year, days, calendar = ql.Period("1Y"), curve.dayCounter(), ql.NullCalendar()
    dates = [today + int(n) * year for n in YEARS]
    schedule = ql.Schedule(dates, calendar, ql.Unadjusted)
    index = ql.IborIndex(
        "yearly", year, 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, days, curve
    )
    legs = schedule, COUPON, days, schedule, index, 0, days
    option = ql.Swaption(
        ql.VanillaSwap(ql.Swap.Payer, 1, *legs), ql.BermudanExercise(dates[:-1])
    )
    model = ql.HullWhite(curve, REVERSION, VOLATILITY)
    option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(model, 900, 800))
    ours = swaption(2 * PATHS)
    row = f"{ours.value:.6f} ± {ours.stderr:.6f}", f"{option.NPV():.6f}"
    c.table("A Bermudan swaption", ["price", "QuantLib's PDE"], [row])


def race_with_quantlib(runs=10):
    """Root mean square errors over seeds, so that the rule's loss counts too."""
    ql, today, curve = quantlib_market(0.06, "Actual365Fixed")  # its quickest
    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, curve.dayCounter())
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(36)),
        curve,
        ql.BlackVolTermStructureHandle(volatility),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 40),
        ql.AmericanExercise(today, today + ql.Period("1Y")),
    )

    def theirs(kind, paths, fit_paths, **options):
        def price(seed):
            sizes = {"requiredSamples": paths, "nCalibrationSamples": fit_paths}
            seeds = {"seed": seed + 1, "seedCalibration": seed + 1001}
            engine = ql.MCAmericanEngine(
                process, kind, timeSteps=50, polynomOrder=3, **sizes, **seeds, **options
            )
            option.setPricingEngine(engine)
            return option.NPV()

        return price

    def ours(paths):
        return lambda seed: float(put(36, 0.2, 1, paths, jax.random.key(seed)).value)

    pricers = {
        "jaxpoly, 4,096 paths": ours(2**12),
        "QuantLib, 32,768 antithetic pairs": theirs(
            "pr", 2**15, 2**13, antitheticVariate=True
        ),
        "QuantLib, 32,768 Sobol points": theirs("ld", 2**15, 2**14),
    }
    true, rows = bermudan_put(36, 0.06, 0.2, 40, np.arange(1, 51) / 50), []
    for name, price in pricers.items():
        first, errors, times = c.seconds(lambda f=price: f(0)), [], []
        for seed in range(runs):
            times += [c.seconds(lambda: errors.append(price(seed) - true))]  # noqa: B023
        rows.append((name, c.rms(errors), float(np.median(times)), first))
    c.table("The put at 36", ["", "error", "seconds", "first call"], rows)


if __name__ == "__main__":
    c.machine()
    puts()
    others()
    if importlib.util.find_spec("QuantLib"):
        against_quantlibs_swaption()
        race_with_quantlib()
