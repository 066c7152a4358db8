"""What a release promises, as plain data.

`87cf406.json` and `5ed8b02.json` hold what these functions returned at those released
commits. The tests run them again and compare.
"""

import dataclasses
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import typer

import jaxpoly as jp
from jaxpoly.cli.app import app

KEY = jax.random.key(7)
IGBM = jp.IGBM(0.1, 0.04, 0.6)
METHODS = ("log_ode", "parabola_ode", "linear", "milstein", "euler")
SERIES = "date,rate\n" + "".join(
    f"{2020 + i // 12}-{i % 12 + 1:02}-01,{4 + np.sin(i / 2) + i % 3 / 5:.3f}\n"
    for i in range(48)
)
CURVE = "Date,1 Yr,2 Yr,5 Yr,10 Yr\n2024-06-25,4.0,4.1,4.3,4.4\n"
COMMANDS = {
    "simulate": "simulate --paths 64 --steps 2",
    "convergence": "convergence --paths 64 --steps 2,4 --methods log_ode",
    "price": "price --paths 64 --steps 4 --maturities 1",
    "fit": "fit series.csv",
    "fit-curve": "fit-curve curve.csv --paths 64 --steps 8 --kind zero",
}


def signature(function):
    """Each argument's name, whether it may be positional, and its default's text."""
    return [
        [
            p.name,
            p.kind is p.POSITIONAL_OR_KEYWORD,
            None if p.default is p.empty else repr(p.default),
        ]
        for p in inspect.signature(function).parameters.values()
        if p.kind is not p.VAR_KEYWORD
    ]


def members(cls):
    """The public attributes of a class, and the arguments of its own methods."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found = {field.name: None for field in fields}
    for name in vars(cls):
        value = getattr(cls, name, None)
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        found[name] = signature(value) if is_method else None
    return {name: value for name, value in found.items() if name[0] != "_"}


def flags():
    return {
        name: sorted(flag for parameter in command.params for flag in parameter.opts)
        for name, command in typer.main.get_command(app).commands.items()
    }


def keys(report, prefix=""):
    """The dotted path of every key in a JSON report."""
    for key, value in report.items() if isinstance(report, dict) else ():
        yield prefix + key
        yield from keys(value, f"{prefix}{key}.")


def _brownian(sampler):
    """(W, ∫W dt) for two noises, which shows the W and H that a key gives."""
    sde = jp.SDE(
        lambda t, y, _: jnp.stack([jnp.zeros(2), y[0]]),
        lambda t, y, _: jnp.stack([jnp.eye(2), jnp.zeros((2, 2))]),
        calculus="stratonovich",
        noise_shape=(2,),
    )
    options = {"key": KEY, "paths": 64, "steps": 70, "save_at": [0.33, 1]}
    y0 = np.zeros((2, 2))
    return jp.expectation(jnp.exp, sde, y0, 1, sampler=sampler, **options).value


def _igbm(**options):
    return jp.simulate(IGBM, 0.06, 5, key=KEY, paths=3, steps=7, **options).ys


def _bonds(**options):
    return jp.bond_prices(
        IGBM, 0.06, [5, 0.7], key=KEY, paths=128, steps=9, shift=0.01, **options
    ).value


def _path():
    areas = jp.BrownianPath(0, 1, 8, (2,), KEY).evaluate(0.1, 0.8, use_levy=True)
    return jnp.stack([areas.W, areas.H])


NUMBERS = {
    **{f"igbm {m}": lambda m=m: _igbm(method=m) for m in METHODS},
    "igbm off the grid": lambda: _igbm(t0=1, save_at=[1, 1.1, 3, 3, 4.5]),
    **{
        f"noise {s}": lambda s=s: _brownian(s)
        for s in ("random", "antithetic", "sobol")
    },
    "bonds": _bonds,
    "bonds random": lambda: _bonds(sampler="random"),
    "path": _path,
}

PROBLEMS = {
    "scalar": (
        lambda t, y, _: jnp.sin(y + t) - y / 2,
        lambda t, y, _: 1 + jnp.cos(y - t) / 2,
        1.0,
        (),
    ),
    "assets": (
        lambda t, y, _: 0.05 * y,
        lambda t, y, _: y[:, None] * jnp.array([[0.5, 0], [0.3, 0.4]]),
        np.ones(2),
        (2,),
    ),
    "coupled": (
        lambda t, y, _: jnp.sin(y[::-1]) - y,
        lambda t, y, _: jnp.diag(1 + jnp.cos(y) / 2),
        np.array([1.0, 0.0]),
        (2,),
    ),
}


def strong_errors(name):
    """Each method's error on an Itô equation, at 8 steps."""
    drift, diffusion, y0, shape = PROBLEMS[name]
    sde = jp.SDE(drift, diffusion, calculus="ito", noise_shape=shape)
    study = jp.convergence(sde, y0, 1, key=KEY, paths=512, steps=[8], fine_steps=160)
    return {method: float(study.strong[method][0]) for method in METHODS}


def _equation(name, **options):
    drift, diffusion, y0, shape = PROBLEMS[name]
    return jp.SDE(drift, diffusion, calculus="ito", noise_shape=shape, **options), y0


MODELS = {
    "IGBM": (IGBM, 0.06),
    "GBM": (jp.GBM(0.05, 0.3), 100.0),
    "Vasicek": (jp.Vasicek(0.5, 0.04, 0.02), 0.06),
    "CIR": (jp.CIR(1.0, 0.06, 0.1), 0.05),
    "CKLS": (jp.CKLS(1.0, 0.06, 0.3, 0.8), 0.05),
    "Heston": (jp.Heston(2.0, 0.09, 0.2, -0.7, 0.02), [100.0, 0.09]),
    "scalar SDE": _equation("scalar"),
    "vector SDE": _equation("coupled"),
    "general SDE": _equation("assets", noise="general", correlation=0.5),
}


def paths(model, method):
    """Two paths, at a time inside a step and at the end."""
    options = {"key": KEY, "paths": 2, "steps": 5, "save_at": [0.3, 1]}
    return jp.simulate(*MODELS[model], 1, method=method, **options).ys


def tracked(sampler):
    track = jp.Integral(lambda t, y: y**2), jp.Survival(0.03, 0.1)
    options = {"key": KEY, "paths": 2, "steps": 70, "sampler": sampler}
    model, method = jp.CKLS(1.0, 0.06, 0.3, 0.8), "splitting"
    found = jp.simulate(model, 0.05, 1, track=track, method=method, **options)
    return [found.ys, *found.tracked]


# What the second release added to the numbers that a key gives.
PATHS = {
    **{
        f"{model} {method or 'default'}": functools.partial(paths, model, method)
        for model in MODELS
        for method in (None, "splitting", *METHODS)
    },
    **{
        f"tracked {sampler}": functools.partial(tracked, sampler)
        for sampler in ("random", "antithetic", "sobol")
    },
}
