"""`simulate` on equations that users write, against a plain Euler scan."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxpoly as jp

from . import common as c
from .common import KEY, MODEL, Y0, T
from .equations import EQUATIONS, Equation, assets, chain

PATHS, STEPS = 65_536, 32


def plain_euler(equation, paths, steps):
    """What a JAX user would write with no library."""
    h, axes = 1 / steps, len(equation.shape)

    def move(t, y, w):
        def part(y, f, g):
            return y + h * f + jnp.tensordot(jnp.asarray(g), w, axes)

        fields = equation.drift(t, y, None), equation.diffusion(t, y, None)
        return jax.tree.map(part, y, *fields)

    def step(y, inputs):
        t, key = inputs
        w = h**0.5 * jax.random.normal(key, (paths, *equation.shape))
        return jax.vmap(move, (None, 0, 0))(t, y, w), None

    @jax.jit
    def run(key):
        y0 = jax.tree.map(
            lambda y: jnp.broadcast_to(y, (paths, *jnp.shape(y))), equation.y0
        )
        inputs = h * jnp.arange(steps), jax.random.split(key, steps)
        return jax.lax.scan(step, y0, inputs)[0]

    return run


def ours(equation, paths=PATHS, **options):
    return lambda: jp.simulate(
        equation.model, equation.y0, 1.0, key=KEY, paths=paths, steps=STEPS, **options
    )


def compare(title, equations, paths=PATHS, rounds=8, method=None):
    rows = []
    for name, equation in equations.items():
        calls = {
            "plain": functools.partial(plain_euler(equation, paths, STEPS), KEY),
            "default": ours(equation, paths, method=method),
            "euler": ours(equation, paths, method="euler"),
        }
        plain, default, euler = c.race(calls, rounds).values()
        times = (1e9 * t.best / (paths * STEPS) for t in (plain, default, euler))
        ratios = default.best / plain.best, euler.best / plain.best
        rows.append((name, *times, *ratios, default.first))
    label = method or "default"
    header = ["", "plain, ns", f"{label}, ns", "euler, ns"]
    header += [f"{label} ÷ plain", "euler ÷ plain", "first call, s"]
    c.table(f"{title}, {paths:,} paths of {STEPS} steps", header, rows)


def large():
    network = eqx.nn.MLP(4, 4, 32, 2, jnp.tanh, key=KEY)
    neural = Equation(
        lambda t, y, args: network(y), lambda t, y, args: 0.2 * y, jnp.ones(4)
    )
    compare(
        "Correlated assets", {n: assets(n) for n in (10, 20, 50)}, 8192, 3, "log_ode"
    )
    chains = {f"chain of {n:,}": chain(n) for n in (10, 100, 1000)}
    compare(
        "Large states", chains | {"network, 2 × 32 units": neural}, 1024, 4, "log_ode"
    )


def options():
    def igbm(y0=Y0, **options):
        return lambda: jp.simulate(
            MODEL, y0, T, key=KEY, paths=PATHS, steps=STEPS, **options
        )

    calls = {
        "none": igbm(),
        "save_at=[2, 5]": igbm(save_at=[2, 5]),
        "PerPath": igbm(jp.PerPath(jnp.linspace(0.01, 0.1, PATHS))),
    }
    timings = c.race(calls, 40)
    rows = [
        (name, 1e9 * t.best / (PATHS * STEPS), t.best / timings["none"].best)
        for name, t in timings.items()
    ]
    c.table("IGBM with options", ["", "ns per path-step", "÷ none"], rows)


def sweep(sets=4000, steps=1000):
    """Lotka–Volterra with its four rates shared, and with a set for each path."""

    def drift(t, y, rates):
        a, b, c, d = rates
        return jnp.stack([y[0] * (a - b * y[1]), y[1] * (d * y[0] - c)])

    def solve(rates, method):
        fields = drift, lambda t, y, rates: 0.1 * y
        model = jp.SDE(*fields, rates, calculus="ito", noise="diagonal")
        sizes = {"key": KEY, "paths": sets, "steps": steps}
        return lambda: jp.simulate(model, jnp.ones(2), 10.0, method=method, **sizes)

    shared = jnp.array([1.5, 1.0, 3.0, 1.0])
    own = jp.PerPath(
        shared * jax.random.uniform(KEY, (sets, 4), minval=0.8, maxval=1.2)
    )
    rows = []
    for method in ("log_ode", "splitting", "euler"):
        calls = {"shared": solve(shared, method), "own": solve(own, method)}
        one, each = (timing.best for timing in c.race(calls, 4).values())
        rows.append((method, 1e3 * one, 1e3 * each, each / one))
    title = f"Lotka–Volterra, {sets:,} paths of {steps:,} steps"
    c.table(title, ["", "shared, ms", "PerPath, ms", "ratio"], rows)


def main():
    c.machine()
    # Euler's method is unstable on Lorenz's system here, which does not alter its cost.
    warnings.simplefilter("ignore", jp.SimulationWarning)
    compare("Small systems", EQUATIONS)
    options()
    sweep()
    large()


if __name__ == "__main__":
    main()
