"""Confidence intervals from normal estimates, each z standard errors wide a side."""

import math

import numpy as np
from jaxtyping import Float

Interval = tuple[float, float]


def symmetric(value: float, stderr: float, z: float) -> Interval:
    return value - z * stderr, value + z * stderr


def logarithmic(value: float, stderr: float, z: float) -> Interval:
    """For a positive number whose logarithm is the normal one."""
    with np.errstate(over="ignore"):
        low, high = value * np.exp(symmetric(0, stderr / value, z))
    return float(low), float(high)


def ratio(
    x: float, y: float, covariance: Float[np.ndarray, "2 2"], z: float
) -> Interval:
    """Fieller's, for y / x with x > 0: each r with y − r x within z errors of 0.

    It leans away from zero as the ratio's law does, and has no end on one side or both
    if x may be 0.
    """
    value = y / x
    mix = np.array([[1, 0], [-value, 1]])  # gives x, and e = y − value · x
    (xx, xe), (_, ee) = z**2 * mix @ covariance @ mix.T
    # With r = value + d, that is where (x² − xx) d² + 2 xe d − ee ≤ 0.
    if (discriminant := xe**2 + (x**2 - xx) * ee) < 0:
        return -math.inf, math.inf
    below, above = (max(discriminant**0.5 + sign * xe, 0) for sign in (-1, 1))
    return (
        float(value - ee / below) if below else -math.inf,
        float(value + ee / above) if above else math.inf,
    )


def clipped(interval: Interval, low: float, high: float) -> Interval:
    start, end = np.clip(interval, low, high).tolist()
    return start, end
