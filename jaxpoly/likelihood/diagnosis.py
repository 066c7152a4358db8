"""What the data does and does not determine, in words."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from .density import TOLERANCE
from .estimate import Estimate
from .likelihood import Transitions


def cautions(found: Estimate, data: Transitions, fixed: Collection[str]) -> list[str]:
    if found.no_noise:
        return [
            "The series follows a smooth curve with no noise, so the likelihood has "
            "no maximum and the estimates mean little."
        ]
    if not found.converged:
        return [
            "The fit did not converge, so the estimates and their standard errors "
            "cannot be trusted. Look for outliers, or hold a parameter fixed."
        ]
    return [*_on_parameters(found, data, fixed), *_on_steps(found, data)]


def _on_no_reversion(found: Estimate, fixed: Collection[str]) -> Iterator[str]:
    opening = "The data shows no mean reversion: the likelihood is highest at a = 0"
    if "b" in fixed:
        yield f"{opening}, where b has no effect."
    elif found.no_level:
        yield (
            f"{opening}, with no drift. It determines sigma, but not b or a "
            "half-life; the model's b is the series' mean and has no effect."
        )
    else:
        a, b, _ = found.parameters
        yield (
            f"{opening}, with a steady drift of a·b = {a * b:.3g} ± "
            f"{math.sqrt(found.covariance[1, 1]):.2g}. It determines that drift "
            "and sigma, but not b or a half-life; the model has a tiny a and a "
            "huge b with that product, and its b is not a long-run level."
        )
    scores = found.expansion.scores[0]
    if scores.sum() < -3 * np.linalg.norm(scores):
        yield "The model fits poorly even so: the data calls for a negative a."


def _on_parameters(
    found: Estimate, data: Transitions, fixed: Collection[str]
) -> Iterator[str]:
    (a, _, sigma), stderr = found.parameters, found.stderr
    if found.no_reversion:
        yield from _on_no_reversion(found, fixed)
    elif found.no_memory or (a < 2 * stderr.a and a * data[2].min() > 2):
        yield (
            "Successive values look independent. The data determines b and "
            f"sigma²/a = {sigma**2 / a:.3g}, but only more frequent observations "
            "could determine a or sigma."
        )
    elif found.no_level:
        yield (
            "The likelihood is highest at b = 0, its lower limit: the series falls "
            "with no sign of levelling off, so a is a rate of decay and the data "
            "determines no long-run level."
        )
    elif a < 2 * stderr.a:
        yield (
            f"The data barely determines the speed of reversion: a = {a:.3g} is within "
            f"two standard errors ({stderr.a:.2g}) of zero. Such an estimate also "
            "tends to be too high."
        )
    if np.isnan(stderr).any():
        yield "The likelihood has no clear peak, so there are no standard errors."


def _on_steps(found: Estimate, data: Transitions) -> Iterator[str]:
    y0, y1, dt = data
    # The sandwich estimate of σ's variance, against the one from the information.
    influence = found.covariance[2] @ found.expansion.scores
    if influence @ influence > 3**2 * found.covariance[2, 2]:
        worst = np.abs(influence).argmax()
        yield (
            "Some moves are far larger than the model allows, above all the one to "
            f"index {worst + 1}. They inflate sigma, whose standard error is about "
            f"{math.sqrt(influence @ influence / found.covariance[2, 2]):.0f} times "
            "too small. If they happen near zero, a larger shift helps."
        )
    if (repeats := (y0 == y1).sum()) > dt.size / 2:
        yield (
            f"{repeats} of {dt.size} values repeat the one before, which a diffusion "
            "never does. Observations further apart would suit the model better."
        )
    if count := (~(found.expansion.errors <= TOLERANCE)).sum():
        yield (
            f"The log density of {count} of {dt.size} steps may be off by more than "
            "0.001, because they are very long or far in the tails."
        )
