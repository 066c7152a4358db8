"""`jaxpoly simulate`."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from .._progress import track
from ..io.write import atomic
from . import options as o
from . import output

_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def simulate(
    family: Annotated[
        str | None, o.family("The model", o.scalar_models, rich_help_panel="Model")
    ] = None,
    a: o.A = None,
    b: o.B = None,
    sigma: o.Sigma = None,
    gamma: o.Gamma = None,
    y0: o.Y0 = None,
    others: Annotated[
        list[str] | None,
        Option("--set", help="Any parameter, as mu=0.1.", rich_help_panel="Model"),
    ] = None,
    model: o.Model = None,
    t1: o.T1 = 5.0,
    paths: o.Paths = 100_000,
    steps: Annotated[int, Option(help="Number of steps.", min=1)] = 100,
    method: Annotated[
        str | None,
        Option(
            help="log_ode, splitting, stabilised, parabola_ode, linear, milstein or "
            "euler; or the family's own exact or matched.",
            show_default="the model's own best",
        ),
    ] = None,
    save_at: Annotated[
        str | None, Option(help="Times for --out, such as 1,2,5; t1 is always saved.")
    ] = None,
    seed: o.Seed = 0,
    out: Annotated[Path | None, o.output_file("Save paths", ".npz", ".csv")] = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Simulate paths. The defaults are the paper's experiment."""
    given = {"a": a, "b": b, "sigma": sigma, "gamma": gamma, "y0": y0}
    for name, text in o.pairs("--set", others, "mu=0.1"):
        try:
            given[name] = float(text)
        except ValueError:
            raise ValueError(f"--set {name} must be a number, got {text!r}") from None
    saved = o.chosen_model(model, family, **given)
    ts = [t1] if save_at is None else o.listed("--save-at", save_at, float)
    ts += [t1] if ts[-1] < t1 else []

    key = o.start_jax(seed)
    equation, start = saved.built()
    method = equation.default_method if method is None else method
    settings = {"key": key, "steps": steps, "method": method}
    ys, seconds = _run(
        equation, start, t1, paths, save_at=ts if save_at else None, **settings
    )
    ys -= saved.shift_at(ts)
    ends = ys[:, -1]
    report = {
        "family": saved.family,
        **saved.numbers(),
        "units": saved.units,
        "t1": t1,
        "method": method,
        "paths": paths,
        "steps": steps,
        "mean": ends.mean(),
        "stderr": ends.std(ddof=1) / math.sqrt(paths) if paths > 1 else math.nan,
        "exact_mean": saved.mean(t1),
        "quantiles": dict(
            zip(map(str, _QUANTILES), np.quantile(ends, _QUANTILES), strict=True)
        ),
        "seconds": seconds,
        "ns_per_step": 1e9 * seconds / (paths * steps),
    }
    if out is not None:
        _save(out, np.array(ts), ys)
    if plot is not None:
        from . import plots

        plots.paths(plot, saved, t1, min(paths, 10_000), **settings)
    if json:
        return output.print_json(report)

    output.say(output.describe(saved))
    output.say(f"{paths:,} paths of {steps:,} {method} steps")
    rows = [
        ("mean", output.with_error(report["mean"], report["stderr"])),
        ("exact mean", output.number(report["exact_mean"])),
        *(
            (f"{float(q):.0%} quantile", output.number(y))
            for q, y in report["quantiles"].items()
        ),
    ]
    output.table(f"At t = {t1:g}", ("", "y"), rows)
    output.say()
    return output.say(
        f"{seconds:.3g} s once compiled, {report['ns_per_step']:.3g} ns per path-step"
    )


def _save(path: Path, ts: np.ndarray, ys: np.ndarray) -> None:
    """Save `ts` and `ys` as .npz, or as CSV with a row a path and a column a time."""
    with atomic(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, ts=ts, ys=ys)
        else:
            header = ",".join(f"t={t!r}" for t in ts.tolist())
            np.savetxt(file, ys, fmt="%.17g", delimiter=",", header=header, comments="")


def _run(
    model: Any, y0: float, t1: float, paths: int, *, steps: int, **settings: Any
) -> tuple[np.ndarray, float]:
    """`jaxpoly.simulate`'s paths with a progress bar, and the seconds they took."""
    from .._warnings import warn_of
    from ..engine.problem import Problem
    from ..montecarlo.simulate import all_paths

    def timed(parts: list) -> Iterator:
        for part in track(parts, "Simulating"):
            yield part
            ends.append(time.perf_counter())

    problem, ends = Problem(model, y0, t1, paths=paths, steps=steps, **settings), []
    (ys, _), report = all_paths(problem, timed)
    if report.failed:
        raise ValueError(
            f"{report.failed} of {paths} paths overflowed: check the parameters"
        )
    warn_of(report.sentences(paths, steps))
    # The first part's time includes compiling, so it is taken to be like the others'.
    if ends:
        return np.array(ys, float), len(ends) * float(np.diff(ends).mean())
    began = time.perf_counter()  # there are no others, and so it is short: run it again
    all_paths(problem)[0][0].block_until_ready()
    seconds = time.perf_counter() - began
    return np.array(ys, float), seconds
