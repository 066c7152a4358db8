"""Payoffs on the whole path: their errors, their cost, and a barrier beside QuantLib.

The arguments "errors", "cost" and "barrier" choose tables.
"""

import functools
import importlib.util
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp
from jaxpoly.montecarlo.estimates import batch_stderr
from jaxpoly.rates.caplets import caplet_and_floorlet

from . import references
from .common import KEY, MODEL, Y0, A, B, machine, race, seconds, table
from .tolerance import DISCOUNT, HESTON, PROBLEMS

SOBOL = {"paths": 2**20, "sampler": "sobol"}
BARRIER = PROBLEMS["Down-and-out call"]


def bond_call(paths):
    """At 2 years and struck at 0.85, on the bond that matures at 5."""
    options = {"key": KEY, "paths": paths, "steps": 16, "sampler": "sobol"}
    rates = jnp.linspace(0, 0.08, 5)  # above these it is out of the money
    bonds = jax.lax.map(lambda y: jp.bond_prices(MODEL, y, 3, **options).value, rates)
    curve = np.polyfit(rates, bonds, 4)

    def payoff(ys, area):
        bond = jnp.polyval(curve, jnp.minimum(ys[-1], 0.08))
        return jnp.exp(-area[-1]) * jnp.maximum(bond - 0.85, 0)

    return jp.expectation(payoff, MODEL, Y0, 2, track=jp.Integral(), **options)


def errors():
    def row(name, steps, estimate, exact):
        error, stderr = float(estimate.value - exact), float(estimate.stderr)
        return name, steps, f"{exact:.7g}", f"{error:.1e} ± {stderr:.1e}"

    def down_and_out(y0):
        return BARRIER._replace(y0=y0).run(steps=16, **SOBOL)

    price, delta = jax.jvp(down_and_out, (100.0,), (1.0,))
    delta = type(delta)(delta.value, batch_stderr(delta.batches), delta.batches)
    asian = PROBLEMS["Asian call"]
    double = BARRIER.run(steps=16, track=jp.Survival(80, 130), **SOBOL)
    series = references.double_knock_out_call(100, 100, 80, 130, 0.05, 0.2, 1)
    options = {"key": KEY, "steps": 16, "track": jp.Survival(0.03, 0.1)} | SOBOL
    inside = jp.expectation(lambda ys, alive: alive[-1], MODEL, Y0, 1, **options)
    pde = references.survival(MODEL.drift, MODEL.diffusion, Y0, 0.03, 0.1, 1)
    both = caplet_and_floorlet(MODEL, Y0, 2, 0.5, 0.05, key=KEY, steps=20, **SOBOL)
    caplet = jax.tree.map(lambda x: x[..., 0], both)
    table(
        "Errors, with 2²⁰ Sobol paths",
        ("Payoff", "Steps", "Reference", "Error ± standard error"),
        [
            row("Asian call", 8, asian.run(steps=8, **SOBOL), asian.exact),
            row("Down-and-out call", 16, price, BARRIER.exact),
            row("Its delta", 16, delta, 0.830169),
            row("Double knock-out call", 16, double, series),
            row("IGBM stays in (3%, 10%)", 16, inside, pde),
            row("IGBM caplet", 20, caplet, 0.0075265),
            row("IGBM bond call", 16, bond_call(2**20), 0.037746),
        ],
    )


def cost(paths=2**17, steps=100):
    own = jp.SDE(
        lambda t, y, _: A * (B - y), lambda t, y, _: 0.3 * y**0.8, calculus="ito"
    )
    models = {
        "IGBM": (MODEL, Y0),
        "GBM": (jp.GBM(0.05, 0.2), 100.0),
        "CIR": (jp.CIR(A, B, 0.12), Y0),
        "Heston": (jp.Heston(*HESTON), [100, 0.04]),
        "`SDE`, with noise 0.3 y^0.8": (own, Y0),
    }

    def row(name, model, y0):
        run = functools.partial(
            jp.simulate, model, y0, 1, key=KEY, paths=paths, steps=steps
        )
        times = race({"plain": run, "with": lambda: run(track=jp.Integral())}, 3)
        plain, tracked = (1e9 * x.best / paths / steps for x in times.values())
        return name, plain, tracked, tracked / plain

    table(
        "One integral, in ns a path-step",
        ("Model", "Plain", "With `Integral()`", "Ratio"),
        [row(name, *each) for name, each in models.items()],
    )


def quantlib(paths):
    """Its best settings: one step, Sobol points, and a sampled bridge."""
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, days)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)
        ),
    )
    call = ql.PlainVanillaPayoff(ql.Option.Call, 100)
    expiry = ql.EuropeanExercise(today + 365)
    option = ql.BarrierOption(ql.Barrier.DownOut, 90, 0, call, expiry)
    option.setPricingEngine(
        ql.MCBarrierEngine(process, "ld", timeSteps=1, requiredSamples=paths)
    )
    return option.NPV()


def barrier(tolerance=0.005):
    stderr = tolerance / 1.96
    run = functools.partial(BARRIER.run, sampler="sobol")
    first = {}
    for paths in 2 ** np.arange(14, 21):
        fixed = functools.partial(run, paths=int(paths), steps=1)
        first["jaxpoly, one step"] = seconds(fixed)
        if fixed().stderr <= stderr:
            break
    calls = {
        "jaxpoly, one step": lambda: fixed().value,
        "jaxpoly, `tolerance=`": lambda: run(tolerance=tolerance).value,
    }
    counts = [paths, None]
    if importlib.util.find_spec("QuantLib"):
        # It draws each crossing at random. Count that noise, and none from its points.
        def noise(ys, alive):
            paid = DISCOUNT * jnp.maximum(ys[-1] - 100, 0)
            return paid**2 * alive[-1] * (1 - alive[-1])

        counts.append(int(run(noise, paths=2**16, steps=1).value / stderr**2))
        calls["QuantLib's `MCBarrierEngine`"] = lambda: quantlib(counts[2])
    times = race(calls, rounds=2)
    counts[1] = sum(paths for _, paths in run(tolerance=tolerance).levels)
    table(
        f"A down-and-out call within {tolerance}, 95% of the time",
        ("", "Paths", "Error", "First call, s", "Later calls, ms"),
        [
            (
                *(name, f"{count:,}", f"{calls[name]() - BARRIER.exact:.4f}"),
                *(first.get(name, timing.first), 1e3 * timing.best),
            )
            for count, (name, timing) in zip(counts, times.items(), strict=True)
        ],
    )


if __name__ == "__main__":
    machine()
    for each in (errors, cost, barrier):
        if each.__name__ in sys.argv or len(sys.argv) == 1:
            each()
