"""Noise that does not commute: the area in diffrax, `degree=`, and antithetic twins."""

import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpoly as jp

from . import common as c
from .common import KEY, Problem
from .references import heston_call

_normal = np.random.default_rng(0).standard_normal
INNER, OUTER = _normal((16, 4)) / 2, _normal((4, 3, 16)) / 16


def _turns(t, y, args):
    return jnp.array([[0, y[2]], [-y[2], 0], [y[1], -y[0]]]) / 2


def _volatility(t, y, args):
    return jnp.array([[0.4 * jnp.exp(y[1]), 0], [-0.3, 0.4]])


PROBLEMS = [
    Problem(
        "Two rotations", lambda t, y, _: 0 * y, _turns, np.ones(3) / 3**0.5, 1, (2,)
    ),
    Problem(
        "Stochastic volatility",
        lambda t, y, _: jnp.array([0, -y[1]]),
        *(_volatility, np.zeros(2), 1, (2,)),
    ),
    Problem(
        "A network, 3 noises",
        lambda t, y, _: -y,
        lambda t, y, _: OUTER @ jnp.tanh(INNER @ y),
        *(np.ones(4), 1, (3,)),
    ),
]
SOLVERS = {
    "LogODE": jp.LogODE(noise="general"),
    "Heun": diffrax.Heun(),
    "GeneralShARK": diffrax.GeneralShARK(),
    "SPaRK": diffrax.SPaRK(),
}


def in_diffrax(problem, target=1e-3, paths=32, cells=2**15):
    keys, counts = jax.random.split(KEY, paths), [16, 32, 64, 128, 256, 512]

    @eqx.filter_jit
    def make(kind):
        return eqx.filter_vmap(
            lambda k: jp.BrownianPath(0, 1, cells, problem.shape, k, kind)
        )(keys)

    @eqx.filter_jit
    def solve(solver, batch, steps):
        def one(path):
            return c.diffeqsolve(problem, solver, path, steps, max_steps=None).ys[0]

        return eqx.filter_vmap(one)(batch)

    # The same path, without the tables of A for the solvers that do not read them.
    kinds = dict.fromkeys(SOLVERS, diffrax.SpaceTimeTimeLevyArea)
    kinds["LogODE"] = jp.SpaceSpaceLevyArea
    made = {kind: make(kind) for kind in set(kinds.values())}
    making = c.race({kind: lambda kind=kind: make(kind) for kind in made}, rounds=1)

    def ends(name, steps):
        return solve(SOLVERS[name], made[kinds[name]], jnp.array(float(steps)))

    exact = ends("LogODE", 8192)
    for name in SOLVERS:

        def error(steps, name=name):
            return c.rms(np.linalg.norm(ends(name, steps) - exact, axis=1))

        errors = list(map(error, counts))
        order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
        steps = c.steps_for(target, counts, errors)
        time = c.race({name: lambda x=(name, steps): ends(*x)}, rounds=2)[name].best
        times = 1e3 * time, 1e3 * making[kinds[name]].best
        yield problem.title, name, float(order), steps, f"{error(steps):.1e}", *times


def as_sde(problem):
    options = {"noise_shape": problem.shape, "noise": "general"}
    return jp.SDE(problem.drift, problem.diffusion, calculus="stratonovich", **options)


def by_degree(problem, target=1e-3, paths=4096):
    methods = {x: x for x in ("euler", "milstein", "splitting", "log_ode")}
    methods |= {f"LogODE(degree={n})": jp.LogODE(degree=n) for n in (4, 16)}
    model, start = as_sde(problem), (problem.y0, problem.t1)
    sizes = {"paths": 512, "steps": [32, 128, 512], "fine_steps": 8192}
    study = jp.convergence(model, *start, key=KEY, methods=methods, **sizes)
    steps = {name: int(study.steps_for(name, target)) for name in methods}

    def call(name):
        sizes = {"paths": paths, "steps": steps[name], "method": methods[name]}
        return lambda: jp.simulate(model, *start, key=KEY, **sizes).ys

    times = c.race({name: call(name) for name in methods}, rounds=2)
    c.table(
        f"{problem.title} in `simulate`: a strong error of {target:g}, {paths} paths",
        ["Method", "Steps", "ms"],
        ((name, steps[name], 1e3 * times[name].best) for name in methods),
    )


def area_errors(degrees=(2, 3, 4, 8, 16), fine=100):
    """The third number of the state is the area, and one step is its estimate."""

    def lifted(t, y, args):
        return jnp.array([[1, 0], [0, 1], [-y[1] / 2, y[0] / 2]])

    model = as_sde(Problem("", lambda t, y, _: 0 * y, lifted, None, 1, (2,)))
    sizes = {"key": KEY, "paths": 2**15, "steps": [1], "fine_steps": fine}
    methods = {n: jp.LogODE(degree=n) for n in degrees}
    study = jp.convergence(model, np.zeros(3), 1, methods=methods, **sizes)

    def row(n):
        (root,), (stderr,) = study.strong[n], study.strong_stderr[n]
        square = root**2 + 1 / (8 * max(degrees) - 4) / fine  # the reference's own
        return n, 8 * n - 4, f"{1 / square:.1f} ± {2 * stderr / root**3:.1f}"

    header = ["Degree", "8n − 4", "h² / mean square error"]
    c.table("The area's error in `simulate`", header, map(row, degrees))


def twins(tolerances=(0.1, 0.03, 0.01, 0.003)):
    kappa, theta, sigma, rho = parameters = 1.5, 0.04, 0.3, -0.7
    model = jp.SDE(
        lambda t, y, _: jnp.array([0, kappa * (theta - y[1])]),
        lambda t, y, _: (
            jnp.sqrt(jnp.maximum(y[1], 0)) * jnp.diag(jnp.array([y[0], sigma]))
        ),
        calculus="ito",
        noise_shape=(2,),
        noise="general",
        correlation=rho,
    )
    exact = heston_call(*parameters, 100, theta, 100, 1)

    def row(tolerance):
        options = {"key": KEY, "tolerance": tolerance, "method": "splitting"}
        found = jp.expectation(
            lambda ys: jnp.maximum(ys[-1, 0] - 100, 0),
            model,
            [100, theta],
            1,
            **options,
        )
        return tolerance, float(found.value - exact), f"{found.work:.2e}", found.steps

    header = ["Tolerance", "Error", "Path-steps", "Finest steps"]
    c.table("A call on Heston as an `SDE`, σ = 0.3", header, map(row, tolerances))


def orders():
    c.table(
        "An error of 1e-3 in `diffeqsolve`, on 32 paths of 2¹⁵ cells",
        ["Equation", "Solver", "Order", "Steps", "Error", "ms", "ms to make the paths"],
        [row for problem in PROBLEMS for row in in_diffrax(problem)],
    )


PARTS = {
    "orders": orders,
    "errors": area_errors,
    "degrees": lambda: by_degree(PROBLEMS[1]),
    "twins": twins,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
    c.machine()
