"""Timing, tables, and the paper's model."""

import subprocess
import sys
import time
from typing import NamedTuple

import diffrax
import jax
import numpy as np

import jaxpoly as jp

jax.config.update("jax_enable_x64", True)

A, B, SIGMA, Y0, T = 0.1, 0.04, 0.6, 0.06, 5.0
MODEL = jp.IGBM(A, B, SIGMA)
KEY = jax.random.key(0)


class Problem(NamedTuple):
    """A Stratonovich equation."""

    title: str
    drift: object
    diffusion: object
    y0: object
    t1: float
    shape: tuple = ()


PAPER = Problem(
    "The paper's IGBM",
    lambda t, y, args: A * B - (A + SIGMA**2 / 2) * y,
    lambda t, y, args: SIGMA * y,
    Y0,
    T,
)
AREA = diffrax.SpaceTimeLevyArea
PATHS = {
    "BrownianPath": lambda p, n, key: jp.BrownianPath(0, p.t1, n, p.shape, key),
    "VirtualBrownianTree": lambda p, n, key: diffrax.VirtualBrownianTree(
        0, p.t1, p.t1 / n, p.shape, key, AREA
    ),
    "UnsafeBrownianPath": lambda p, n, key: diffrax.UnsafeBrownianPath(
        p.shape, key, AREA
    ),
}


def diffeqsolve(problem, solver, path, steps, **options):
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(problem.drift), diffrax.ControlTerm(problem.diffusion, path)
    )
    options.setdefault("adjoint", diffrax.ForwardMode())  # diffrax's leanest loop
    return diffrax.diffeqsolve(
        terms, solver, 0, problem.t1, problem.t1 / steps, problem.y0, **options
    )


def batch(one, paths):
    """A call that runs `one(key)` for `paths` keys, compiled on first use."""
    keys, run = jax.random.split(KEY, paths), jax.jit(jax.vmap(one))
    return lambda *args: run(keys, *args)


def solves(problem, solver, path, steps, paths):
    def one(key):
        return diffeqsolve(problem, solver, PATHS[path](problem, steps, key), steps).ys

    return batch(one, paths)


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


class Timing(NamedTuple):
    first: float
    best: float
    median: float


def race(calls, rounds=7):
    """Time each call. Taking turns spreads a shared machine's noise over all."""
    first = {name: seconds(call) for name, call in calls.items()}
    times = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            repeats = 1 if times[name] and min(times[name]) > 0.2 else 3
            times[name] += [seconds(call) for _ in range(repeats)]
    return {
        name: Timing(first[name], min(t), np.median(t)) for name, t in times.items()
    }


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def steps_for(target, steps, errors):
    """Steps to reach an error, by the fitted power law."""
    slope, intercept = np.polyfit(np.log(errors), np.log(steps), 1)
    return int(np.ceil(np.exp(slope * np.log(target) + intercept)))


def peak_megabytes(statement):
    """The peak resident memory of a fresh process that runs `statement`, on Linux."""
    script = (
        f"from benchmarks.common import *\njax.block_until_ready({statement})\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    if sys.platform != "linux":
        return float("nan")
    return int(subprocess.check_output([sys.executable, "-c", script])) * 1024 / 1e6


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(x):
    if not isinstance(x, float):
        return str(x)
    return f"{x:.3g}" if x < 999 else f"{x:,.0f}"


def machine():
    python, device = sys.version.split()[0], jax.devices()[0].device_kind
    print(f"\nJAX {jax.__version__}, Python {python}, {device}")
