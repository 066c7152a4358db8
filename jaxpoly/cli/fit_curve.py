"""`jaxpoly fit-curve`."""

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from typer import Context, Option

import jaxpoly as jp

from .._warnings import CalibrationWarning
from ..io.options import Units
from . import options as o
from . import output


def fit_curve(
    context: Context,
    file: o.File,
    date: Annotated[
        str | None,
        Option(help="The day's row, such as 2024-06-25.", show_default="latest"),
    ] = None,
    asked: Annotated[
        Literal["par", "zero"] | None,
        Option(
            "--kind",
            help="Par yields, or continuously compounded zero yields.",
            show_default="as the file says, or par",
        ),
    ] = None,
    columns: Annotated[
        list[str] | None, Option(help="The columns of yields, such as 'SVENY*'.")
    ] = None,
    family: o.Family = None,
    model: Annotated[
        Path | None,
        Option(
            help="A saved model to start from or, with --exact, to keep.",
            rich_help_panel="Model",
        ),
    ] = None,
    exact: Annotated[
        bool,
        Option("--exact", help="Reprice every quote, by a shift that depends on time."),
    ] = False,
    shift: Annotated[
        float, Option(help="Let rates fall to minus this, in the file's units.")
    ] = 0.0,
    units: o.UnitsOption = None,
    paths: o.Paths = 8192,
    steps: Annotated[
        int, Option(help="Steps to the longest maturity, in the search.", min=1)
    ] = 24,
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
    """Fit a short-rate model to one day's yield curve."""
    row = o.chosen_model(model, family).row
    from ..io.curve import read_curve

    curve = o.read(read_curve, context.params, file, date, asked, columns or ())
    kind, notes = _kind(curve.kind, asked)
    notes = [*curve.notes, *notes]
    o.refuse_codes(curve.yields, missing)
    units = o.settle_units("percent" if curve.percent else None, units) or _units(
        curve.yields
    )
    scale = 100 if units == "percent" else 1
    day = "" if curve.date is None else f" on {curve.date}"
    title = f"{len(curve.yields)} {kind} yields{day}, read as {units}"
    if not json:
        output.say(title)
        read = zip(curve.labels, curve.maturities, strict=True)
        years = (x if x == f"{t:.4g}" else f"{x} = {t:.4g}" for x, t in read)
        output.say(f"Maturities in years: {', '.join(years)}")
        for note in notes:
            output.say(f"Note: {note}")

    key = o.start_jax(seed)
    from ..io.models import SavedModel

    start, lowered = row.cls, shift / scale
    if model is not None:
        loaded = jp.load_model(model, decimals=True)
        start = loaded.model
        if not shift and isinstance(loaded.shift, float):
            lowered = loaded.shift
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        result = jp.fit_curve(
            curve.maturities,
            curve.yields / scale,
            kind=kind,
            key=key,
            model=start,
            shift=lowered,
            exact=exact,
            paths=paths,
            steps=steps,
        )
    saved = SavedModel.of(result.model, result.y0, result.shift, "decimal")
    saved = saved.in_units(units)
    if shift and not exact:  # as it was typed, not rounded twice
        saved = dataclasses.replace(saved, shift=shift)
    residuals = 1e4 * result.residuals
    rms = np.sqrt(np.mean(residuals**2))
    if out is not None:
        saved.save(out)
    if plot is not None:
        from . import plots

        settings = {"key": key, "paths": 8 * paths, "steps": 4 * steps}
        plots.curve(plot, title, curve.maturities, kind, result, **settings)
    if json:
        return output.print_json(
            {
                "date": None if curve.date is None else str(curve.date),
                "kind": kind,
                "units": units,
                "family": saved.family,
                **saved.numbers(),
                "maturities": curve.maturities,
                "market": curve.yields,
                "model": result.fitted * scale,
                "residuals_bp": residuals,
                "rms_bp": rms,
                "poor_fit": result.poor_fit,
                "converged": result.converged,
                "warnings": result.warnings,
                "labels": curve.labels,
                "notes": notes,
            }
        )

    output.say(output.describe(saved))
    rows = curve.maturities, 100 * result.market, 100 * result.fitted, residuals
    output.table(
        "The model's yields are from a fresh repricing",
        ("years", "market, %", "model, %", "residual, bp"),
        [
            (f"{t:.3g}", f"{m:.3f}", f"{f:.3f}", f"{r:+.1f}")
            for t, m, f, r in zip(*rows, strict=True)
        ],
    )
    output.say()
    output.say(f"Root mean square residual: {rms:.1f} bp")
    for sentence in result.warnings:
        output.say(f"Warning: {sentence}")
    return None


def _kind(said: str | None, given: str | None) -> tuple[str, list[str]]:
    """The kind of yields to fit, with a note unless the file or the user is sure."""
    if given:
        differs = said not in (None, given)
        return given, [f"the file speaks of {said} yields, not {given}"] * differs
    if said == "forward":
        raise ValueError(
            "the file speaks of forward rates, and a fit needs par or zero yields: if "
            "that is what they are, add --kind par or --kind zero"
        )
    assumed = "the file does not say what kind of yields it holds, so par is assumed"
    return (said, []) if said else ("par", [f"{assumed}; add --kind zero if need be"])


def _units(yields: np.ndarray) -> Units:
    """Percent, where neither decimals nor basis points would make a yield curve."""
    if 1 < abs(yields).max() < 25:
        return "percent"
    raise ValueError(
        f"the file does not say whether a yield of {yields[-1]:g} is in percent or in "
        "decimals: add --units percent or --units decimal"
    )
