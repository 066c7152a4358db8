"""Jumps, exits and extremes: errors against closed forms and QuantLib, and their cost.

The arguments "jumps", "paths" and "cost" choose tables.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson

import jaxpoly as jp

from .common import KEY, machine, race, table


def rows(names, estimate, exact, x):
    """For a value and each derivative: the truth, and our relative error."""
    slopes, batches = jax.jacfwd(lambda x: (estimate(x).batches,) * 2, has_aux=True)(x)
    found = np.hstack([x.reshape(len(x), -1) for x in (batches, slopes)])
    truths = np.hstack([np.ravel(x) for x in (exact(x), jax.jacfwd(exact)(x))])
    errors = found.mean(axis=0) / truths - 1
    spreads = found.std(axis=0, ddof=1) / abs(truths) / len(found) ** 0.5
    for name, truth, error, spread in zip(names, truths, errors, spreads, strict=True):
        yield name, f"{truth:.6g}", f"{error:+.3%} ± {spread:.3%}"


def merton(p):
    y0, sigma, rate, mean, spread = p
    between = jp.GBM(0.05 - rate * jnp.expm1(mean + spread**2 / 2), sigma)
    model = jp.JumpDiffusion(
        between, rate, lambda t, y, z, _: y * jnp.exp(mean + spread * z)
    )

    def call(ys):
        return np.exp(-0.05) * jnp.maximum(ys[-1] - 100, 0)

    return jp.expectation(
        call, model, y0, 1, key=KEY, paths=2**23, steps=1, sampler="sobol"
    )


def mertons_series(p):
    y0, sigma, rate, mean, spread = p
    n, growth = jnp.arange(30.0), mean + spread**2 / 2
    width = jnp.sqrt(sigma**2 + n * spread**2)
    forward = y0 * jnp.exp(0.05 - rate * jnp.expm1(growth) + n * growth)
    d = jnp.log(forward / 100) / width + width / 2
    calls = forward * norm.cdf(d) - 100 * norm.cdf(d - width)
    return np.exp(-0.05) * poisson.pmf(n, rate) @ calls


def heston(growth=0.03):
    return jp.Heston(1.5, 0.04, 0.6, -0.7, growth)


def bates(rate):
    def jump(t, y, z, _):
        return jnp.array([y[0] * jnp.exp(0.15 * z - 0.1), y[1]])

    return jp.JumpDiffusion(
        heston(0.03 - rate * np.expm1(0.15**2 / 2 - 0.1)), rate, jump
    )


def call_on(model, **sizes):
    def call(ys):
        return np.exp(-0.03) * jnp.maximum(ys[-1, 0] - 100, 0)

    return jp.expectation(call, model, [100, 0.04], 1, key=KEY, **sizes)


def jumps():
    names = "Merton", "in the start", "σ", "the rate", "the jumps' mean", "their spread"
    yield from rows(names, merton, mertons_series, jnp.array([100, 0.2, 1, -0.1, 0.15]))
    yield from rows(
        ("Bates", "in the rate"),
        lambda rate: call_on(bates(rate), paths=2**21, steps=16, sampler="sobol"),
        lambda rate: 10.12155 + 2.7575 * (rate - 0.5),  # QuantLib 1.44's BatesEngine
        0.5,
    )


def exits(drift, args, sigma, track, t1, paths, method=None):
    model = jp.SDE(drift, lambda t, y, _: sigma + 0 * y, args, calculus="ito")
    sizes = {
        "paths": paths,
        "steps": round(t1 / 0.05),
        "sampler": "sobol",
        "method": method,
    }
    both = lambda ys, exit: [exit.upper[-1], exit.time[-1]]  # noqa: E731
    return jp.expectation(both, model, 0, t1, key=KEY, track=track, **sizes)


def lookback(p):
    def put(ys, highest):
        return np.exp(-0.05) * (highest[-1] - ys[-1])

    options = {"paths": 2**22, "steps": 1, "sampler": "sobol", "track": jp.Maximum()}
    return jp.expectation(put, jp.GBM(0.05, p[1]), p[0], 1, key=KEY, **options)


def lookback_formula(p):
    y0, sigma = p
    d, share = 0.05 / sigma + sigma / 2, sigma**2 / 0.1
    low = np.exp(-0.05) * norm.cdf(sigma - d) * (1 - share)
    return y0 * (norm.cdf(d) * (1 + share) + low - 1)


def paths():
    yield from rows(
        ("Exit above", "Its mean time", "The side's slope in the drift", "The time's"),
        lambda mu: exits(
            lambda t, y, mu: mu + 0 * y, mu, 1, jp.Exit(-1, 1), 6, 2**20, "euler"
        ),
        lambda mu: jnp.stack([jax.nn.sigmoid(2 * mu), jnp.tanh(mu) / mu]),
        1.0,
    )
    well = exits(lambda t, y, _: y**2 - y, None, 0.2**0.5, jp.Exit(upper=2), 400, 2**15)
    time, stderr = (x[1] / 37.6862 for x in (well.value, well.stderr))  # by quadrature
    yield "Kramers' mean time", "37.6862", f"{time - 1:+.3%} ± {stderr:.3%}"
    names = "A lookback put", "Its delta", "Its vega"
    yield from rows(names, lookback, lookback_formula, jnp.array([100, 0.25]))


def cost():
    for steps in (16, 100):
        models = {"plain": heston(), "jumps": bates(1.0)}
        sizes = {"paths": 2**17, "steps": steps}
        times = race(
            {k: lambda x=x, s=sizes: call_on(x, **s) for k, x in models.items()}
        )
        plain, jumping = (1e9 * x.best / 2**17 / steps for x in times.values())
        yield steps, plain, jumping, jumping / plain, times["jumps"].first


if __name__ == "__main__":
    machine()
    chosen = sys.argv[1:] or ("jumps", "paths", "cost")
    for title, each in (("jumps", jumps), ("paths", paths)):
        if title in chosen:
            table(f"Errors: {title}", ("", "Truth", "Error"), list(each()))
    if "cost" in chosen:
        header = "Steps", "Heston, ns", "With jumps", "Ratio", "First call, s"
        table("A step with jumps at rate 1", header, list(cost()))
