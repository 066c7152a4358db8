"""What XLA's GPU compiler makes of jaxpoly, a plain scan and diffrax, for an H100."""

import os

os.environ["EQX_ON_ERROR"] = "nan"  # diffrax's checks would call back to the host

import diffrax
import jax
import jax.numpy as jnp

import jaxpoly as jp

from . import common as c
from . import gpu_compiler
from .engine import plain_euler
from .equations import Equation, heston

PATHS, STEPS = 2**20, 100
SIZES = {"paths": PATHS, "steps": STEPS}
IGBM = Equation(
    lambda t, y, args: c.A * (c.B - y), lambda t, y, args: c.SIGMA * y, c.Y0
)


def in_diffrax(equation):
    def one(key):
        path = diffrax.UnsafeBrownianPath(equation.shape, key)
        problem = c.Problem("", *equation[:2], jnp.asarray(equation.y0), 1.0)
        return c.diffeqsolve(problem, diffrax.Euler(), path, STEPS).ys

    return lambda key: jax.vmap(one)(jax.random.split(key, PATHS))


def calls():
    model, two = jp.IGBM(c.A, c.B, c.SIGMA), heston()

    def igbm(**options):
        return lambda key: jp.simulate(model, c.Y0, c.T, key=key, **SIZES, **options).ys

    def sde(**options):
        options |= SIZES
        return lambda key: jp.simulate(two.model, two.y0, 1, key=key, **options).ys

    def bonds(key):
        return jp.bond_prices(model, c.Y0, [1, 2, 3, 4, 5], key=key, **SIZES).value

    return {
        "IGBM: `simulate`": igbm(),
        "IGBM: with five saved times": igbm(save_at=[1, 2, 3, 4, 5]),
        "IGBM: five bonds on Sobol points": bonds,
        "IGBM: plain Euler scan": plain_euler(IGBM, PATHS, STEPS),
        "IGBM: diffrax's Euler": in_diffrax(IGBM),
        "Two states: `simulate`": sde(),
        'Two states: `method="euler"`': sde(method="euler"),
        "Two states: plain Euler scan": plain_euler(two, PATHS, STEPS),
        "Two states: diffrax's Euler": in_diffrax(two),
    }


def main():
    jax.config.update("jax_enable_x64", False)
    rows = []
    for name, call in calls().items():
        lowered = gpu_compiler.lower(call, c.KEY, on=gpu_compiler.mesh())
        found = gpu_compiler.count(lowered.compile(), trips=STEPS)
        per_step = found.launches / STEPS, found.bytes / (STEPS * PATHS)
        rows.append((name, *per_step, found.waits / STEPS, found.temporary / 2**20))
    header = ["", "Launches a step", "Bytes a path-step", "Waits a step", "MiB"]
    c.table(f"JAX {jax.__version__}, {PATHS:,} paths of {STEPS} steps", header, rows)


if __name__ == "__main__":
    main()
