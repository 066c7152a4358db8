"""What the data does and does not determine, in words."""

import math
from collections.abc import Iterator

import numpy as np

from .densities import TOLERANCE
from .families.base import Estimate, Family


def cautions(family: Family, found: Estimate) -> Iterator[str]:
    if found.failure is not None:
        yield found.failure
        return
    if not found.peak.converged:
        yield (
            "The fit did not converge, so the estimates and their standard errors "
            "cannot be trusted. Look for outliers, or hold a parameter fixed."
        )
    else:
        yield from found.cautions
        if np.isnan([*found.stderr.values()]).any():
            yield "The likelihood has no clear peak, so there are no standard errors."
        yield from _on_outliers(family, found)

    y0, y1, _ = family.data.steps
    if (repeats := (y0 == y1).sum()) > y0.size / 2:
        yield (
            f"{repeats} of {y0.size} values repeat the one before, which a diffusion "
            "never does. Observations further apart would suit the model better."
        )
    if (inaccurate := ~(found.peak.expansion.errors <= TOLERANCE)).any():
        yield (
            f"The log density of {inaccurate.sum()} of {y0.size} steps may be off by "
            f"more than {TOLERANCE}, because they are very long, far in the tails or "
            "near where the model is not smooth; the first is the one to "
            f"{family.data.end_of(inaccurate.argmax())}."
        )


def _on_outliers(family: Family, found: Estimate) -> Iterator[str]:
    """The sandwich estimate of a variance, against the one from the information."""
    covariance, scores = found.peak.covariance, found.peak.expansion.scores
    suspects = []
    for name, direction in found.sensitive.items():
        influence = direction @ covariance @ scores
        variance = direction @ covariance @ direction
        if influence @ influence > 3**2 * variance > 0:
            ratio = math.sqrt(influence @ influence / variance)
            suspects.append((ratio, name, np.abs(influence).argmax()))
    if suspects:
        ratio, name, step = max(suspects)
        yield (
            "Some moves are far larger than the model allows, above all the one to "
            f"{family.data.end_of(step)}. They distort {name}, whose standard error "
            f"is about {ratio:.0f} times too small.{family.outlier_advice}"
        )
