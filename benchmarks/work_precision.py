"""Every solver's error against its time. Draws docs/work-precision.png."""

import contextlib
import functools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxpoly as jp

from . import common as c
from .common import KEY
from .drawing import Panel, draw
from .equations import assets

tinydiffeq = None
with contextlib.suppress(ImportError):
    import tinydiffeq

TARGET, CELLS, TIMED = 1e-5, 1024, 100
STEPS = 2 ** np.arange(1, 9)
WITH_K = diffrax.SpaceTimeTimeLevyArea
NETWORK = eqx.nn.MLP("scalar", "scalar", 32, 2, jnp.tanh, key=KEY)


class Case(NamedTuple):
    """An equation, and the paths to time it on. `args` is the network."""

    title: str
    drift: object
    diffusion: object
    y0: object
    paths: int
    t1: float = 1.0
    shape: tuple = ()
    ito: bool = False
    additive: bool = False

    def keys(self):
        return jax.random.split(KEY, self.paths)

    def path(self, cells, key, levy_area):
        return jp.BrownianPath(0, self.t1, cells, self.shape, key, levy_area)

    def solve(self, solver, path, steps, args=NETWORK, **options):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(self.drift), diffrax.ControlTerm(self.diffusion, path)
        )
        if self.ito and not isinstance(solver, diffrax.AbstractItoSolver):
            terms = jp.to_stratonovich(terms)
        options.setdefault("adjoint", diffrax.ForwardMode())  # diffrax's leanest loop
        return diffrax.diffeqsolve(
            terms, solver, 0, self.t1, self.t1 / steps, self.y0, args, **options
        ).ys[0]


CASES = {
    "paper": Case("The paper's IGBM", *c.PAPER[1:4], 2000, c.T),
    "additive": Case(
        "(sin y − y/2) dt + dW",
        lambda t, y, args: jnp.sin(y) - y / 2,
        lambda t, y, args: 1.0,
        1.0,
        2000,
        additive=True,
    ),
    "assets": Case("5 correlated assets", *assets(5)[:3], 1000, shape=(5,), ito=True),
    "network, additive": Case(
        "Network drift, additive noise",
        lambda t, y, network: 8 * network(y),
        lambda t, y, args: 1.0,
        1.0,
        500,
        additive=True,
    ),
    "network, scalar": Case(
        "Network drift, scalar noise",
        lambda t, y, network: 8 * network(y),
        lambda t, y, args: 1 + jnp.cos(y) / 2,
        1.0,
        500,
    ),
    "diagonal": Case(
        "16 diagonal noises",
        lambda t, y, args: jnp.sin(y + jnp.roll(y, 1)) - y / 2,
        lambda t, y, args: lineax.DiagonalLinearOperator(1 + jnp.cos(y) / 2),
        jnp.ones(16),
        125,
        shape=(16,),
    ),
}
OURS = {
    "Splitting": jp.Splitting(),
    "Splitting, with K": jp.Splitting(),
    "LogODE": jp.LogODE(),
    "ParabolaODE": jp.ParabolaODE(),
}
ANY_NOISE = "SlowRK", "SPaRK", "GeneralShARK", "Heun", "Midpoint", "Ralston"
ANY_NOISE += "ReversibleHeun", "EulerHeun"


def solvers(case):
    """The names of all that apply. diffrax's Milstein takes no lineax operator."""
    names = [*OURS, *ANY_NOISE]
    names += ["StratonovichMilstein"] * (case is not CASES["diagonal"])
    names += ["ItoMilstein", "Euler"] * (case.ito or case.additive)
    return names + ["ShARK", "SRA1", "SEA"] * case.additive


def solver_and_area(name):
    solver = OURS[name] if name in OURS else getattr(diffrax, name)()
    return solver, WITH_K if name.endswith("with K") else c.AREA


@functools.cache
def fine_paths(key, levy_area):
    """W and H are the same with K and without."""
    case = CASES[key]
    return eqx.filter_jit(jax.vmap(lambda k: case.path(CELLS, k, levy_area)))(
        case.keys()
    )


@functools.cache
def on_fine_paths(key, name):
    """Final states as a function of the number of steps."""
    solver, area = solver_and_area(name)

    @eqx.filter_jit
    def run(paths, steps):
        return eqx.filter_vmap(lambda path: CASES[key].solve(solver, path, steps))(
            paths
        )

    return lambda steps: run(fine_paths(key, area), jnp.asarray(steps, float))


@functools.cache
def exact(key):
    solve = eqx.filter_vmap(lambda p: CASES[key].solve(jp.LogODE(), p, CELLS))
    return eqx.filter_jit(solve)(fine_paths(key, WITH_K))


@functools.cache
def errors(key, name):
    return np.array([c.rms(on_fine_paths(key, name)(n) - exact(key)) for n in STEPS])


def steps_needed(errors):
    """By the power law through the two counts whose errors are nearest the target."""
    last = np.clip(np.sum(errors > TARGET), 1, len(STEPS) - 1)
    return c.steps_for(TARGET, STEPS[last - 1 : last + 1], errors[last - 1 : last + 1])


def outside_diffrax(key):
    """Loops that draw their own noise, with the solver whose errors they share."""
    case, calls = CASES[key], {}
    written = {"calculus": "ito" if case.ito else "stratonovich"}
    sde = jp.SDE(case.drift, case.diffusion, NETWORK, noise_shape=case.shape, **written)
    # The method that docs/methods.md advises. Splitting draws K for one noise.
    costly = "network" in key or key == "diagonal"
    like = ("Splitting" if case.shape else "Splitting, with K") if costly else "LogODE"
    options = {"key": KEY, "paths": case.paths, "steps": TIMED}
    options["method"] = "splitting" if costly else "log_ode"
    ours = jax.jit(lambda: jp.simulate(sde, case.y0, case.t1, **options).ys)
    calls["simulate"] = ours, like
    if tinydiffeq and case.additive:

        def one(key):
            return tinydiffeq.solve_sde(
                lambda y, t: case.drift(t, y, NETWORK),
                lambda y, t: jnp.ones_like(y),
                *(tinydiffeq.SRA1(), 0.0, case.t1, jnp.asarray(case.y0)),
                key=key,
                n_steps=TIMED,
            ).xs

        calls["tinydiffeq's SRA1"] = c.batch(one, case.paths), "SRA1"
    return calls


def as_written(case, name, steps, key, network=NETWORK, **options):
    """One solve, which makes its path as a user would."""
    solver, area = solver_and_area(name)
    return case.solve(solver, case.path(steps, key, area), steps, network, **options)


def curves(key):
    """Each solver's seconds for a step of all the paths, and its errors."""
    case = CASES[key]
    calls = {
        name: (
            c.batch(functools.partial(as_written, case, name, TIMED), case.paths),
            name,
        )
        for name in solvers(case)
    }
    calls |= outside_diffrax(key)
    timings = c.race({name: call for name, (call, _) in calls.items()}, 3)
    return {
        name: (timings[name].best / TIMED, errors(key, like))
        for name, (_, like) in calls.items()
    }


def picture():
    results = {key: curves(key) for key in CASES}
    draw(
        [
            Panel(
                CASES[key].title,
                CASES[key].paths,
                {name: (seconds * STEPS, x) for name, (seconds, x) in each.items()},
            )
            for key, each in results.items()
        ],
        TARGET,
    )
    names = dict.fromkeys(name for each in results.values() for name in each)

    def cell(seconds, error):
        steps = steps_needed(error)
        return f"{float(f'{1e3 * seconds * steps:.2g}'):,g} ({steps:,})"

    rows = [
        (
            name,
            *(cell(*each[name]) if name in each else "" for each in results.values()),
        )
        for name in names
    ]
    c.table("Milliseconds to 1e-5, with the steps", ["", *CASES], rows)


def duel(key, names):
    """Each solver at the steps that it needs."""
    case = CASES[key]
    needed = {name: steps_needed(errors(key, name)) for name in names}

    def one(name, *args, **options):
        return as_written(case, name, needed[name], *args, **options)

    def training(name):
        adjoint = diffrax.RecursiveCheckpointAdjoint()
        options = {"adjoint": adjoint, "max_steps": needed[name]}

        @eqx.filter_jit
        @eqx.filter_grad
        def gradient(network, keys):
            return jnp.mean(
                jax.vmap(lambda k: one(name, k, network, **options))(keys) ** 2
            )

        return functools.partial(gradient, NETWORK, case.keys())

    def solving(name):
        return c.batch(functools.partial(one, name), case.paths)

    def first_call(name):
        jax.clear_caches()
        return c.seconds(solving(name))

    firsts = np.min([[*map(first_call, names)] for _ in range(3)], axis=0)
    timings = c.race({name: solving(name) for name in names}, 8)
    trained = c.race({x: training(x) for x in names}, 3) if "network" in key else {}
    return [
        (
            *(case.title, name, needed[name], 1e3 * timing.best),
            timings[names[0]].best / timing.best,
            1e3 * trained[name].best if trained else "",
            float(first),
        )
        for (name, timing), first in zip(timings.items(), firsts, strict=True)
    ]


def duels():
    splitting = ["Splitting", "Splitting, with K"]
    rows = duel("network, additive", ["ShARK", *splitting])
    rows += duel("network, scalar", ["SlowRK", *splitting])
    rows += duel("diagonal", ["SlowRK", *splitting])
    rows += duel("assets", ["SlowRK", "LogODE"])
    header = [
        "",
        "solver",
        "steps",
        "ms",
        "times sooner",
        "gradient, ms",
        "first call, s",
    ]
    c.table("To a strong error of 1e-5", header, rows)


def main():
    c.machine()
    picture()
    duels()


if __name__ == "__main__":
    main()
