"""The cost against paths, state size and parameters, beside a plain Euler scan.

It saves its picture in docs/. `python -m benchmarks.cliffs paths` prints one table.
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from . import common as c
from .common import KEY
from .engine import plain_euler
from .equations import Equation, chain, heston

PICTURE = Path(__file__).parents[1] / "docs" / "cliffs.png"


def ours(equation, paths, steps):
    options = {"paths": paths, "steps": steps, "method": "euler"}
    return lambda key: jp.simulate(equation.model, equation.y0, 1, key=key, **options)


def costs(calls, work):
    """Each call's ns for a unit of work."""
    return [1e9 * timing.best / work for timing in c.race(calls, 3).values()]


def values(equation, paths, steps, numbers=1):
    runs = jax.jit(ours(equation, paths, steps)), plain_euler(equation, paths, steps)
    calls = {run: functools.partial(run, KEY) for run in runs}
    return costs(calls, paths * steps * numbers)


def by_paths(paths):
    return values(heston(), paths, int(np.clip(2**21 // paths, 16, 2**15)))


def by_size(size):
    return values(chain(size), 1024, 64, size)


def by_parameters(count, paths=4096, steps=32):
    """The gradient of a mean, in the levels of a drift that steps through time."""

    def equation(levels):
        def drift(t, y, _):
            return levels[jnp.minimum(t * count, count - 1).astype(int)] - y**3

        return Equation(drift, lambda t, y, _: 0.5, 0.0)

    def mean(levels):
        options = {"key": KEY, "paths": paths, "steps": steps, "method": "euler"}
        model = equation(levels).model
        return jp.expectation(lambda ys: ys[-1] ** 2, model, 0.0, 1, **options).value

    def plain(levels):
        return jnp.mean(plain_euler(equation(levels), paths, steps)(KEY) ** 2)

    levels = jnp.linspace(0.5, 1, count)
    calls = {f: functools.partial(jax.jit(jax.grad(f)), levels) for f in (mean, plain)}
    return costs(calls, paths * steps)


AXES = {
    "paths": (by_paths, [4**n for n in range(11)], "ns per path-step"),
    "numbers": (by_size, [1, 4, 16, 17, 100, 1000], "ns per number and path-step"),
    "parameters": (by_parameters, [1, 4, 8, 9, 30, 100], "ns per path-step"),
}
TITLES = {
    "paths": "Heston as an SDE",
    "numbers": "A chain of double wells",
    "parameters": "The gradient of a mean",
}


def measured(name):
    cost, sizes, unit = AXES[name]
    rows = [(n, *cost(n)) for n in sizes]
    header = [name, "jaxpoly", "plain scan", "ratio"]
    c.table(f"{TITLES[name]}, {unit}", header, [(*x, x[1] / x[2]) for x in rows])
    return rows


def plot(tables):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, (name, rows) in zip(figure.subplots(1, 3), tables.items(), strict=True):
        sizes, *lines = np.transpose(rows)
        for line, label in zip(lines, ("jaxpoly", "plain scan"), strict=True):
            axes.loglog(sizes, line, "o-", label=label)
        axes.set(title=TITLES[name], xlabel=name, ylabel=AXES[name][2])
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    c.machine()
    tables = {name: measured(name) for name in sys.argv[1:] or AXES}
    if len(tables) == len(AXES):
        plot(tables)
