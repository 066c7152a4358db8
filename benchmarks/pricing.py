"""Prices, their error bars and gradients, and the curve fit."""

import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from . import common as c
from .accuracy import BONDS, CALL
from .common import KEY, MODEL, PAPER, Y0, B, T

SAMPLERS = ("random", "antithetic", "sobol")


def curve_fit():
    quotes = BONDS | {30: 0.37621386}
    start = time.perf_counter()
    found = jp.fit_curve(
        list(quotes),
        list(quotes.values()),
        kind="price",
        key=KEY,
        model=jp.IGBM(1.0, 0.15, 0.2),
        y0=0.01,
    )
    row = (
        time.perf_counter() - start,
        len(found.losses),
        1e4 * abs(found.residuals).max(),
    )
    header = ["seconds, with compiling", "steps", "largest residual, bp"]
    c.table("Six bonds, from a = 1, b = 0.15, σ = 0.2, y0 = 0.01", header, [row])


def bond(key, sampler, paths=65_536, steps=16):
    return jp.bond_prices(
        MODEL, Y0, T, key=key, paths=paths, steps=steps, sampler=sampler
    )


def error_bars():
    def call(key, sampler, paths):
        def payoff(ys):
            return jnp.maximum(ys[-1] - B, 0)

        return jp.expectation(
            payoff, MODEL, Y0, T, key=key, paths=paths, steps=16, sampler=sampler
        )

    def over_keys(estimate, count):
        return jax.lax.map(estimate, jax.random.split(KEY, count))

    def coverage(estimate, sampler, truth):
        result = over_keys(lambda key: estimate(key, sampler, 4096), 2000)
        return f"{np.mean(abs(result.value - truth) < 2 * result.stderr):.1%}"

    stderr = {
        s: c.rms(over_keys(lambda key, s=s: bond(key, s), 40).stderr) for s in SAMPLERS
    }
    c.table(
        "The 5-year bond at 65,536 paths; ±2 standard errors at 4,096, over 2,000 keys",
        [
            "sampler",
            "standard error",
            "random ÷ this",
            "covers the bond",
            "covers the call",
        ],
        [
            (
                s,
                stderr[s],
                stderr["random"] / stderr[s],
                coverage(bond, s, BONDS[5]),
                coverage(call, s, CALL),
            )
            for s in SAMPLERS
        ],
    )


def time_to_price(target=1e-5):
    """Good to `target` means that two standard errors are within it."""
    paths = next(
        2**n for n in range(14, 24) if 2 * bond(KEY, "sobol", 2**n).stderr < target
    )
    problem = PAPER._replace(
        drift=lambda t, y, args: jnp.stack([PAPER.drift(t, y[0], args), y[0]]),
        diffusion=lambda t, y, args: jnp.stack([PAPER.diffusion(t, y[0], args), 0]),
        y0=jnp.array([Y0, 0]),
    )

    def discount(key):
        path = c.PATHS["UnsafeBrownianPath"](problem, 16, key)
        return jnp.exp(-c.diffeqsolve(problem, diffrax.SlowRK(), path, 16).ys[0, 1])

    plain = c.batch(discount, 50_000)
    times = c.race({"ours": lambda: bond(KEY, "sobol", paths), "plain": plain})
    needed = float(2 * plain().std() / target) ** 2
    c.table(
        "The 5-year bond to 1e-5, at 16 steps",
        ["", "paths", "seconds", "error"],
        [
            (
                "bond_prices, Sobol",
                f"{paths:,}",
                times["ours"].best,
                f"{bond(KEY, 'sobol', paths).value - BONDS[5]:.1e}",
            ),
            (
                "diffrax SlowRK, plain Monte Carlo (scaled from 50,000 paths)",
                needed,
                times["plain"].best * needed / 50_000,
                "-",
            ),
        ],
    )


def gradients():
    def mean(model, y0=Y0, t1=T):
        return jp.simulate(model, y0, t1, key=KEY, paths=100_000, steps=100).ys.mean()

    rows = []
    for where, wrap in [("inside jit", jax.jit), ("with no outer jit", lambda f: f)]:
        functions = mean, jax.grad(mean), jax.grad(mean, (0, 1, 2))
        calls = {
            i: lambda f=f: f(MODEL, Y0, T) for i, f in enumerate(map(wrap, functions))
        }
        forward, *others = (t.best for t in c.race(calls).values())
        rows.append((where, 1e3 * forward, *(t / forward for t in others)))
    header = ["", "forward, ms", "gradient in a, b, σ ÷ forward", "with y0 and t1 too"]
    c.table("Gradients, 100,000 paths of 100 steps", header, rows)
    memory = c.peak_megabytes(
        "jax.grad(lambda m: jp.simulate(m, Y0, T, key=KEY, paths=10**5, steps=10**4)"
        ".ys.mean())(MODEL)"
    )
    print(f"\nPeak process memory for the gradient at 10,000 steps: {memory:.0f} MB")


def main():
    c.machine()
    curve_fit()
    error_bars()
    time_to_price()
    gradients()


if __name__ == "__main__":
    main()
