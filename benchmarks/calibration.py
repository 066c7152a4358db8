"""Error bars of fits, and derivatives through them. Name sections to run only those."""

import runpy
import subprocess
import sys
import time
import warnings
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize
from scipy.special import ndtr

import jaxpoly as jp
from tests.models import references as exact

from . import common as c
from .common import KEY

SOBOL = {"key": jax.random.key(1), "sampler": "sobol"}


def example():
    command = [sys.executable, "examples/heston.py"]
    seconds = c.seconds(lambda: subprocess.check_output(command))
    print(f"\nexamples/heston.py takes {seconds:.1f} s, for the whole process")


def _five(parameters):
    model, v0 = parameters
    return np.array([model.kappa, model.theta, model.sigma, model.rho, v0], float)


@jax.enable_x64(False)  # as the example runs
def heston(surfaces=100):
    """The example's errors against a fit to Fourier prices, and on other surfaces."""
    g = runpy.run_path("examples/heston.py")
    truth, found = _five(g["truth"]), g["found"]

    def misfit(x):
        prices = g["fourier_prices"](jp.Heston(*x[:4]), x[4])
        return ((prices - g["market"]) / g["vegas"]).ravel()

    fourier = optimize.least_squares(misfit, truth, "3-point", diff_step=1e-3)
    variance = 2 * fourier.cost / (len(fourier.fun) - 5)
    stderr = np.sqrt(variance * np.diag(np.linalg.inv(fourier.jac.T @ fourier.jac)))

    @jax.jit
    def fit(market, key):
        def residuals(parameters, key):
            return g["residuals"](parameters, key, market)

        options = {"key": key, "positive": lambda x: x[1], "tolerance": 0.01}
        again = jp.calibrate(residuals, found.model, **options)
        return again.model, again.stderr, again.converged

    random, covered, converged = np.random.default_rng(1), [], 0
    for key in jax.random.split(KEY, surfaces):
        noisy = g["vols"] + 0.002 * random.normal(size=g["vols"].shape)
        model, errors, flag = fit(g["black"](noisy)[0], key)
        covered.append(abs(_five(model) - truth) <= 1.96 * _five(errors))
        converged += int(flag)
    rows = [
        ("Standard error", *_five(found.stderr)),
        ("From Fourier prices", *stderr),
        ("Ratio", *_five(found.stderr) / stderr),
        ("Within 1.96 of them, %", *100 * np.mean(covered, axis=0)),
    ]
    title = f"Heston: {converged} of {surfaces} fits converged"
    c.table(title, ["", "κ", "θ", "σ", "ρ", "v0"], rows)


@jax.jit
def _caplet(model, y0):
    """From 2 to 2.5 years at 5%, with bonds on a grid, so that no payoff jumps."""

    def bond(rate):
        return jp.bond_prices(model, rate, 0.5, paths=256, steps=2, **SOBOL).value

    rates = jnp.geomspace(1e-3, 1, 32)
    bonds = jax.vmap(bond)(rates)

    def payoff(ys, integral):
        gain = 1 - 1.025 * jnp.interp(ys[-1], rates, bonds)
        return jnp.exp(-integral[-1]) * jnp.maximum(gain, 0)

    sizes = {"paths": 2**14, "steps": 8, "track": jp.Integral()} | SOBOL
    return jp.expectation(payoff, model, y0, 2.0, **sizes).value


def _risk(title, fit, quotes, bump):
    """A caplet's derivative in each quote, against central differences of refits."""

    def price(quotes):
        found = fit(quotes)
        return _caplet(found.model, jnp.asarray(found.y0, float))

    def timed(call):
        start = time.process_time()
        return np.asarray(call(quotes)), time.process_time() - start

    (_, first), (_, later) = timed(price), timed(price)
    (slopes, extra), (_, gradient) = timed(jax.grad(price)), timed(jax.grad(price))
    found, bumps = fit(quotes), bump * np.eye(len(quotes))
    refits = np.array([price(quotes + e) - price(quotes - e) for e in bumps]) / bump / 2
    rows = zip(
        quotes, map(float, slopes), refits, 100 * (slopes / refits - 1), strict=True
    )
    c.table(
        title, ["quote", "gradient", "refits", "gap, %"], [map(float, x) for x in rows]
    )
    print(f"\n{found.model}, y0={found.y0:.4g} ± {found.parameter_stderr}")
    print(f"CPU seconds for a fit and its price: first {first:.1f}, then {later:.2f}")
    print(f"With the gradient: first {extra:.1f}, then {gradient:.2f}")


def igbm_options():
    expiries, strikes = np.repeat([0.5, 1, 3], 3), np.tile([0.04, 0.05, 0.065], 3)
    calls = jp.expectation(
        lambda ys: jnp.maximum(ys - strikes, 0),
        *(jp.IGBM(0.7, 0.04, 0.4), 0.06, 3),
        **{"paths": 2**18, "steps": 24, "save_at": expiries} | SOBOL,
    ).value
    quotes = np.asarray(calls) * (1 + 0.02 * np.random.default_rng(0).normal(size=9))
    start = {"key": KEY, "model": jp.IGBM(0.2, 0.08, 0.8), "y0": 0.04}

    def fit(quotes):
        return jp.fit_options(expiries, strikes, quotes, **start)

    _risk("IGBM on nine calls, with 2% of noise", fit, quotes, 2e-5)


def igbm_curve():
    ends = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
    curve = jp.yield_curve(c.MODEL, c.Y0, ends, paths=2**16, steps=96, **SOBOL)
    quotes = np.asarray(curve.zero.value) + 2e-4 * np.random.default_rng(0).normal(
        size=9
    )

    def fit(quotes):
        return jp.fit_curve(ends, quotes, kind="zero", key=KEY)

    _risk("IGBM on nine zero yields, with 2 bp of noise", fit, quotes, 2e-5)


A, SIGMA, EXPIRY, END, STRIKE = 0.1, 0.01, 5, 25, 0.045


def swaption_price(yields):
    """The right to pay `STRIKE` twice a year from `EXPIRY` to `END`, by Hull–White."""
    model, dates = jp.Vasicek(A, 0.04, SIGMA), np.arange(EXPIRY, END + 0.1, 0.5)
    options = {"kind": "par", "model": model, "y0": 0.04, "exact": True, "key": KEY}
    shift = jp.fit_curve(exact.TREASURY[0], yields, **options).shift
    flows = np.append(1, -STRIKE / 2 - (dates[1:] == END)) * jnp.exp(
        shift.integral(dates)
    )

    def payoff(ys, integral):
        swap = flows @ model.bond_price(ys[-1], dates - EXPIRY)
        return jnp.exp(-integral[-1]) * jnp.maximum(swap, 0)

    sizes = {"paths": 2**18, "steps": 1, "track": jp.Integral()} | SOBOL
    return jp.expectation(payoff, model, 0.04, EXPIRY, **sizes).value


def quantlib_price(yields):
    """Jamshidian's formula, on a curve whose forward rates are flat between quotes."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(25, 6, 2024)
    days, calendar, rule = ql.SimpleDayCounter(), ql.NullCalendar(), ql.Unadjusted

    def schedule(first, last):
        ends = (today + ql.Period(round(12 * t), ql.Months) for t in (first, last))
        backward = ql.DateGeneration.Backward
        return ql.Schedule(
            *ends, ql.Period("6M"), calendar, rule, rule, backward, False
        )

    par = ql.QuoteHandle(ql.SimpleQuote(100))
    bonds = [
        ql.FixedRateBondHelper(par, 0, 100, schedule(0, end), [coupon], days, rule)
        for end, coupon in zip(exact.TREASURY[0], yields, strict=True)
    ]
    curve = ql.YieldTermStructureHandle(
        ql.PiecewiseLogLinearDiscount(today, bonds, days)
    )
    index = ql.IborIndex(
        "", ql.Period("6M"), 0, ql.USDCurrency(), calendar, rule, False, days, curve
    )
    dates = schedule(EXPIRY, END)
    swap = ql.VanillaSwap(ql.Swap.Payer, 1, dates, STRIKE, days, dates, index, 0, days)
    option = ql.Swaption(swap, ql.EuropeanExercise(dates[0]))
    option.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(curve, A, SIGMA)))
    return option.NPV()


def swaption():
    ends, yields = exact.TREASURY
    price, risk = jax.value_and_grad(swaption_price)(yields)
    ours, theirs = np.append(price, risk), np.full(14, np.nan)
    if find_spec("QuantLib"):
        slopes = exact.slopes(lambda *x: quantlib_price(x), yields)
        theirs = np.append(quantlib_price(yields), slopes)
    gaps = 100 * (ours / np.where(abs(theirs) < 1e-6, np.nan, theirs) - 1)
    labels = ["price", *(f"{end:.3g} years" for end in ends)]
    texts = ([f"{x:.6f}" for x in column] for column in (ours, theirs))
    rows = zip(labels, *texts, gaps, strict=True)
    c.table(
        "A swaption's risk to par yields", ["", "jaxpoly", "QuantLib", "gap, %"], rows
    )


def g2():
    speeds, vols, rho = np.array([0.5, 0.05]), np.array([0.012, 0.008]), -0.7
    model = jp.SDE(
        lambda t, y, p: -p["speeds"] * y,
        lambda t, y, p: jnp.diag(p["vols"]),
        {"speeds": speeds, "vols": vols},
        calculus="ito",
        correlation=[[1, rho], [rho, 1]],
    )
    ends, y0 = np.array([1, 2, 5, 10, 30]), np.array([0.01, -0.005])
    sizes = {"rate": lambda t, y: y.sum(), "paths": 2**19, "steps": 120} | SOBOL
    bonds = jp.bond_prices(model, y0, ends, shift=-0.04, **sizes)
    errors = bonds.value - exact.g2_bond(speeds, vols, rho, y0, ends) * np.exp(
        -0.04 * ends
    )
    rows = [
        ("Error", *map(float, errors)),
        ("Standard error", *map(float, bonds.stderr)),
    ]
    c.table("G2++ bonds, 2¹⁹ Sobol paths of 120 steps", ["Years", *ends], rows)


EXPIRIES = np.array([0.25, 0.5, 1, 2])
STRIKES = 100 * np.exp(0.2 * np.sqrt(EXPIRIES[:, None]) * np.linspace(-1.5, 1.2, 10))
NODES = STRIKES[:, [0, 2, 5, 7, 9]]  # of the table, where each expiry has quotes


def _dupire(table):
    """Calls from Dupire's equation, by Crank–Nicolson after a few implicit steps."""
    K = np.linspace(0, 500, 5001)
    calls, found = np.maximum(100 - K, 0), []
    periods = zip(np.diff(EXPIRIES, prepend=0), NODES, table, STRIKES, strict=True)
    for length, nodes, row, strikes in periods:
        weight = (np.interp(K, nodes, row) * K / 0.1) ** 2 / 2 * length / 400
        weight[-1] = 0
        bands = [np.roll(-weight, 1), 1 + 2 * weight, np.roll(-weight, -1)]
        for step in range(200):
            half = linalg.solve_banded((1, 1), bands, calls)
            calls = (
                linalg.solve_banded((1, 1), bands, half)
                if step < 2
                else 2 * half - calls
            )
        found.append(np.interp(strikes, K, calls))
    return np.array(found)


def _implied(calls):
    """Black's volatilities, and the vegas."""
    root = np.sqrt(EXPIRIES[:, None])

    def d(vols):
        return np.log(100 / STRIKES) / (vols * root) + vols * root / 2

    def excess(vols):
        return 100 * ndtr(d(vols)) - STRIKES * ndtr(d(vols) - vols * root) - calls

    vols = optimize.newton(excess, np.full_like(calls, 0.25))
    return vols, 100 * root * np.exp(-(d(vols) ** 2) / 2) / np.sqrt(2 * np.pi)


def local_volatility():
    truth = 0.2 + np.outer([1, 0.85, 0.7, 0.6], [0.15, 0.05, 0, -0.025, -0.01])
    calls = _dupire(truth)
    vols, vegas = _implied(calls)

    def diffusion(t, S, table):
        row = jnp.searchsorted(EXPIRIES[:-1], t)
        return S * jnp.interp(S, jnp.asarray(NODES)[row], table[row])

    model = jp.SDE(
        lambda t, S, table: 0.0,
        diffusion,
        np.full_like(truth, 0.3),
        calculus="ito",
        jump_ts=EXPIRIES[:-1],
    )

    def payoff(ys):  # the call, as a put plus the forward, which is known
        return jnp.maximum(STRIKES - ys[:, None], 0) + 100 - STRIKES

    def residuals(model, key):
        sizes = {"paths": 2**14, "steps": 192, "sampler": "sobol", "save_at": EXPIRIES}
        prices = jp.expectation(
            payoff, model, 100.0, 2.0, key=key, method="euler", **sizes
        )
        return (prices.value - calls) / vegas

    fits, options = [], {"key": KEY, "positive": lambda model: model.args}
    seconds = c.seconds(lambda: fits.append(jp.calibrate(residuals, model, **options)))
    table = np.asarray(fits[0].model.args)
    errors = 100 * abs(_implied(_dupire(table))[0] - vols).max()
    header = [
        "seconds",
        "steps",
        "converged",
        "implied, points",
        "in the table, points",
    ]
    row = seconds, len(fits[0].losses), fits[0].converged, errors
    rows = [(*row, 100 * abs(table - truth).max())]
    c.table("20 local volatilities from 40 calls: the largest errors", header, rows)


SECTIONS = [example, heston, igbm_options, igbm_curve, swaption, g2, local_volatility]

if __name__ == "__main__":
    c.machine()
    warnings.simplefilter("once")
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
