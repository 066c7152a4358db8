"""`jaxpoly fit`."""

import contextlib
import dataclasses
import re
import warnings
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import numpy as np
from typer import Option

import jaxpoly as jp

from .._time_steps import time_steps
from ..io.families import FAMILIES, Scalar
from ..io.saved_model import SavedModel
from . import options as o
from . import output, ranking

if TYPE_CHECKING:
    from ..io.series import Series
    from ..likelihood.fit import Fit


def fit(
    file: o.File,
    column: Annotated[
        str | None, Option(help="The column, if it is not obvious.")
    ] = None,
    family: Annotated[
        Literal[Scalar, "all"],
        Option(help="The model, or all to rank them by AIC.", case_sensitive=False),
    ] = "igbm",
    start: Annotated[
        str | None, Option("--from", help="First date: 2020, 2020-03 or 2020-03-24.")
    ] = None,
    end: Annotated[str | None, Option("--to", help="Last date, included.")] = None,
    dt: Annotated[
        str | None,
        Option(
            help="Years between values, such as 1/12.", show_default="from the dates"
        ),
    ] = None,
    shift: Annotated[
        float, Option(help="Add this to the values, to make them positive.")
    ] = 0.0,
    units: o.UnitsOption = None,
    seed: o.Seed = 0,
    out: o.ModelOut = None,
    plot: o.Plot = None,
    json: o.Json = False,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    date_order: o.DateOrder = None,
    duplicates: o.Duplicates = None,
    where: o.Where = None,
    missing: o.Missing = None,
) -> None:
    """Fit a model to a time series, or compare them all, by maximum likelihood."""
    o.check_model_out(out, file)
    o.check_plot(plot)
    hints = o.for_reader(
        sheet, encoding, decimal, date_order, duplicates, where, missing
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # its notes
        series = jp.read_series(file, column, **hints)
    units = o.settle_units("percent" if series.percent else None, units)
    series = _between(series, start, end)
    dates, values = series.dates, series.values
    o.refuse_codes(values, missing)
    steps, spacing = _steps(series, dt)
    span = "with no dates" if dates is None else f"from {dates[0]} to {dates[-1]}"
    if not json:
        output.say(f"Column: {series.column}" + (f" ({units})" if units else ""))
        output.say(
            f"{len(values):,} values {span}; {series.missing:,} missing in the file"
        )
        output.say(f"Time step: {spacing}")
        for note in series.notes:
            output.say(f"Note: {note}")

    o.start_jax()
    names = get_args(Scalar) if family == "all" else (family,)
    fits, refusals = ranking.fit_each(names, series, steps, shift)
    name, best = next(iter(fits.items()))
    saved = SavedModel(name, best.parameters, float(values[-1]), shift, units, True)
    if out is not None:
        saved.save(out)
    if plot is not None:
        from . import plots

        if family == "all":
            plots.residuals(plot, series, units, list(fits.values()))
        else:
            plots.fit(plot, series, steps, saved, best.residuals, o.key(seed))
    if json:
        source = {
            "column": series.column,
            "observations": len(values),
            "missing": series.missing,
            "first_date": None if dates is None else str(dates[0]),
            "last_date": None if dates is None else str(dates[-1]),
            "dt": np.median(steps),
            "units": units,
            "shift": shift,
            "notes": series.notes,
        }
        others = ranking.as_json(fits, refusals) if family == "all" else {}
        output.print_json(source | ranking.summary(name, best) | others)
    elif family == "all":
        ranking.show(fits, refusals)
        if out is not None:
            output.say(f"Saved the best, {FAMILIES[name].title}, to {out}")
    else:
        _show(name, best)


def _show(family: str, result: "Fit") -> None:
    errors = result.stderr._asdict()
    rows = [
        (name, output.number(value), output.number(errors[name], ".3g"))
        if np.isfinite(errors[name])
        else (name, "not determined", "-")
        for name, value in result.parameters.items()
    ]
    title = ranking.equation(family, result.shift)
    output.table(title, ("", "estimate", "standard error"), rows)
    output.say()
    years = result.half_life or np.inf
    output.say(
        f"Log-likelihood {result.log_likelihood:.2f}, AIC {result.aic:.2f}, "
        f"half-life {f'{years:.3g} years' if np.isfinite(years) else 'none'}"
    )
    for sentence in result.warnings:
        output.say(f"Warning: {sentence}")


def _period(name: str, text: str) -> np.datetime64:
    if re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
        with contextlib.suppress(ValueError):
            return np.datetime64(text)
    raise ValueError(f"{name} must be like 2020, 2020-03 or 2020-03-24, got {text!r}")


def _between(series: "Series", start: str | None, end: str | None) -> "Series":
    if start is None and end is None:
        return series
    if (dates := series.dates) is None:
        raise ValueError("--from and --to need dates, and the file has none")
    keep = np.ones(len(dates), bool)
    if start is not None:
        keep &= dates >= _period("--from", start)
    if end is not None:
        last = _period("--to", end)
        keep &= dates.astype(last.dtype) <= last
    if not keep.any():
        raise ValueError(
            "no values lie between --from and --to: "
            f"the file runs from {dates[0]} to {dates[-1]}"
        )
    return dataclasses.replace(series, dates=dates[keep], values=series.values[keep])


def _steps(series: "Series", dt: str | None) -> tuple[Any, str]:
    if dt is None:
        if series.dates is None:
            raise ValueError(
                "the file has no dates, so give the years between values: "
                "--dt 1/252 for trading days, --dt 1/12 for months"
            )
        return time_steps(series.dates)
    try:
        step = float(Fraction(dt))
    except (ValueError, ArithmeticError):
        step = 0.0
    if step <= 0:
        raise ValueError(
            f"--dt must be a positive number like 0.25 or 1/12, got {dt!r}"
        )
    return step, f"{dt} year, as given"
