"""How often error bars are marked as unreliable, beside how often they fail."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxpoly as jp

from . import common as c

SPREADS = 0.2, 1.0, 1.5, 2.0, 3.0, 4.0, 6.3  # σ√T of an at-the-money call
PAYING = 10, 40, 100  # paths that reach a far strike at σ√T = 0.3


def black(spread, strike):
    d = spread / 2 - np.log(strike) / spread
    return norm.cdf(d) - strike * norm.cdf(d - spread)


def alarms(paths, keys=400):
    """For each call: the share of runs that were marked, and that missed unmarked."""
    far = np.exp(0.3 * norm.isf(np.array(PAYING) / paths) - 0.3**2 / 2)
    spreads = np.array([*SPREADS, *[0.3] * len(PAYING)])
    strikes = np.array([*[1] * len(SPREADS), *far])

    def run(key):
        def calls(ys):
            shares = jnp.exp(spreads * ys[-1] - spreads**2 / 2)
            return jnp.maximum(shares - strikes, 0)

        brownian = jp.SDE(lambda *_: 0, lambda *_: 1, calculus="ito")
        sizes = {"paths": paths, "steps": 1, "method": "euler"}
        return jp.expectation(calls, brownian, 0, 1, key=key, **sizes)

    found = jax.lax.map(run, jax.random.split(c.KEY, keys))
    marked = found.unreliable > 0
    missed = abs(found.value - black(spreads, strikes)[None]) > 2 * found.stderr
    return [np.mean(x, axis=0) for x in (missed, marked, missed & ~marked)]


if __name__ == "__main__":
    c.machine()
    names = [f"σ√T = {x}" for x in SPREADS] + [f"{n} paths pay" for n in PAYING]
    for paths in (2**10, 2**12, 2**14, 2**16):
        columns = [[f"{x:.1%}" for x in column] for column in alarms(paths)]
        header = ["call", "off by 2 standard errors", "marked", "off and not marked"]
        c.table(f"{paths:,} paths", header, zip(names, *columns, strict=True))
