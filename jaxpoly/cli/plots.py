"""The commands' pictures."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy import interpolate, special

import jaxpoly as jp

from ..io.models import SavedModel
from ..io.write import atomic
from ..rates.bonds import steps_needed
from .output import describe, plain

_DOTS = {"marker": ".", "markersize": 3, "linestyle": "", "rasterized": True}
_TENORS = {1 / 365: "1d", 7 / 365: "1w", 1 / 12: "1m", 1 / 4: "3m", 1 / 2: "6m"}
_TENORS |= {years: f"{years}y" for years in (1, 2, 5, 10, 30, 100)}


@contextlib.contextmanager
def _panels(
    path: Path, count: int, title: str, rows: int = 1, **layout: Any
) -> Iterator[Any]:
    size = (4.2 / rows * count + 2.4, 2.2 * rows + 2.2)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(plain(title)[:110], parse_math=False)
    panels = figure.subplots(rows, count, **layout)
    for axes in panels.flat:
        axes.grid(alpha=0.25)
    yield panels
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def _sample(
    saved: SavedModel, t1: float, steps: int, **settings: Any
) -> tuple[Any, Any]:
    """Times and paths, at up to 200 points of the grid."""
    ts = np.unique(np.linspace(0, steps, 201).round()) / steps * t1
    ys = jp.simulate(*saved.built(), t1, steps=steps, save_at=ts, **settings).ys
    return ts, np.asarray(ys) - saved.shift_at(ts)


def _fan(axes: Any, xs: np.ndarray, ys: np.ndarray) -> None:
    for mass, alpha in [(0.9, 0.18), (0.5, 0.35)]:
        band = np.quantile(ys, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
        axes.fill_between(
            xs, *band, color="C0", alpha=alpha, lw=0, label=f"middle {mass:.0%}"
        )
    axes.plot(xs, np.median(ys, axis=0), color="C0", label="median")


def paths(
    path: Path, saved: SavedModel, t1: float, count: int, **settings: Any
) -> None:
    ts, ys = _sample(saved, t1, paths=count, **settings)
    with _panels(path, 2, describe(saved)) as (left, right):
        left.plot(ts, ys[:12].T, lw=0.9)
        left.set(title="The first paths", xlabel="time, years", ylabel="y")
        _fan(right, ts, ys)
        if np.isfinite(mean := saved.mean(ts)).all():
            right.plot(ts, mean, "k--", label="exact mean")
        right.set(
            title=f"Quantiles of {count:,} paths", xlabel="time, years", ylabel="y"
        )
        right.figure.legend(loc="outside lower center", ncols=4)


def convergence(
    path: Path,
    study: "jp.Convergence",
    t1: float,
    per_step: dict[str, float],
    count: int,
) -> None:
    steps = np.array(study.steps)
    h = t1 / steps
    with _panels(path, 3, f"Convergence over {count:,} paths") as (strong, weak, work):
        for name, errors in study.strong.items():
            strong.errorbar(h, errors, study.strong_stderr[name], fmt="o-", label=name)
            weak.errorbar(h, study.weak[name], study.weak_stderr[name], fmt="o-")
            work.plot(per_step[name] * steps, errors, "o-")
        logs = {"xscale": "log", "yscale": "log"}
        strong.set(title="Strong error", xlabel="step size h", ylabel="$S_N$", **logs)
        weak.set(title="Weak error", xlabel="step size h", ylabel="$E_N$", **logs)
        work.set(title="Time to accuracy", xlabel="seconds", ylabel="$S_N$", **logs)
        for axes in (strong, weak, work):
            axes.xaxis.set_minor_formatter("")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.xaxis.set_major_formatter("{x:g}")
        strong.figure.legend(loc="outside lower center", ncols=5)


def _between(maturities: np.ndarray) -> np.ndarray:
    """Enough maturities to draw a curve, on a lattice so that they share coupons."""
    ends = np.geomspace(maturities.min(), maturities.max(), 120)
    lattice = np.select([ends < 0.5, ends < 4], [1 / 1024, 1 / 16], 1 / 2)
    ends = (np.round(ends / lattice) * lattice).clip(maturities.min(), maturities.max())
    return np.union1d(ends, maturities)


def _line(ends: np.ndarray, values: Any, quoted: np.ndarray, par: bool) -> tuple:
    """A par curve leaves out bonds with a short first coupon, which would ripple it."""
    keep = (ends <= 0.5) | (ends % 0.5 == 0) | np.isin(ends, quoted)
    if not par or keep.all():
        return ends, values
    smooth = interpolate.PchipInterpolator(np.log(ends[keep]), np.asarray(values)[keep])
    return ends, smooth(np.log(ends))


def _spread(axes: Any, maturities: np.ndarray) -> None:
    """A scale of maturity that gives the short ones room."""
    axes.set(xlabel="maturity", xscale="log")
    ticks = [t for t in _TENORS if maturities.min() / 1.2 < t < maturities.max() * 1.2]
    if len(ticks) > 1:
        axes.minorticks_off()
        axes.set_xticks(ticks, [_TENORS[t] for t in ticks])


def prices(
    path: Path, saved: SavedModel, maturities: np.ndarray, results: dict, key: Any
) -> None:
    (model, y0), ends = saved.built(), _between(maturities)
    steps = min(max(60, steps_needed(model, ends[-1])), 1000)
    sizes = {"key": key, "paths": 2**14, "steps": steps}
    with warnings.catch_warnings(action="ignore"):  # the prices have given them
        line = jp.yield_curve(model, y0, ends, shift=saved.shift, **sizes)
    title = "Bonds: the dots are those printed, with bars of two standard errors"
    with _panels(path, 2, title) as (left, right):
        for axes, name, along, scale, color in [
            (left, "bonds", line.prices, 1, "k"),
            (right, "zero_yields", line.zero, 100, "C0"),
            (right, "par_yields", line.par, 100, "C1"),
        ]:
            value, stderr = (scale * results[name][x] for x in ("value", "stderr"))
            drawn = _line(ends, scale * along.value, maturities, along is line.par)
            axes.plot(*drawn, color, label=name.replace("_", " "))
            axes.errorbar(maturities, value, 2 * stderr, fmt=f"{color}o", markersize=4)
            axes.set(ylabel="price" if axes is left else "yield, %")
            _spread(axes, maturities)
        left.figure.legend(loc="outside lower center", ncols=3)


def fit(
    path: Path,
    series: "jp.Series",
    dt: Any,
    saved: SavedModel,
    residuals: np.ndarray,
    key: Any,
) -> None:
    years = np.cumsum(np.broadcast_to(dt, len(series.values) - 1))
    ts, ys = _sample(saved, years[-1] / 4, 200, key=key, paths=4000)
    if series.dates is None:
        past, future, label = np.append(0, years), years[-1] + ts, "years"
    else:
        past, label = series.dates.astype("M8[ms]"), "date"
        future = past[-1] + (past[-1] - past[0]) * (ts / years[-1])
    with _panels(path, 2, series.column, width_ratios=(2, 1)) as (left, right):
        left.plot(past, series.values, color="k", lw=0.7, label="observed")
        _fan(left, future, ys)
        left.set(
            title=f"Series, and {saved.row.title}'s forecast",
            xlabel=label,
            ylabel=saved.units or "value",
        )
        left.figure.legend(loc="outside lower center", ncols=4)
        _quantiles(right, residuals)
        right.set(title="Residual Q–Q plot", ylabel="residual")


def residuals(
    path: Path, series: "jp.Series", units: str | None, fits: list["jp.Fit"]
) -> None:
    """A column for each fit, the best first. A wrong power of y makes a wedge."""
    title = (
        f"{series.column}: residuals, which are standard normal if the model is right"
    )
    layout = {"rows": 2, "sharex": "row", "sharey": True, "squeeze": False}
    with _panels(path, len(fits), title, **layout) as panels:
        for (above, below), each in zip(panels.T, fits, strict=True):
            behind = each.aic - fits[0].aic
            rank = "best" if each is fits[0] else f"AIC +{behind:,.1f}"
            above.plot(series.values[:-1], each.residuals, **_DOTS)
            for level in special.ndtri([0.025, 0.975]):
                above.axhline(level, color="k", lw=0.7)
            above.set(
                title=f"{type(each.model).__name__}, {rank}",
                xlabel="value before" + (f", {units}" if units else ""),
            )
            _quantiles(below, each.residuals)
        panels[0, 0].set_ylabel("residual; 95% belong between the lines")
        panels[1, 0].set_ylabel("sorted residual; they belong on the line")


def _quantiles(axes: Any, residuals: np.ndarray) -> None:
    normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    axes.axline((0, 0), slope=1, color="k", lw=0.7)
    axes.plot(normal, np.sort(residuals), **_DOTS)
    axes.set_xlabel("normal quantile")


def curve(
    path: Path,
    title: str,
    maturities: np.ndarray,
    kind: str,
    fit: "jp.QuoteFit",
    **settings: Any,
) -> None:
    ends = _between(maturities)
    line = jp.yield_curve(fit.model, fit.y0, ends, shift=fit.shift, **settings)
    with _panels(path, 2, title) as (left, right):
        drawn = _line(ends, 100 * getattr(line, kind).value, maturities, kind == "par")
        left.plot(*drawn, label=type(fit.model).__name__)
        left.plot(maturities, 100 * fit.market, "ko", markersize=4, label="market")
        left.set(ylabel=f"{kind} yield, %")
        left.figure.legend(loc="outside lower center", ncols=2)
        right.stem(maturities, 1e4 * fit.residuals, basefmt=" ")
        right.axhline(0, color="k", lw=0.7)
        right.set(ylabel="model − market, basis points")
        for axes in (left, right):
            _spread(axes, maturities)
