"""Speed off the main road: few paths, many saved times, many noises, Sobol points.

`python -m benchmarks.speed saves sobol` runs only those parts.
"""

import functools
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxpoly as jp

from . import common as c
from .common import KEY
from .equations import heston


def double_well(sigma=0.7):
    fields = lambda t, y, sigma: y - y**3, lambda t, y, sigma: sigma
    return jp.SDE(*fields, sigma, calculus="ito")


def best(calls, rounds=5):
    return [timing.best for timing in c.race(calls, rounds).values()]


def saves():
    """Each path has its own start, so the gradient is taken in reverse."""

    def gradient(paths, count):
        ts = np.linspace(0, 10, count + 1)[1:]
        options = {"paths": paths, "steps": count, "save_at": ts, "method": "euler"}

        def loss(sigma, starts):
            model, y0 = double_well(sigma), jp.PerPath(starts)
            return jnp.mean(jp.simulate(model, y0, 10, key=KEY, **options).ys ** 2)

        run = jax.jit(jax.grad(loss, (0, 1)))
        return functools.partial(run, 0.7, jnp.linspace(-1, 1, paths))

    rows = []
    for paths in (64, 1024):
        few, many = best({n: gradient(paths, n) for n in (500, 5000)}, 3)
        rows.append((paths, 1e3 * few, 1e3 * many, many / few))
    header = ["paths", "500 saves, ms", "5,000 saves, ms", "ratio"]
    c.table("A reverse-mode gradient, with a save at every step", header, rows)


def one_path(steps=200_000, count=200, h=0.01):
    @jax.jit
    def plain(key):
        def step(y, w):
            return y + h * (y - y**3) + 0.7 * w, None

        def to_next_save(y, ws):
            y, _ = lax.scan(step, y, ws)
            return y, y

        ws = h**0.5 * jax.random.normal(key, (count, steps // count))
        return lax.scan(to_next_save, 1.0, ws)[1]

    def ours(method, key):
        ts = np.linspace(0, steps * h, count + 1)[1:]
        options = {"paths": 1, "steps": steps, "save_at": ts, "method": method}
        return jp.simulate(double_well(), 1.0, ts[-1], key=key, **options)

    calls = {"plain": functools.partial(plain, KEY)}
    for method in ("euler", "splitting", "log_ode"):
        run = functools.partial(ours, method)
        calls[f"{method}, under jit"] = functools.partial(jax.jit(run), KEY)
        calls[method] = functools.partial(run, KEY)
    times = best(calls, 7)
    rows = [
        (x, 1e9 * t / steps, t / times[0]) for x, t in zip(calls, times, strict=True)
    ]
    title = f"One path of a double well, {steps:,} steps and {count} saves"
    c.table(title, ["", "ns per step", "÷ plain"], rows)


def training(series=32, observations=20, steps=100):
    """The loss and gradient of a neural SDE, on series with their own times."""
    keys = jax.random.split(KEY, 4)
    network = eqx.nn.MLP(4, 4, 32, 2, jnp.tanh, key=keys[0])
    ts = jnp.sort(jax.random.uniform(keys[1], (series, observations)), axis=1)
    data = jax.random.normal(keys[2], (series, observations, 4))
    drift, y0 = lambda t, y, network: network(y), jnp.ones(4)

    def ours(method, network, ts, key):
        fields = drift, lambda t, y, _: 0.2 * y
        model = jp.SDE(*fields, network, calculus="ito", noise="diagonal")
        options = {"paths": 1, "steps": steps, "save_at": ts, "method": method}
        return jp.simulate(model, y0, 1.0, key=key, **options).ys[0]

    def theirs(solver, network, ts, key):
        path = diffrax.VirtualBrownianTree(0, 1, 1 / steps, (4,), key)
        noise = diffrax.ControlTerm(lambda t, y, _: jnp.diag(0.2 * y), path)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        options = {"saveat": diffrax.SaveAt(ts=ts), "max_steps": steps + 1}
        return diffrax.diffeqsolve(
            terms, solver, 0, 1, 1 / steps, y0, network, **options
        ).ys

    def step(solve, method):
        @eqx.filter_jit
        @eqx.filter_value_and_grad
        def loss(network, ts, keys):
            ys = jax.vmap(functools.partial(solve, method, network))(ts, keys)
            return jnp.mean((ys - data) ** 2)

        return functools.partial(loss, network, ts, jax.random.split(keys[3], series))

    calls = {
        "diffeqsolve, Euler": step(theirs, diffrax.Euler()),
        "simulate, euler": step(ours, "euler"),
        "simulate, default": step(ours, None),
    }
    times = best(calls)
    rows = [(x, 1e3 * t, t / times[0]) for x, t in zip(calls, times, strict=True)]
    title = f"A training step on {series} series of {observations} observations"
    c.table(title, ["", "ms", "÷ diffeqsolve"], rows)


def sobol(paths=2**16):
    equation = heston()
    models = {
        "IGBM": (c.MODEL, c.Y0, None),
        "Heston as an SDE, Euler": (equation.model, equation.y0, "euler"),
    }
    rows = []
    for name, (model, y0, method) in models.items():
        for steps in (16, 100):
            options = {"key": KEY, "paths": paths, "steps": steps, "method": method}
            mean = functools.partial(jp.expectation, jnp.sum, model, y0, 1, **options)
            calls = {x: functools.partial(mean, sampler=x) for x in ("random", "sobol")}
            random, points = (1e9 * t / (paths * steps) for t in best(calls))
            rows.append((name, steps, random, points, points / random))
    header = ["", "steps", "random, ns", "Sobol, ns", "ratio"]
    c.table(f"Sobol and random points, {paths:,} paths", header, rows)


PARTS = [saves, one_path, training, sobol]

if __name__ == "__main__":
    c.machine()
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
