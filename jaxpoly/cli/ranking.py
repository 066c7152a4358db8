"""Families fitted to the same values, and ranked by AIC."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jaxpoly as jp

from .._progress import track
from .._warnings import CalibrationWarning
from ..io.families import FAMILIES
from . import output

if TYPE_CHECKING:
    from ..io.series import Series
    from ..likelihood.fit import Fit

_COLUMNS = "a", "b", "sigma", "gamma"
_POWERS = {0: "", 0.5: " sqrt(y)", 1: " y", None: " y^gamma"}


def fit_each(
    names: Sequence[str], series: "Series", dt: Any, shift: float
) -> tuple[dict[str, "Fit"], dict[str, str]]:
    """The fits, the best first, and why each other family has none to compare."""
    fits, refusals = {}, {}
    for name in track(names, "Fitting"):
        model = getattr(jp, FAMILIES[name].title)
        try:
            with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
                result = jp.fit(series, dt, model=model, shift=shift)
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


def equation(family: str, shift: float) -> str:
    drift = "mu y" if family == "gbm" else "a (b - y)"
    shifted = f", for y = value + {shift:g}" if shift else ""
    return f"dy = {drift} dt + sigma{_POWERS[FAMILIES[family].elasticity]} dW{shifted}"


def summary(family: str, result: "Fit") -> dict[str, Any]:
    return {
        "family": family,
        "parameters": result.parameters,
        "stderr": result.stderr._asdict(),
        "log_likelihood": result.log_likelihood,
        "log_likelihood_error": result.log_likelihood_error,
        "aic": result.aic,
        "half_life": result.half_life,
        "at_boundary": result.at_boundary,
        "converged": result.converged,
        "warnings": result.warnings,
    }


def as_json(fits: dict[str, "Fit"], refusals: dict[str, str]) -> dict[str, Any]:
    return {
        "ranking": [summary(*each) for each in fits.items()],
        "ranking_warnings": [*_doubts(fits)],
        "not_ranked": refusals,
    }


def show(fits: dict[str, "Fit"], refusals: dict[str, str]) -> None:
    best = next(iter(fits.values()))
    rows = [
        (
            FAMILIES[name].title,
            *(f"{x:.1f}" for x in (each.log_likelihood, each.aic, each.aic - best.aic)),
            *_as_ckls(name, each),
        )
        for name, each in fits.items()
    ]
    header = ("", "log-lik.", "AIC", "behind", *_COLUMNS)
    output.table(equation("ckls", best.shift), header, rows)
    output.say()
    output.say("The best is first. (x) is fixed by the family; - is not determined.")
    for name, reason in refusals.items():
        output.say(f"{FAMILIES[name].title} is not ranked: {reason}")
    for sentence in _doubts(fits):
        output.say(f"Warning: {sentence}")
    owners: dict[str, list[str]] = {}
    for name, each in fits.items():
        for sentence in each.warnings:
            owners.setdefault(sentence, []).append(FAMILIES[name].title)
    for sentence, titles in owners.items():
        output.say(f"Warning for {', '.join(titles)}: {sentence}")


def _as_ckls(family: str, result: "Fit") -> list[str]:
    """Every family is a case of one equation; GBM has a = −μ and b = 0."""
    errors = result.stderr._asdict()
    cells = {"b": "(0)", "gamma": f"({FAMILIES[family].elasticity})"}
    for name, value in result.parameters.items():
        column, value = ("a", -value) if name == "mu" else (name, value)
        cells[column] = f"{value:.3g}" if math.isfinite(errors[name]) else "-"
    if family != "gbm" and result.half_life == math.inf:
        cells["a"] = "0"  # the model's own is tiny, to keep b finite
    return [cells[column] for column in _COLUMNS]


def _doubts(fits: dict[str, "Fit"]) -> Iterator[str]:
    for (first, ahead), (second, behind) in itertools.pairwise(fits.items()):
        error = 2 * (ahead.log_likelihood_error + behind.log_likelihood_error)
        if not error < max(behind.aic - ahead.aic, 0.1):
            yield (
                f"{FAMILIES[first].title} may not be ahead of "
                f"{FAMILIES[second].title}: the numerical error in their likelihoods "
                "could exceed the gap."
            )
