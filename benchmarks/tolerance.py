"""How often `tolerance=` is met, and its work beside that of the best fixed choice."""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxpoly as jp

from .common import KEY, MODEL, Y0, T, machine, table
from .references import heston_call

KEYS = 200
STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
HESTON, FELLER = (1.5, 0.04, 0.6, -0.7), (1.5, 0.04, 0.3, -0.7)
DISCOUNT = np.exp(-0.05)


class Problem(NamedTuple):
    payoff: Callable
    model: object
    y0: object
    t1: float
    exact: float
    tolerance: float
    track: object = None
    sampler: str = "random"

    def run(self, payoff=None, **options):
        options = {"key": KEY, "sampler": self.sampler, "track": self.track} | options
        return jp.expectation(payoff or self.payoff, *self[1:4], **options)


PROBLEMS = {
    "IGBM bond, Sobol": Problem(
        lambda ys, area: jnp.exp(-area[-1]),
        *(MODEL, Y0, T, 0.77254918, 1e-5),
        track=jp.Integral(),
        sampler="sobol",
    ),
    "IGBM put": Problem(
        lambda ys: jnp.maximum(0.04 - ys[-1], 0),
        *(MODEL, Y0, T, 0.0255997 - 0.02 * np.exp(-0.5), 4e-5),
    ),
    "Asian call": Problem(
        lambda ys, area: DISCOUNT * jnp.maximum(area[-1] - 2, 0),
        *(jp.GBM(0.05, 0.5), 2.0, 1.0, 0.246416, 1e-3),
        track=jp.Integral(),
    ),
    "Down-and-out call": Problem(
        lambda ys, alive: DISCOUNT * alive[-1] * jnp.maximum(ys[-1] - 100, 0),
        *(jp.GBM(0.05, 0.2), 100.0, 1.0, 8.665472, 0.03),
        track=jp.Survival(lower=90),
    ),
    "Heston call": Problem(
        lambda ys: jnp.maximum(ys[-1, 0] - 100, 0),
        *(jp.Heston(*HESTON), [100, 0.04], 1.0),
        *(heston_call(*HESTON, 100, 0.04, 100, 1), 0.03),
    ),
    "Heston call, Feller's condition met": Problem(
        lambda ys: jnp.maximum(ys[-1, 0] - 100, 0),
        *(jp.Heston(*FELLER), [100, 0.04], 1.0),
        *(heston_call(*FELLER, 100, 0.04, 100, 1), 0.03),
    ),
}


def allowed_stderr(bias, tolerance):
    """The largest at which the error is within the tolerance 95% of the time."""

    def excess(stderr):
        return np.diff(stats.norm.cdf([-tolerance, tolerance], bias, stderr))[0] - 0.95

    return optimize.brentq(excess, 1e-9 * tolerance, tolerance)


def best_fixed(problem):
    """The cheapest steps and paths, for one who knows each step count's true bias."""

    def powers(*x):
        return problem.payoff(*x) ** jnp.array([1, 2])

    best = 1, np.inf
    for steps in STEPS:
        run = functools.partial(problem.run, steps=steps)
        mean, square = run(powers, paths=2**20, sampler="sobol").value
        if abs(bias := mean - problem.exact) >= problem.tolerance:
            continue
        stderr = allowed_stderr(bias, problem.tolerance)
        paths = int(np.ceil((square - mean**2) / stderr**2))
        if problem.sampler == "sobol":
            sizes = (2**k for k in range(14, 24))
            paths = next((n for n in sizes if run(paths=n).stderr <= stderr), np.inf)
        best = min(best, (steps, paths), key=np.prod)
        if abs(bias) < problem.tolerance / 5:  # more steps cannot pay
            break
    return best


def row(name, problem):
    def runs(count, tolerance):
        keys = jax.random.split(jax.random.key(1), count)
        results = [problem.run(key=key, tolerance=tolerance) for key in keys]
        errors = np.array([abs(x.value - problem.exact) for x in results])
        return np.mean(errors <= tolerance), np.mean([x.work for x in results])

    steps, paths = best_fixed(problem)
    within, work = runs(KEYS, problem.tolerance)
    _, tighter = runs(1, problem.tolerance / 10)
    fixed = f"{steps} × {paths:,}"
    ratios = float(work / (steps * paths)), float(tighter / work)
    return name, problem.tolerance, f"{within:.1%}", fixed, *ratios


if __name__ == "__main__":
    machine()
    chosen = [x for x in PROBLEMS if all(word in x for word in sys.argv[1:])]
    table(
        f"To a tolerance, over {KEYS} keys",
        (
            *("Problem", "Tolerance", "Within it", "Best fixed steps × paths"),
            *("Mean work over the best", "Work for a tenth of the tolerance"),
        ),
        [row(name, PROBLEMS[name]) for name in chosen],
    )
