"""Speed off the main road: few paths, many saved times, many noises, Sobol points.

`python -m benchmarks.speed saves sobol` runs only those parts.
"""

import functools
import itertools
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
from .equations import chain, heston


def double_well(sigma=0.7):
    fields = lambda t, y, sigma: y - y**3, lambda t, y, sigma: sigma
    return jp.SDE(*fields, sigma, calculus="ito")


def best(calls, rounds=5):
    return [timing.best for timing in c.race(calls, rounds).values()]


def saves():
    """Each path has its own start, so the gradient is taken in reverse."""

    def ours(count, sigma, starts):
        ts = np.linspace(0, 10, count + 1)[1:]
        options = {"steps": count, "save_at": ts, "method": "euler"}
        model, y0 = double_well(sigma), jp.PerPath(starts)
        return jp.simulate(model, y0, 10, key=KEY, paths=len(starts), **options).ys

    def plain(count, sigma, starts):
        def step(y, w):
            y += h * (y - y**3) + sigma * w
            return y, y

        h = 10 / count
        ws = h**0.5 * jax.random.normal(KEY, (count, len(starts)))
        return lax.scan(step, starts, ws)[1]

    def gradient(solve, paths, count):
        run = jax.jit(jax.grad(lambda *x: jnp.mean(solve(count, *x) ** 2), (0, 1)))
        return functools.partial(run, 0.7, jnp.linspace(-1, 1, paths))

    rows = []
    for paths, solve in itertools.product((128, 1024), (ours, plain)):
        few, many = best({n: gradient(solve, paths, n) for n in (500, 5000)}, 4)
        rows.append((paths, solve.__name__, 1e3 * few, 1e3 * many, many / few))
    header = ["paths", "", "500 saves, ms", "5,000 saves, ms", "ratio"]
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

    def theirs(brownian, network, ts, key):
        path = brownian(shape=(4,), key=key)
        noise = diffrax.ControlTerm(lambda t, y, _: jnp.diag(0.2 * y), path)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), noise)
        options = {"saveat": diffrax.SaveAt(ts=ts), "max_steps": steps + 1}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, 1, 1 / steps, y0, network, **options
        ).ys

    def step(solve, method):
        @eqx.filter_jit
        @eqx.filter_value_and_grad
        def loss(network, ts, keys):
            ys = jax.vmap(functools.partial(solve, method, network))(ts, keys)
            return jnp.mean((ys - data) ** 2)

        return functools.partial(loss, network, ts, jax.random.split(keys[3], series))

    tree = functools.partial(diffrax.VirtualBrownianTree, 0, 1, 1 / steps)
    calls = {
        "diffeqsolve, Euler": step(theirs, tree),
        "the same on a BrownianPath": step(
            theirs, functools.partial(jp.BrownianPath, 0, 1, steps)
        ),
        "simulate, euler": step(ours, "euler"),
        "simulate, default": step(ours, None),
    }
    times = best(calls)
    rows = [(x, 1e3 * t, t / times[0]) for x, t in zip(calls, times, strict=True)]
    title = f"A training step on {series} series of {observations} observations"
    c.table(title, ["", "ms", "÷ diffeqsolve"], rows)


def ring(n):
    """Double wells, each coupled to the next and with its own noise."""
    equation = chain(n)
    fields = equation.drift, equation.diffusion
    return jp.SDE(*fields, calculus="ito", noise="diagonal"), equation.y0


def neural(gain):
    network = eqx.nn.MLP(4, 4, 32, 2, jnp.tanh, key=KEY)
    fields = lambda t, y, gain: gain * network(y), lambda t, y, _: 0.2 * y
    return jp.SDE(*fields, gain, calculus="ito", noise_shape=()), np.ones(4)


def default():
    """Each method takes the steps that bring it to the error of the log-ODE's 16."""
    methods = {x: x for x in ("log_ode", "splitting")}
    methods["default"] = jp.Splitting(stages=4)
    counts, rows = [4, 8, 16, 32], []
    cases = {
        "200 diagonal noises": ring(200),
        "a network, as initialised": neural(1.0),
        "that network times 8": neural(8.0),
    }
    for name, (model, y0) in cases.items():
        options = {"key": KEY, "paths": 64, "steps": counts, "fine_steps": 512}
        study = jp.convergence(model, y0, 1, methods=methods, **options)
        target = study.strong["log_ode"][2]
        steps = {x: c.steps_for(target, counts, study.strong[x]) for x in methods}
        paths = dict.fromkeys(methods, 2048)
        paths["log_ode"] = 64 if len(y0) > 100 else 2048  # or it would take minutes
        calls = {
            x: functools.partial(
                jp.simulate,
                *(model, y0, 1),
                key=KEY,
                paths=paths[x],
                steps=steps[x],
                method=None if x == "default" else x,
            )
            for x in methods
        }
        assert calls["default"]().method == "Splitting(stages=4)"
        times = [
            1e6 * t / paths[x] for x, t in zip(methods, best(calls, 2), strict=True)
        ]
        cells = (f"{t:,.1f} ({steps[x]})" for x, t in zip(methods, times, strict=True))
        rows.append((name, float(target), *cells, times[2] / min(times[:2])))
    header = ["", "strong error", *methods, "default ÷ the quicker"]
    c.table("µs per path (and steps) to the same error", header, rows)


def oscillators(paths=64, steps=64):
    def drift(t, y, _):
        x, v = y
        return v, jnp.roll(x, 1) + jnp.roll(x, -1) - 3 * x - 0.1 * v

    fields = drift, lambda t, y, _: (0.0, 0.3 * jnp.sqrt(1 + y[1] ** 2))
    model = jp.SDE(*fields, calculus="ito", noise="diagonal")
    run = functools.partial(jp.simulate, model, t1=1, key=KEY, paths=paths, steps=steps)
    sizes = (100, 1000)
    times = best(
        {n: functools.partial(run, (np.ones(n), np.zeros(n))) for n in sizes}, 3
    )
    rows = [
        (n, t, 1e9 * t / (n * paths * steps)) for n, t in zip(sizes, times, strict=True)
    ]
    title = f"Oscillators on a ring by the default, {paths} paths of {steps} steps"
    c.table(title, ["oscillators", "s", "ns per oscillator and step"], rows)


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


PARTS = [saves, one_path, training, default, oscillators, sobol]

if __name__ == "__main__":
    c.machine()
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
