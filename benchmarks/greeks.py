"""What Greeks and first calls cost, beside a plain scan, and Dr.Jit if it is installed.

Name some of the sections on the command line to run only those.
"""

import functools
import importlib.util
import math
import os
import subprocess
import sys
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp
from tests.models import references as exact

from . import common as c
from .common import KEY, MODEL, SIGMA, Y0, A, B, T

HAS_DRJIT = importlib.util.find_spec("drjit") is not None
if HAS_DRJIT:
    from . import drjit_paths

PATHS, STEPS = 2**16, 32
HESTON, STRIKE = np.array([2, 0.09, 0.2, -0.7, 0.03, 100, 0.09]), 100.0  # κ θ σ ρ r S v
# The move for which each Greek is quoted: one unit of κ and of S, and else one point.
MOVES = np.array([1, 0.01, 0.01, 0.01, 0.01, 1, 0.01])


def _call(x, price):
    return jnp.exp(-x[4]) * jnp.maximum(price - STRIKE, 0)


def _mean(payoff, model, y0, **options):
    options = {"key": KEY, "paths": PATHS, "steps": STEPS} | options
    return jp.expectation(payoff, model, y0, 1.0, **options)


def heston(x, **options):
    return _mean(lambda ys: _call(x, ys[-1, 0]), jp.Heston(*x[:5]), x[5:], **options)


def heston_sde(x, **options):
    kappa, theta, sigma, rho, rate, _, _ = x

    def drift(t, y, args):
        return jnp.array([rate * y[0], kappa * (theta - y[1])])

    def diffusion(t, y, args):
        mix = jnp.array([[rho * y[0], jnp.sqrt(1 - rho**2) * y[0]], [sigma, 0]])
        return jnp.sqrt(jnp.maximum(y[1], 0)) * mix

    model = jp.SDE(drift, diffusion, calculus="ito", noise_shape=(2,), noise="general")
    return _mean(lambda ys: _call(x, ys[-1, 0]), model, x[5:], **options)


def log_euler(x, **options):
    """The same in log S, by Euler's method, as the peers have it."""
    kappa, theta, sigma, rho, rate, price, v0 = x

    def drift(t, y, args):
        return jnp.array([rate - y[1] / 2, kappa * (theta - y[1])])

    def diffusion(t, y, args):
        mix = jnp.array([[rho, jnp.sqrt(1 - rho**2)], [sigma, 0]])
        return jnp.sqrt(jnp.maximum(y[1], 0)) * mix

    model = jp.SDE(drift, diffusion, calculus="ito", noise_shape=(2,), noise="general")
    y0 = jnp.array([jnp.log(price), v0])
    options["method"] = "euler"
    return _mean(lambda ys: _call(x, jnp.exp(ys[-1, 0])), model, y0, **options)


def predators(x, passed=5):
    """Lotka and Volterra's equations, with four rates, a volatility and two starts.

    If all seven are `passed` as args, nine numbers vary, which is reverse mode's share.
    """

    def drift(t, y, x):
        return jnp.stack([y[0] * (x[0] - x[1] * y[1]), y[1] * (x[3] * y[0] - x[2])])

    fields = drift, lambda t, y, x: x[4] * y
    model = jp.SDE(*fields, x[:passed], calculus="ito", noise="diagonal")
    return _mean(lambda ys: ys[-1, 0], model, x[5:])


def local_volatility(table, **options):
    times, prices = np.linspace(0, 1, len(table)), np.linspace(50, 200, table.shape[1])

    def diffusion(t, S, table):
        row = jax.vmap(lambda column: jnp.interp(t, times, column), 1)(table)
        return jnp.interp(S, prices, row) * S

    model = jp.SDE(lambda t, S, _: 0.03 * S, diffusion, table, calculus="ito")
    return _mean(lambda ys: jnp.maximum(ys[-1] - STRIKE, 0), model, 100.0, **options)


def plain_payoffs(x, steps=STEPS):
    """What a JAX user would write with no library: Euler's method in log S."""
    (kappa, theta, sigma, rho, rate, price, v0), h = x, 1 / steps

    def step(y, key):
        (s, v), (z1, z2) = y, jax.random.normal(key, (2, PATHS))
        root = jnp.sqrt(jnp.maximum(v, 1e-12) * h)
        s += (rate - v / 2) * h + root * (rho * z1 + jnp.sqrt(1 - rho**2) * z2)
        return (s, v + kappa * h * (theta - v) + sigma * root * z1), None

    start = jnp.full(PATHS, jnp.log(price)), jnp.full(PATHS, v0)
    (s, _), _ = jax.lax.scan(step, start, jax.random.split(KEY, steps))
    return _call(x, jnp.exp(s))


def plain(x, steps=STEPS):
    return plain_payoffs(x, steps).mean()


RATES = np.array([1.5, 1, 3, 1, 0.1, 1, 1])
TABLE = 0.2 + 0.05 * np.cos(np.arange(44).reshape(4, 11) / 3)
CASES = {
    "Heston": (heston, HESTON),
    "Lotka–Volterra": (predators, RATES),
    "Lotka–Volterra, in reverse": (functools.partial(predators, passed=7), RATES),
    "Heston as an SDE": (heston_sde, HESTON),
    "Heston as an SDE, Euler": (log_euler, HESTON),
    "Table": (local_volatility, TABLE),
    "Table, Euler": (functools.partial(local_volatility, method="euler"), TABLE),
}


def _value(estimate):
    return lambda x: estimate(x).value


def ratios():
    prices = {name: (_value(f), x) for name, (f, x) in CASES.items()}
    rows, scale = [], 1e9 / (PATHS * STEPS)
    for name, (price, x) in (prices | {"A plain scan": (plain, HESTON)}).items():
        functions = price, jax.value_and_grad(price)
        calls = {f: functools.partial(jax.jit(f), x) for f in functions}
        value, greeks = (t.best * scale for t in c.race(calls, 3).values())
        rows.append((name, x.size, value, greeks, greeks / value))
    header = ["", "Greeks", "value, ns", "with Greeks, ns", "ratio"]
    c.table(f"Under jit, {PATHS:,} paths of {STEPS} steps", header, rows)


def drjit(paths=2**17, steps=100):
    if not HAS_DRJIT:
        return
    sizes = {"paths": paths, "steps": steps}
    pairs = {
        "IGBM": (
            lambda: jp.expectation(jnp.sum, MODEL, Y0, T, key=KEY, **sizes).value,
            lambda: drjit_paths.igbm(A, B, SIGMA, Y0, T, **sizes),
        ),
        "Heston as an SDE, Euler": (
            lambda: log_euler(HESTON, **sizes).value,
            lambda: drjit_paths.heston_calls([HESTON], STRIKE, **sizes)[0],
        ),
    }
    rows, scale = [], 1e9 / (paths * steps)
    for name, calls in pairs.items():
        ours, theirs = (t.best * scale for t in c.race(dict(enumerate(calls))).values())
        rows.append((name, ours, theirs, ours / theirs, *(float(f()) for f in calls)))
    header = ["", "ours, ns", "Dr.Jit, ns", "ratio", "our mean", "its mean"]
    c.table(f"With no outer jit, {paths:,} paths of {steps} steps", header, rows)


def _greeks(price, x=HESTON):
    return jax.jit(jax.value_and_grad(price))(x)


def _bumped(paths, steps):
    points = [HESTON, *(HESTON + 1e-6 * np.eye(7))]
    price, *others = drjit_paths.heston_calls(points, STRIKE, paths, steps)
    return price, (np.array(others) - price) / 1e-6


FIRST_CALLS = {
    "An Euler price: a plain scan": lambda: jax.jit(plain)(HESTON),
    "An Euler price: ours": lambda: log_euler(HESTON).value,
    "Seven Greeks: a plain scan": lambda: _greeks(plain),
    "Seven Greeks: Heston": lambda: _greeks(_value(heston)),
    "Seven Greeks: Heston as an SDE": lambda: _greeks(_value(heston_sde)),
}


def _first_call(expression):
    """Seconds in a fresh process, after the imports, and with no cache on disk."""
    script = (
        "from benchmarks.greeks import *\n"
        "jp.expectation, jp.Heston, jp.SDE, jnp.ones(2).sum()\n"
        f"print(c.seconds({expression}))"
    )
    with tempfile.TemporaryDirectory() as home:  # where Dr.Jit keeps its kernels
        settings = os.environ | {"HOME": home, "JAX_ENABLE_COMPILATION_CACHE": "0"}
        command = [sys.executable, "-W", "ignore", "-c", script]
        return float(subprocess.check_output(command, env=settings))


def first_calls():
    rows = [(name, _first_call(f"FIRST_CALLS[{name!r}]")) for name in FIRST_CALLS]
    c.table(f"First calls, {PATHS:,} paths of {STEPS} steps", ["", "seconds"], rows)


def _quoted(price_and_greeks):
    price, greeks = price_and_greeks
    return np.append(price, MOVES * greeks)


def _errors(estimate, **sizes):
    """The largest error and standard error among the price and its quoted Greeks."""
    fourier = functools.partial(exact.heston_call, expiry=1, strike=STRIKE)
    truth = _quoted((fourier(*HESTON), exact.slopes(fourier, HESTON)))

    def batches(x):
        return (estimate(x, **sizes).batches,) * 2

    slopes, prices = jax.jacfwd(batches, has_aux=True)(HESTON)
    each = np.array(list(map(_quoted, zip(prices, slopes, strict=True))))
    stderr = each.std(axis=0, ddof=1) / len(each) ** 0.5
    return abs(each.mean(axis=0) - truth).max(), stderr.max()


def ours_within(paths, steps, sampler):
    price = _value(functools.partial(heston, paths=paths, steps=steps, sampler=sampler))
    return functools.partial(jax.jit(jax.value_and_grad(price)), HESTON)


def plain_within(steps):
    price = functools.partial(plain, steps=steps)
    return functools.partial(jax.jit(jax.value_and_grad(price)), HESTON)


def drjit_within(steps):
    return functools.partial(_bumped, PATHS, steps)


def within_a_cent(half=0.005, steps=8, sobol=2**18, coarse=8):
    """Half of the cent goes to the bias, and half to two standard errors.

    Euler's bias falls as 1 / steps, and is measured on Sobol points. Times on random
    points are scaled from `PATHS`, and the price has the largest variance there.
    """
    error, stderr = _errors(heston, paths=sobol, steps=steps, sampler="sobol")
    print(f"\nOurs on Sobol points: largest error {error:.4f} ± {stderr:.4f}")
    bias, stderr = _errors(log_euler, paths=2**20, steps=coarse, sampler="sobol")
    print(f"Euler's at {coarse} steps: largest error {bias:.4f} ± {stderr:.4f}")
    fine = math.ceil(coarse * bias / half)
    many = math.ceil((2 * plain_payoffs(HESTON).std() / half) ** 2)
    runs = {  # the call, its paths, and the paths and steps that are needed
        "Sobol": (f"ours_within({sobol}, {steps}, 'sobol')", sobol, sobol, steps),
        "Random": (f"ours_within({sobol}, {steps}, 'random')", sobol, many, steps),
        "A plain scan": (f"plain_within({fine})", PATHS, many, fine),
    }
    if HAS_DRJIT:
        runs["Dr.Jit, bumped"] = f"drjit_within({fine})", PATHS, many, fine
    times = c.race({name: eval(run[0]) for name, run in runs.items()}, 3)
    rows = []
    for name, (call, run, paths, steps) in runs.items():
        later = times[name].best * paths / run
        first = later + _first_call(call) - times[name].best
        rows.append((name, f"{paths:,}", steps, later, first))
    header = ["", "paths", "steps", "seconds", "with compiling"]
    c.table("A Heston call and its seven Greeks within 0.01", header, rows)


SECTIONS = [ratios, drjit, first_calls, within_a_cent]

if __name__ == "__main__":
    c.machine()
    warnings.simplefilter("ignore", jp.SimulationWarning)
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
