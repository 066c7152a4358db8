"""Time to a small bias where the noises do not commute: Heston as a plain `SDE`."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from . import common as c
from .common import KEY

PRICE = 4.58356384  # of the call in arXiv:2308.02452, from the characteristic function
TARGET = 0.005
COUNTS = {"splitting": [2, 3, 4, 5, 6, 8, 12], "euler": [12, 32, 48, 64, 96, 128]}
HESTON = jp.SDE(
    lambda t, y, args: jnp.array([0.1 * y[0], 2 * (0.1 - y[1])]),
    lambda t, y, args: jnp.sqrt(jnp.maximum(y[1], 0)) * jnp.diag(y.at[1].set(0.5)),
    calculus="ito",
    noise_shape=(2,),
    noise="general",
)


def error(method, steps, **options):
    def payoff(ys):
        return np.exp(-0.1) * jnp.maximum(ys[-1, 0] - 20, 0) - PRICE

    options |= {"key": KEY, "steps": steps, "method": method}
    return jp.expectation(payoff, HESTON, np.array([20, 0.4]), 1, **options)


def fewest_steps(counts, biases):
    """By the power law between the last count above the target and the next."""
    i = np.flatnonzero(np.abs(biases) > TARGET)[-1]
    return c.steps_for(TARGET, counts[i : i + 2], np.abs(biases[i : i + 2]))


def main():
    c.machine()
    warnings.simplefilter("ignore", jp.SimulationWarning)  # of the square root
    rows, calls = [], {}
    for method, counts in COUNTS.items():
        found = {n: error(method, n, paths=2**22, sampler="sobol") for n in counts}
        rows += [(method, n, float(x.value), float(x.stderr)) for n, x in found.items()]
        steps = fewest_steps(counts, [float(x.value) for x in found.values()])
        calls[method, steps] = functools.partial(error, method, steps, paths=2**16)
    c.table("Bias, from 2²² Sobol paths", ["", "steps", "bias", "standard error"], rows)
    rows = [(*name, 1e3 * timing.best) for name, timing in c.race(calls).items()]
    c.table(f"To a bias of {TARGET}, 65,536 random paths", ["", "steps", "ms"], rows)


if __name__ == "__main__":
    main()
