"""Derivatives through `Survival`: root mean square errors over 8 keys of Sobol paths.

The arguments "gammas" and "heston" choose tables.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from . import references
from .common import machine, rms, table

RATE, SIGMA = 0.04, 0.2
# By QuantLib 1.44's FdHestonBarrierEngine, whose grid leaves an error of about 0.001.
HESTON_DELTAS = {0.7: 0.1586, 1.0: 0.3865}


def slope(f):
    """The derivative in the first argument."""
    return lambda x, *rest: jax.jvp(lambda x: f(x, *rest), (x,), (1.0,))[1]


def error(estimator, exact, *args):
    found = [estimator(100.0, jax.random.key(seed), *args) for seed in range(8)]
    return f"{rms(np.array(found) / exact - 1):.1%}"


def no_touch(y0):
    drift = RATE / SIGMA - SIGMA / 2
    return references.above_a_line(np.log(y0 / 85) / SIGMA, drift, 1)


def double_knock_out(y0):
    return references.double_knock_out_call(y0, 85, 85, 130, RATE, SIGMA, 1)


def gammas():
    model = jp.GBM(RATE, SIGMA)

    def row(name, payoff, track, price):
        def estimator(steps):
            def mean(y0, key):
                options = {"paths": 2**16, "sampler": "sobol", "track": track}
                return jp.expectation(
                    payoff, model, y0, 1, key=key, steps=steps, **options
                ).value

            return jax.jit(slope(slope(mean)))

        exact = (price(100.1) - 2 * price(100.0) + price(99.9)) / 0.1**2
        return name, f"{exact:.4g}", *(error(estimator(n), exact) for n in (1, 4, 16))

    def call(ys, alive):
        return np.exp(-RATE) * alive[-1] * (ys[-1] - 85)

    table(
        "Gamma under GBM, with 2¹⁶ paths",
        ("Payoff", "Exact", "1 step", "4 steps", "16 steps"),
        [
            row("No-touch", lambda ys, alive: alive[-1], jp.Survival(85), no_touch),
            row("Double knock-out call", call, jp.Survival(85, 130), double_knock_out),
        ],
    )


def heston_knock_out(y0, key, sigma, paths=2**18):
    return jp.expectation(
        lambda ys, alive: np.exp(-0.02) * alive[-1] * jnp.maximum(ys[-1, 0] - 100, 0),
        *(jp.Heston(1.5, 0.04, sigma, -0.7, rate=0.02), jnp.array([y0, 0.04]), 1),
        key=key,
        paths=paths,
        steps=32,
        sampler="sobol",
        track=jp.Survival(upper=120, of=lambda t, y: y[0]),
    )


def heston():
    delta = jax.jit(slope(lambda *args: heston_knock_out(*args).value))
    table(
        "Delta of an up-and-out call under Heston, with 2¹⁸ paths of 32 steps",
        ("σ", "Reference", "Error"),
        [(x, str(exact), error(delta, exact, x)) for x, exact in HESTON_DELTAS.items()],
    )


if __name__ == "__main__":
    tables = {"gammas": gammas, "heston": heston}
    machine()
    for name in sys.argv[1:] or tables:
        tables[name]()
