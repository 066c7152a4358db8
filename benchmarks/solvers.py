"""Brownian paths and adaptive steps inside diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from . import common as c
from .common import KEY, PAPER, Problem

PATHS = 5000


def paths_and_gradients():
    def gradient(path):
        def end(y0, key):
            control = c.PATHS[path](PAPER, 100, key)
            adjoint = diffrax.RecursiveCheckpointAdjoint()
            problem = PAPER._replace(y0=y0)
            return c.diffeqsolve(
                problem, diffrax.SlowRK(), control, 100, adjoint=adjoint, max_steps=100
            ).ys[0]

        return c.batch(lambda key: jax.grad(end)(PAPER.y0, key), PATHS)

    sde = jp.SDE(PAPER.drift, PAPER.diffusion, calculus="stratonovich")
    calls = {
        f"SlowRK on {path}": c.solves(PAPER, diffrax.SlowRK(), path, 100, PATHS)
        for path in c.PATHS
    }
    calls |= {
        f"its gradient on {path}": gradient(path)
        for path in ("BrownianPath", "VirtualBrownianTree")
    }
    calls["simulate, as an SDE"] = lambda: jp.simulate(
        sde, PAPER.y0, PAPER.t1, key=KEY, paths=PATHS, steps=100
    )
    rows = [
        (name, 1e9 * t.best / (100 * PATHS), t.first)
        for name, t in c.race(calls, 4).items()
    ]
    c.table(
        f"The paper's model, {PATHS:,} paths of 100 steps",
        ["", "ns per path-step", "first call, s"],
        rows,
    )


def adaptive_steps(paths=500, cells=2**14):
    """A drift that bends only near zero, so that most steps could be long."""
    problem = Problem(
        "",
        lambda t, y, args: -jnp.tanh(10 * y) * jnp.exp(-4 * y**2),
        lambda t, y, args: 1.0,
        1.0,
        4.0,
    )

    def solve(key, steps, controller):
        path = c.PATHS["BrownianPath"](problem, cells, key)
        solution = c.diffeqsolve(
            problem,
            jp.LogODE(),
            path,
            steps,
            stepsize_controller=controller,
            max_steps=cells,
        )
        return solution.ys, solution.stats["num_steps"]

    def run(steps, controller):
        return c.batch(lambda key: solve(key, steps, controller), paths)

    exact, _ = run(cells, diffrax.ConstantStepSize())()
    counts = [128, 256, 512, 1024]
    fixed = [c.rms(run(n, diffrax.ConstantStepSize())()[0] - exact) for n in counts]
    rows = []
    for atol in (1e-4, 1e-5):
        adaptive = run(
            16, diffrax.PIDController(0, atol, pcoeff=0.1, icoeff=0.3, dtmax=0.05)
        )
        ys, taken = adaptive()
        error = c.rms(ys - exact)
        needed = c.steps_for(error, counts, fixed)
        rows.append((atol, error, float(np.mean(taken)), int(np.max(taken)), needed))
    header = [
        "atol",
        "error",
        "mean steps, with rejections",
        "most steps",
        "fixed steps for that error",
    ]
    c.table("Adaptive LogODE on dy = −tanh(10y) exp(−4y²) dt + dW, T = 4", header, rows)


def main():
    c.machine()
    paths_and_gradients()
    adaptive_steps()


if __name__ == "__main__":
    main()
