"""Greeks of payoffs that jump: their errors, their error bars and their cost.

True values are closed forms, but for the barrier's, by quadrature of the transition
densities, and the autocallable's, by likelihood ratios on 2²⁴ Sobol points.
"""

import functools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from . import common as c

PATHS = 2**16
BUMPS = (0.001, 0.003, 0.01, 0.02, 0.04, 0.08)  # as shares of each parameter


class Case(NamedTuple):
    payoff: object
    point: list  # the starts, then the volatilities
    truth: dict  # by name: the place in the point, and the derivative
    dates: np.ndarray = np.ones(1)
    drift: float = 0.03

    def price(self, point, key, paths=PATHS, sampler="sobol", **options):
        starts, sigmas = point.reshape(2, -1)
        if len(starts) == 1:
            model, y0 = jp.GBM(self.drift, sigmas[0]), starts[0]
        else:  # in logarithms, where Euler's method is exact
            fields = lambda t, y, s: self.drift - s**2 / 2, lambda t, y, s: s
            noise = {"noise": "diagonal", "noise_shape": (3,), "correlation": 0.5}
            model, y0 = (
                jp.SDE(*fields, sigmas, calculus="ito", **noise),
                jnp.log(starts),
            )
            options["method"] = "euler"
        options |= {"steps": len(self.dates), "save_at": self.dates, "sampler": sampler}
        t1 = self.dates[-1]
        return jp.expectation(
            self.payoff, model, y0, t1, key=key, paths=paths, **options
        )


def autocallable(logs):
    worst = jnp.exp(logs.min(axis=1))
    paid = jnp.exp(-0.09) * jnp.where(worst[2] >= 70, 100, worst[2])
    for year in (3, 2, 1):
        early = (100 + 8 * year) * np.exp(-0.03 * year)
        paid = jnp.where(worst[year - 1] >= 100, early, paid)
    return paid


CASES = {
    "call": Case(
        lambda ys: jnp.maximum(ys[-1] - 105, 0), [100, 0.2], {"gamma": (0, 0.02055422)}
    ),
    "digital": Case(
        lambda ys: ys[-1] > 110,
        [100, 0.2],
        {"delta": (0, 0.01821256), "vega": (1, 0.4126073)},
    ),
    "finmath's digital": Case(
        lambda ys: jnp.exp(-0.05) * (ys[-1] > 1.05),
        [1, 0.5],
        {"delta": (0, 0.736063)},
        drift=0.05,
    ),
    "monthly barrier": Case(
        lambda ys: jnp.all(ys > 90) * jnp.maximum(ys[-1] - 100, 0),
        [100, 0.2],
        {"delta": (0, 0.7148), "vega": (1, 25.9959)},
        np.arange(1, 13) / 12,
    ),
    "autocallable": Case(
        autocallable,
        [100, 100, 100, 0.2, 0.25, 0.3],
        {f"delta {i + 1}": (i, x) for i, x in enumerate([0.2019, 0.2466, 0.2894])}
        | {f"vega {i + 1}": (i + 3, x) for i, x in enumerate([-27.8, -38.34, -47.71])},
        np.arange(1.0, 4),
    ),
}


def greeks(case, **options):
    """A compiled function of a key, which gives the Greeks and standard errors."""
    point = jnp.array(case.point, float)
    places = np.array([place for place, _ in case.truth.values()])

    @jax.jit
    def run(key):
        price = functools.partial(case.price, key=key, **options)
        if "gamma" in case.truth:
            found = jp.derivative(jp.derivative(lambda x: price(point.at[0].set(x))))(
                point[0]
            )
            return found.value[None], found.stderr[None]
        found = jp.derivative(price)(point)
        return found.value[places], found.stderr[places]

    return run


def differences(case):
    """The same by central differences on common paths, given a key and a bump."""
    point, value = np.array(case.point, float), jax.jit(lambda *x: case.price(*x).value)

    def run(key, bump):
        found = []
        for name, (place, _) in case.truth.items():
            h = bump * point * (np.arange(len(point)) == place)
            up, down = value(point + h, key), value(point - h, key)
            bend = (
                name == "gamma" and (up + down - 2 * value(point, key)) / h.sum() ** 2
            )
            found.append(bend or (up - down) / (2 * h.sum()))
        return np.array(found)

    return run


def keys(count):
    return map(jax.random.key, range(count))


def errors():
    rows = []
    for title, case in CASES.items():
        truth = np.array([value for _, value in case.truth.values()])

        def percent(run, truth=truth):
            shares = np.array([run(key) for key in keys(8)]) / truth - 1
            return 100 * np.sqrt(np.mean(shares**2, axis=0))

        ours, bumped = greeks(case), differences(case)
        own = percent(lambda key, ours=ours: ours(key)[0])
        theirs = np.array([percent(functools.partial(bumped, bump=x)) for x in BUMPS])
        best = np.array(BUMPS)[theirs.argmin(axis=0)]
        for row in zip(case.truth, own, theirs.min(axis=0), best, strict=True):
            rows.append((f"{title}, {row[0]}", *map(float, row[1:])))
    header = ["", "error, %", "differences' error, %", "at the bump"]
    c.table("Root mean square errors over 8 keys of 2¹⁶ Sobol paths", header, rows)


def coverage():
    rows = []
    for title in ("call", "digital", "monthly barrier"):
        case, shares = CASES[title], []
        truth = np.array([value for _, value in case.truth.values()])
        for sampler in ("random", "sobol"):
            run = greeks(case, sampler=sampler)
            value, stderr = np.swapaxes([run(key) for key in keys(200)], 0, 1)
            shares.append(100 * np.mean(abs(value - truth) < 2 * stderr, axis=0))
        rows += [
            (f"{title}, {x[0]}", *x[1:]) for x in zip(case.truth, *shares, strict=True)
        ]
    header = ["", "random, %", "sobol, %"]
    c.table("How often two standard errors cover the truth, of 200 keys", header, rows)


def costs():
    case, strikes = CASES["autocallable"], np.linspace(60, 160, 1000)
    ours, bumped = greeks(case), differences(case)
    times = c.race(
        {"ours": lambda: ours(c.KEY), "bumps": lambda: bumped(c.KEY, 0.01)}, 3
    )
    own, other = (1e3 * timing.best for timing in times.values())
    rows = [("The autocallable's six Greeks; by differences", own, other, own / other)]

    def gradient(case, payoff):
        def value(point):
            return case._replace(payoff=payoff).price(point, c.KEY).value

        return functools.partial(
            jax.jit(jax.jacfwd(value)), jnp.array(case.point, float)
        )

    pairs = {
        "A digital; a sigmoid": (
            CASES["digital"],
            lambda ys: ys[-1] > 110,
            lambda ys: jax.nn.sigmoid(ys[-1] - 110),
        ),
        "1,000 digitals; 1,000 sigmoids": (
            CASES["digital"],
            lambda ys: ys[-1] > strikes,
            lambda ys: jax.nn.sigmoid(ys[-1] - strikes),
        ),
        "The monthly barrier; a product of sigmoids": (
            CASES["monthly barrier"],
            CASES["monthly barrier"].payoff,
            lambda ys: jax.nn.sigmoid(ys - 90).prod() * jax.nn.softplus(ys[-1] - 100),
        ),
        "The autocallable; a sum of sigmoids": (
            case,
            autocallable,
            lambda logs: jax.nn.sigmoid(jnp.exp(logs.mean(axis=1)) - 100).sum(),
        ),
    }
    for title, (case, *payoffs) in pairs.items():
        calls = {i: gradient(case, payoff) for i, payoff in enumerate(payoffs)}
        rough, smooth = (1e3 * timing.best for timing in c.race(calls, 2).values())
        rows.append((title, rough, smooth, rough / smooth))
    c.table(
        "A gradient on 2¹⁶ Sobol paths", ["", "first, ms", "second, ms", "ratio"], rows
    )


def main():
    c.machine()
    for part in sys.argv[1:] or ["errors", "coverage", "costs"]:
        globals()[part]()


if __name__ == "__main__":
    main()
