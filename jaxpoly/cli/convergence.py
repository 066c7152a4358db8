"""`jaxpoly convergence`."""

import math
import timeit
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxpoly as jp

from .._progress import track
from . import options as o
from . import output

_TARGETS = (1e-4, 1e-5)
_FIELDS = ("strong", "strong_stderr", "weak", "weak_stderr")


def convergence(
    a: o.A = None,
    b: o.B = None,
    sigma: o.Sigma = None,
    y0: o.Y0 = None,
    t1: o.T1 = 5.0,
    paths: o.Paths = 100_000,
    steps: Annotated[str, Option(help="Step counts.")] = "5,10,25,50,100",
    methods: Annotated[
        str, Option(help="Methods.")
    ] = "log_ode,parabola_ode,linear,milstein,euler",
    seed: o.Seed = 0,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Measure IGBM's strong and weak errors, as in the paper's section 4."""
    counts = sorted(set(o.listed("--steps", steps, int)))
    names = list(dict.fromkeys(o.listed("--methods", methods, str)))
    saved = o.chosen_model(None, a=a, b=b, sigma=sigma, y0=y0)
    settings = {"key": o.start_jax(seed), "paths": paths}
    problem = *saved.built(), t1
    parts = [
        jp.convergence(*problem, steps=[count], methods=names, **settings)
        for count in track(counts, "Measuring errors")
    ]
    errors = {
        field: {m: np.concatenate([getattr(p, field)[m] for p in parts]) for m in names}
        for field in _FIELDS
    }
    study = jp.Convergence(tuple(counts), **errors)
    per_step = {
        m: _seconds_per_step(problem, m, settings["key"], paths)
        for m in track(names, "Timing")
    }
    needed = {
        m: {f"{x:g}": per_step[m] * study.steps_for(m, x) for x in _TARGETS}
        for m in names
    }
    if plot is not None:
        from . import plots

        plots.convergence(plot, study, t1, per_step, paths)
    if json:
        return output.print_json(
            {"paths": paths, "steps": counts}
            | errors
            | {"strong_order": study.strong_order, "weak_order": study.weak_order}
            | {"seconds_per_step": per_step, "seconds_to_strong_error": needed}
        )

    output.say(f"{output.describe(saved)}; t1 = {t1:g}, {paths:,} paths")
    for kind, title in [
        ("strong", "Strong error S_N, ± its relative standard error"),
        ("weak", "Weak error E_N of (y - b)+, likewise"),
    ]:
        cells = (
            map(_cell, errors[kind][m], errors[f"{kind}_stderr"][m]) for m in names
        )
        rows = [*zip(map(str, counts), *cells, strict=True)]
        orders = getattr(study, f"{kind}_order").values()
        rows.append(("order", *(output.number(x, ".2f") for x in orders)))
        output.table(title, ("N", *names), rows)
    return output.table(
        "Seconds to reach a strong error, by the fitted order; ~ is far extrapolated",
        ("S_N", *names),
        [
            (x, *(_seconds(needed[m][x], per_step[m] * counts[-1]) for m in names))
            for x in needed[names[0]]
        ],
    )


def _seconds(needed: float, longest_run: float) -> str:
    return (
        f"~{needed:.0e}" if needed > 100 * longest_run else output.number(needed, ".3g")
    )


def _cell(error: float, stderr: float) -> str:
    """Like 1.83e-4 ±2%, which is short enough for five methods in 80 columns."""
    if not 0 < error < math.inf:
        return output.number(error)
    digits = np.format_float_scientific(error, 2, unique=False, exp_digits=1)
    return f"{digits} ±{output.number(np.ceil(100 * stderr / error), '.0f')}%"


def _seconds_per_step(problem: tuple, method: str, key: Any, paths: int) -> float:
    timed = min(paths, 100_000)

    def run() -> None:
        jp.simulate(*problem, key=key, paths=timed, steps=100, method=method)

    return min(timeit.repeat(run, number=1, repeat=4)) / 100 * paths / timed
