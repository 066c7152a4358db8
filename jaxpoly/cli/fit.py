"""`jaxpoly fit`: one family of models, or all of them ranked by AIC."""

import contextlib
import dataclasses
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Annotated, Any

import numpy as np
from typer import Context, Option

import jaxpoly as jp

from .._built_in import BUILT_IN
from .._progress import track
from .._time_steps import time_steps
from .._warnings import CalibrationWarning
from . import options as o
from . import output


def fit(
    context: Context,
    file: o.File,
    column: Annotated[
        str | None, Option(help="The column, if it is not obvious.")
    ] = None,
    family: Annotated[
        str, o.family("The model, or all to rank", lambda: [*o.scalar_models(), "all"])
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
    series = o.read(jp.read_series, context.params, file, column)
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

    key = o.start_jax(seed)
    from ..io.models import SavedModel

    names = o.scalar_models() if family == "all" else (family,)
    fits, refusals = _fit_each(names, series, steps, shift)
    name, best = next(iter(fits.items()))
    saved = SavedModel(name, best.parameters, float(values[-1]), shift, units, True)
    if out is not None:
        saved.save(out)
    if plot is not None:
        from . import plots

        if family == "all":
            plots.residuals(plot, series, units, list(fits.values()))
        else:
            plots.fit(plot, series, steps, saved, best.residuals, key)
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
        others = ranking_as_json(fits, refusals) if family == "all" else {}
        output.print_json(source | _summary(name, best) | others)
    elif family == "all":
        _show_ranking(fits, refusals)
        if out is not None:
            output.say(f"Saved the best, {BUILT_IN[name].title}, to {out}")
    else:
        print(f"\n{_equation(name, shift)}, with t in years\n{best}")


def _period(name: str, text: str) -> np.datetime64:
    if re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
        with contextlib.suppress(ValueError):
            return np.datetime64(text)
    raise ValueError(f"{name} must be like 2020, 2020-03 or 2020-03-24, got {text!r}")


def _between(series: "jp.Series", start: str | None, end: str | None) -> "jp.Series":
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


def _steps(series: "jp.Series", dt: str | None) -> tuple[Any, str]:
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


def _fit_each(
    names: Sequence[str], series: "jp.Series", dt: Any, shift: float
) -> tuple[dict[str, "jp.Fit"], dict[str, str]]:
    """The fits, the best first, and why each other family has none to compare."""
    fits, refusals = {}, {}
    for name in track(names, "Fitting"):
        try:
            with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
                result = jp.fit(series, dt, model=BUILT_IN[name].cls, shift=shift)
        except ValueError as error:
            advice = r"a shift of (\S+) would serve"
            refusals[name] = re.sub(advice, r"\g<0> (--shift \1)", str(error))
            continue
        if result.converged or len(names) == 1:
            fits[name] = result
        else:
            refusals[name] = result.warnings[0]
    if not fits:  # Vasicek asks the least of the values, so its reason is everyone's
        raise ValueError(refusals.get("vasicek", refusals[names[0]]))
    return dict(sorted(fits.items(), key=lambda each: each[1].aic)), refusals


def _equation(family: str, shift: float) -> str:
    return BUILT_IN[family].equation + (f", for y = value + {shift:g}" if shift else "")


def _errors(result: "jp.Fit") -> dict[str, float]:
    return {name: getattr(result.stderr, name) for name in result.parameters}


def _summary(family: str, result: "jp.Fit") -> dict[str, Any]:
    return {
        "family": family,
        "parameters": result.parameters,
        "stderr": _errors(result),
        "log_likelihood": result.log_likelihood,
        "log_likelihood_error": result.log_likelihood_error,
        "aic": result.aic,
        "half_life": result.half_life,
        "at_boundary": result.at_boundary,
        "converged": result.converged,
        "warnings": result.warnings,
    }


def ranking_as_json(
    fits: dict[str, "jp.Fit"], refusals: dict[str, str]
) -> dict[str, Any]:
    return {
        "ranking": [_summary(*each) for each in fits.items()],
        "ranking_warnings": [*_close_calls(fits)],
        "not_ranked": refusals,
    }


def _show_ranking(fits: dict[str, "jp.Fit"], refusals: dict[str, str]) -> None:
    best = next(iter(fits.values()))
    rows = [
        (
            BUILT_IN[name].title,
            *(f"{x:.1f}" for x in (each.log_likelihood, each.aic, each.aic - best.aic)),
            *_as_ckls(name, each),
        )
        for name, each in fits.items()
    ]
    header = ("", "log-lik.", "AIC", "behind", *BUILT_IN["ckls"].defaults)
    output.table(_equation("ckls", best.shift), header, rows)
    output.say()
    output.say("The best is first. (x) is fixed by the family; - is not determined.")
    for name, each in fits.items():
        if BUILT_IN[name].density is None:
            values = ", ".join(f"{k} = {x:.3g}" for k, x in each.parameters.items())
            output.say(f"{BUILT_IN[name].title} is {BUILT_IN[name].equation}: {values}")
    for name, reason in refusals.items():
        output.say(f"{BUILT_IN[name].title} is not ranked: {reason}")
    for sentence in _close_calls(fits):
        output.say(f"Warning: {sentence}")
    owners: dict[str, list[str]] = {}
    for name, each in fits.items():
        for sentence in each.warnings:
            owners.setdefault(sentence, []).append(BUILT_IN[name].title)
    for sentence, titles in owners.items():
        output.say(f"Warning for {', '.join(titles)}: {sentence}")


def _as_ckls(family: str, result: "jp.Fit") -> list[str]:
    """The model as a case of CKLS, if it is one. GBM has a = −μ and b = 0."""
    if (density := BUILT_IN[family].density) is None:
        return []
    errors, cells = _errors(result), {"b": "(0)", "gamma": f"({density.gamma})"}
    for name, value in result.parameters.items():
        column, value = ("a", -value) if name == "mu" else (name, value)
        cells[column] = f"{value:.3g}" if math.isfinite(errors[name]) else "-"
    if "a" in errors and result.half_life == math.inf:
        cells["a"] = "0"  # the model's own is tiny, to keep b finite
    return [cells[column] for column in BUILT_IN["ckls"].defaults]


def _close_calls(fits: dict[str, "jp.Fit"]) -> Iterator[str]:
    for (first, ahead), (second, behind) in itertools.pairwise(fits.items()):
        error = 2 * (ahead.log_likelihood_error + behind.log_likelihood_error)
        if not error < max(behind.aic - ahead.aic, 0.1):
            yield (
                f"{BUILT_IN[first].title} may not be ahead of "
                f"{BUILT_IN[second].title}: the numerical error in their likelihoods "
                "could exceed the gap."
            )
