"""Every solver's error against its time. Draws docs/work-precision.png."""

import contextlib
import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import jaxpoly as jp

from . import common as c
from .common import KEY
from .equations import assets

tinydiffeq = None
with contextlib.suppress(ImportError):
    import tinydiffeq

TARGET, CELLS, TIMED = 1e-5, 1024, 32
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
    sde = jp.SDE(case.drift, case.diffusion, NETWORK, calculus="ito")
    options = {"key": KEY, "paths": case.paths, "steps": TIMED, "method": "splitting"}
    ours = jax.jit(lambda: jp.simulate(sde, case.y0, case.t1, **options).ys)
    calls["simulate, splitting"] = ours, "Splitting, with K"
    if tinydiffeq:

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


def curves(key):
    """Each solver's seconds for a step of all the paths, and its errors."""
    case = CASES[key]
    calls = {
        name: (functools.partial(on_fine_paths(key, name), TIMED), name)
        for name in solvers(case)
    }
    calls |= outside_diffrax(key) if case.additive else {}
    timings = c.race({name: call for name, (call, _) in calls.items()}, 4)
    return {
        name: (timings[name].best / TIMED, errors(key, like))
        for name, (_, like) in calls.items()
    }


def draw(results):
    figure = Figure(figsize=(13, 9), layout="constrained")
    names = list(dict.fromkeys(name for each in results.values() for name in each))
    bold = {
        "Splitting": ("#c62828", "-"),
        "Splitting, with K": ("#c62828", "--"),
        "simulate, splitting": ("#c62828", ":"),
        "LogODE": ("#1565c0", "-"),
        "ParabolaODE": ("#1565c0", "--"),
    }
    styles = {
        name: {"color": colour, "linestyle": line, "linewidth": 2.4, "zorder": 3}
        for name, (colour, line) in bold.items()
    }
    colours = ["black", *colormaps["Dark2"].colors]
    for i, name in enumerate(name for name in names if name not in bold):
        marker = "os^vDx+"[i % 7]
        styles[name] = {"color": colours[i % 9], "marker": marker, "linewidth": 0.9}
    lines = {}
    for axes, (key, each) in zip(
        figure.subplots(2, 3).flat, results.items(), strict=True
    ):
        for name, (seconds, error) in each.items():
            style = styles[name] | {"markersize": 3.5}
            (lines[name],) = axes.loglog(1e3 * seconds * STEPS, error, **style)
        axes.axhline(TARGET, color="grey", linewidth=0.8)
        label = f"ms for {CASES[key].paths:,} paths"
        axes.set(title=CASES[key].title, xlabel=label, ylim=(3e-7, 0.1))
        axes.grid(alpha=0.25)
    for axes in figure.axes[::3]:
        axes.set_ylabel("strong error")
    labels = [name for name in styles if name in lines]
    figure.legend(
        [*map(lines.get, labels)], labels, loc="outside lower center", ncols=7
    )
    figure.savefig(Path(__file__).parents[1] / "docs" / "work-precision.png", dpi=100)


def picture():
    results = {key: curves(key) for key in CASES}
    draw(results)
    names = dict.fromkeys(name for each in results.values() for name in each)

    def cell(seconds, error):
        return 1e3 * seconds * steps_needed(error)

    rows = [
        (
            name,
            *(cell(*each[name]) if name in each else "" for each in results.values()),
        )
        for name in names
    ]
    c.table("Milliseconds to 1e-5, read off the picture", ["", *CASES], rows)


def duel(key, names):
    """Each solver at the steps that it needs, making its path as a user would."""
    case, calls = CASES[key], {}
    needed = {name: steps_needed(errors(key, name)) for name in names}

    def one(name, key, network=NETWORK, **options):
        (solver, area), steps = solver_and_area(name), needed[name]
        return case.solve(
            solver, case.path(steps, key, area), steps, network, **options
        )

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

    calls = {name: c.batch(functools.partial(one, name), case.paths) for name in names}
    timings = c.race(calls, 5)
    trained = c.race({x: training(x) for x in names}, 3) if "network" in key else {}
    return [
        (
            *(case.title, name, needed[name], 1e3 * timing.best),
            timings[names[0]].best / timing.best,
            1e3 * trained[name].best if trained else "",
            timing.first,
        )
        for name, timing in timings.items()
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


def weak_errors(paths=2**19):
    """Jelinčič's Heston call, whose price is from the characteristic function."""
    sde = jp.SDE(
        lambda t, y, args: jnp.array([0.1 * y[0], 2 * (0.1 - y[1])]),
        lambda t, y, args: jnp.sqrt(jnp.maximum(y[1], 0)) * jnp.diag(y.at[1].set(0.5)),
        calculus="ito",
        noise_shape=(2,),
        noise="general",
    )

    def error(ys):
        return np.exp(-0.1) * jnp.maximum(ys[-1, 0] - 20, 0) - 4.58356384

    def bias(method, steps, **options):
        options |= {"key": KEY, "steps": steps, "method": method}
        return jp.expectation(error, sde, np.array([20, 0.4]), 1, **options)

    rows, calls = [], {}
    for method, counts in {
        "splitting": [5, 12],
        "euler": [120],
    }.items():
        biases = {n: bias(method, n, paths=paths, sampler="sobol") for n in counts}
        rows += [
            (method, n, float(x.value), float(x.stderr)) for n, x in biases.items()
        ]
    c.table("Bias of a Heston call", ["", "steps", "bias", "standard error"], rows)
    for method, steps in [("splitting", 5), ("euler", 120)]:
        calls[method, steps] = functools.partial(bias, method, steps, paths=2**16)
    rows = [(*name, 1e3 * timing.best) for name, timing in c.race(calls, 4).items()]
    c.table("Its time for 65,536 random paths", ["", "steps", "ms"], rows)


def main():
    c.machine()
    picture()
    duels()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.SimulationWarning)  # of the square root
        weak_errors()


if __name__ == "__main__":
    main()
