"""`jaxpoly fit`."""

import contextlib
import dataclasses
import re
import warnings
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

import jaxpoly as jp

from .._time_steps import time_steps
from ..io.saved_model import SavedModel
from . import options as o
from . import output

if TYPE_CHECKING:
    from ..io.series import Series


def fit(
    file: o.File,
    column: Annotated[
        str | None, Option(help="The column, if it is not obvious.")
    ] = None,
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
    """Fit the model to a time series, by maximum likelihood."""
    o.check_model_out(out, file)
    o.check_plot(plot)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # its notes
        series = jp.read_series(
            file,
            column,
            sheet=sheet,
            encoding=encoding,
            decimal=decimal,
            date_order=date_order,
            duplicates=duplicates,
            where=o.where(where),
            missing=o.missing(missing),
        )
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
    from .._warnings import CalibrationWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        try:
            result = jp.fit(values, steps, shift=shift)
        except ValueError as error:
            raise ValueError(_in_file_terms(str(error), dates)) from None
    cautions = [_in_file_terms(sentence, dates) for sentence in result.warnings]
    estimates = (float(x) for x in (result.model.a, result.model.b, result.model.sigma))
    parameters: dict = dict(zip(("a", "b", "sigma"), estimates, strict=True))
    saved = SavedModel("igbm", parameters, float(values[-1]), shift, units, True)
    stderr = result.stderr._asdict()
    if out is not None:
        saved.save(out)
    if plot is not None:
        from . import plots

        plots.fit(plot, series, steps, saved, result.residuals, o.key(seed))
    if json:
        return output.print_json(
            {
                "column": series.column,
                "observations": len(values),
                "missing": series.missing,
                "first_date": None if dates is None else str(dates[0]),
                "last_date": None if dates is None else str(dates[-1]),
                "dt": np.median(steps),
                "units": units,
                "shift": shift,
                "parameters": saved.parameters,
                "stderr": stderr,
                "log_likelihood": result.log_likelihood,
                "aic": result.aic,
                "half_life": result.half_life,
                "at_boundary": result.at_boundary,
                "converged": result.converged,
                "warnings": cautions,
                "notes": series.notes,
            }
        )

    rows = [
        (name, output.number(value), output.number(stderr[name], ".3g"))
        if np.isfinite(stderr[name])
        else (name, "not determined", "-")
        for name, value in saved.parameters.items()
    ]
    shifted = f", for y = value + {shift:g}" if shift else ""
    output.table(
        f"dy = a (b - y) dt + sigma y dW{shifted}",
        ("", "estimate", "standard error"),
        rows,
    )
    output.say()
    half_life = (
        f"{result.half_life:.3g} years" if np.isfinite(result.half_life) else "none"
    )
    output.say(
        f"Log-likelihood {result.log_likelihood:.2f}, AIC {result.aic:.2f}, "
        f"half-life {half_life}"
    )
    for sentence in cautions:
        output.say(f"Warning: {sentence}")
    return None


def _in_file_terms(message: str, dates: np.ndarray | None) -> str:
    """The library's message with dates for indices, and the flag for a shift."""
    message = re.sub(r"a shift of (\S+) would serve", r"\g<0> (--shift \1)", message)
    if dates is None:
        return message
    return re.sub(r"index (\d+)", lambda found: str(dates[int(found[1])]), message)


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
