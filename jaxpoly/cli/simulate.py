"""`jaxpoly simulate`."""

import math
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from .._progress import track
from ..io.write import PATH_FORMATS, check_writable, save_paths
from . import options as o
from . import output

_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_WORK = 2 * 10**8  # path-steps between updates of the progress bar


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
            help="log_ode, splitting, parabola_ode, linear, milstein or euler; or the "
            "family's own exact or matched.",
            show_default="the model's own best",
        ),
    ] = None,
    save_at: Annotated[
        str | None, Option(help="Times for --out, such as 1,2,5; t1 is always saved.")
    ] = None,
    seed: o.Seed = 0,
    out: Annotated[
        Path | None, Option(help="Save paths to this .npz or .csv file.")
    ] = None,
    plot: o.Plot = None,
    json: o.Json = False,
) -> None:
    """Simulate paths. The defaults are the paper's experiment."""
    if out is not None:
        check_writable("--out", out, PATH_FORMATS)
    o.check_plot(plot)
    given = {"a": a, "b": b, "sigma": sigma, "gamma": gamma, "y0": y0}
    for name, text in o.pairs("--set", others, "mu=0.1"):
        try:
            given[name] = float(text)
        except ValueError:
            raise ValueError(f"--set {name} must be a number, got {text!r}") from None
    saved = o.chosen_model(model, family, **given)
    ts = [t1] if save_at is None else o.listed("--save-at", save_at, float)
    ts += [t1] if ts[-1] < t1 else []

    key = o.key(seed)
    equation, start = o.as_model(saved)
    method = equation.default_method if method is None else method
    settings = {"key": key, "steps": steps, "method": method}
    ys, seconds = _run(
        equation, start, t1, paths, save_at=ts if save_at else None, **settings
    )
    ys -= [saved.shift_at(t) for t in ts]
    ends = ys[:, -1]
    mean = equation.mean(start, t1) if saved.has_mean else math.nan
    report = {
        "family": saved.family,
        "parameters": saved.parameters,
        "y0": saved.y0,
        "units": saved.units,
        "t1": t1,
        "method": method,
        "paths": paths,
        "steps": steps,
        "mean": ends.mean(),
        "stderr": ends.std(ddof=1) / math.sqrt(paths) if paths > 1 else math.nan,
        "exact_mean": float(mean) - saved.shift_at(t1),
        "quantiles": dict(
            zip(map(str, _QUANTILES), np.quantile(ends, _QUANTILES), strict=True)
        ),
        "seconds": seconds,
        "ns_per_step": 1e9 * seconds / (paths * steps),
    }
    if out is not None:
        save_paths(out, np.array(ts), ys)
    if plot is not None:
        from . import plots

        plots.paths(plot, saved, t1, min(paths, 10_000), **settings)
    if json:
        return output.print_json(report)

    output.say(o.describe(saved))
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


def _run(
    model: Any, y0: float, t1: float, paths: int, *, steps: int, **settings: Any
) -> tuple[np.ndarray, float]:
    """`jaxpoly.simulate`'s paths, made part by part, and the seconds that they took."""
    from ..engine.problem import Batch
    from ..montecarlo.simulate import check_memory, paths_from

    check_memory(Batch(model, y0, t1, paths=paths, steps=steps, **settings))
    parts = math.ceil(paths / min(max(_WORK // steps, 1024), 2**20))
    size = math.ceil(paths / parts)
    batch = Batch(model, y0, t1, paths=size, steps=steps, **settings)
    ys, began = np.empty((paths, len(batch.times.saved))), 0.0
    # The first part runs twice, so that the time leaves out compiling.
    for i, first in enumerate(track([0, *range(0, paths, size)], "Simulating")):
        began = time.perf_counter() if i == 1 else began
        (part, _), _ = paths_from(batch, np.array(first, np.uint32))
        ys[first : first + size] = np.asarray(part)[: paths - first]
    seconds = time.perf_counter() - began
    if failed := np.count_nonzero(~np.isfinite(ys[:, -1])):
        raise ValueError(f"{failed} of {paths} paths overflowed: check the parameters")
    return ys, seconds
