"""The solvers and the path inside diffrax. Draws docs/work-precision.png."""

from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from matplotlib.figure import Figure

import jaxpoly as jp

from . import common as c
from .common import KEY, PAPER, Problem

PATHS, CELLS, TARGET = 5000, 2048, 1e-5
NONLINEAR = Problem(
    "dy = (sin y − y/2) dt + (1 + cos(y)/2) ∘ dW",
    lambda t, y, args: jnp.sin(y) - y / 2,
    lambda t, y, args: 1 + jnp.cos(y) / 2,
    1.0,
    1.0,
)
ADDITIVE = NONLINEAR._replace(
    title="dy = (sin y − y/2) dt + dW", diffusion=lambda t, y, args: 1.0
)
SOLVERS = {
    "LogODE": jp.LogODE(),
    "ParabolaODE": jp.ParabolaODE(),
    "ParabolaODE, corrected": jp.ParabolaODE(corrected=True),
    "SlowRK": diffrax.SlowRK(),
    "Milstein": diffrax.StratonovichMilstein(),
    "ShARK": diffrax.ShARK(),
}


def on_fine_path(problem, solver, paths=2000, cells=CELLS):
    """Final states as a function of the number of steps, on one set of paths."""

    @jax.jit
    def ends(steps):
        def one(key):
            path = c.PATHS["BrownianPath"](problem, cells, key)
            return c.diffeqsolve(problem, solver, path, steps).ys

        return jax.vmap(one)(jax.random.split(KEY, paths))

    return ends


def work_precision(problem, axes, steps):
    """Errors are on one fine path. Times are on a path with one cell to a step."""
    exact, rows = on_fine_path(problem, jp.LogODE())(CELLS), []
    names = [name for name in SOLVERS if name != "ShARK" or problem is ADDITIVE]
    times = [
        c.race(
            {
                name: c.solves(problem, SOLVERS[name], "BrownianPath", n, PATHS)
                for name in names
            },
            3,
        )
        for n in steps
    ]
    for name in names:
        ends = on_fine_path(problem, SOLVERS[name])
        errors = [c.rms(ends(n) - exact) for n in steps]
        axes.loglog([t[name].best for t in times], errors, "o-", label=name)
        needed = c.steps_for(TARGET, steps, errors)
        per_step = times[-1][name].best / steps[-1]
        rows.append([name, needed, needed * per_step, times[-1][name].first])
    within_reach = [row for row in rows if row[1] <= 1000]
    calls = {
        name: c.solves(problem, SOLVERS[name], "BrownianPath", n, PATHS)
        for name, n, *_ in within_reach
    }
    for row, timing in zip(within_reach, c.race(calls).values(), strict=True):
        row[2] = timing.best
    axes.set(
        title=problem.title,
        xlabel=f"seconds for {PATHS:,} paths",
        ylabel="strong error",
    )
    axes.grid(alpha=0.25)
    c.table(
        f"{problem.title}: to an error of 1e-5 (extrapolated beyond 1,000 steps)",
        ["", "steps", "seconds", "first call, s"],
        rows,
    )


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


def costly_fields():
    network = eqx.nn.MLP("scalar", "scalar", 32, 2, jnp.tanh, key=KEY)
    neural = NONLINEAR._replace(
        title="network drift, 2 × 32 units", drift=lambda t, y, args: 8 * network(y)
    )
    additive = neural._replace(
        title="the same, additive noise", diffusion=ADDITIVE.diffusion
    )
    diagonal = Problem(
        "16 diagonal noises",
        lambda t, y, args: jnp.sin(y + jnp.roll(y, 1)) - y / 2,
        lambda t, y, args: lineax.DiagonalLinearOperator(1 + jnp.cos(y) / 2),
        jnp.ones(16),
        1.0,
        (16,),
    )
    rows = []
    for problem, peer in [
        (neural, "SlowRK"),
        (additive, "ShARK"),
        (diagonal, "SlowRK"),
    ]:
        ends = {
            name: on_fine_path(problem, SOLVERS[name], 500, 1024)
            for name in ("LogODE", peer)
        }
        calls = {
            name: c.solves(problem, SOLVERS[name], "BrownianPath", 64, 500)
            for name in ends
        }
        exact = ends["LogODE"](1024)
        for name, (first, best, _) in c.race(calls, 3).items():
            error = c.rms(ends[name](64) - exact)
            to_target = best * (error / TARGET) ** (2 / 3)
            rows.append((problem.title, name, error, best, to_target, first))
    header = [
        "",
        "solver",
        "error",
        "seconds",
        "to 1e-5 at order 1.5, s",
        "first call, s",
    ]
    c.table("Costly fields, 500 paths of 64 steps", header, rows)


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
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    panels = figure.subplots(1, 3)
    for problem, axes in zip([PAPER, NONLINEAR, ADDITIVE], panels, strict=True):
        work_precision(problem, axes, [16, 64, 256])
    figure.legend(
        *panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=6
    )
    figure.savefig(Path(__file__).parents[1] / "docs" / "work-precision.png", dpi=110)
    paths_and_gradients()
    costly_fields()
    adaptive_steps()


if __name__ == "__main__":
    main()
