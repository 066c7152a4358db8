"""What the one search needs of each kind of model, and what it hands back.

That includes Dunn and Smyth's quantile residuals: Φ⁻¹ of the probability that a step
ends below where it did, which is standard normal if the model is right.
"""

import abc
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import exprel, logsumexp, ndtri_exp

from ..models.base import AbstractModel
from .densities import gauss_legendre
from .newton import Density, Peak, Space, Theta, by_block
from .observations import Observations

Interval = tuple[float, float]


class Findings(NamedTuple):
    """A peak of the likelihood, in the model's own terms."""

    peak: Peak
    parameters: dict[str, float]
    stderr: dict[str, float]
    half_life: float | None
    at_boundary: bool
    cautions: list[str]  # on the parameters, if the search converged
    failure: str | None  # why there is no maximum, if that is known
    # The directions in θ that outliers would distort, by the name to blame.
    sensitive: Mapping[str, Theta]


class Sketch(NamedTuple):
    """A rough shape of each step's law, which says which tail to integrate and how.

    The law is about normal in d, where y = y₁ + scale · (exp(rate · d) − 1) / rate.
    """

    median: Float[np.ndarray, " steps"]  # of y
    scale: Float[np.ndarray, " steps"]
    rate: Float[np.ndarray, " steps"]
    variance: Float[np.ndarray, " steps"]  # of d


class Parametrisation(abc.ABC):
    """A model to be fitted to some data, in parameters θ that suit the search."""

    data: Observations
    density: Density
    space: Space
    outlier_advice = ""

    @abc.abstractmethod
    def starts(self) -> Iterator[Theta]:
        """Where to search from."""

    @abc.abstractmethod
    def estimate(self, peak: Peak) -> Findings: ...

    @abc.abstractmethod
    def model(self, parameters: Mapping[str, float]) -> AbstractModel: ...

    @abc.abstractmethod
    def arranged(self, values: Mapping[str, float]) -> Any:
        """A number for each parameter, to be read as the model's own are."""

    @abc.abstractmethod
    def sketch(self, theta: Theta) -> Sketch: ...

    @abc.abstractmethod
    def interval(self, name: str, found: Findings, z: float) -> Interval:
        """A free parameter's confidence interval, for the normal quantile `z`."""

    def residuals(self, theta: Theta) -> np.ndarray:
        """Integrate the density of the sketch's d over its nearer tail, as logs."""
        y0, y1, dt = self.data.steps
        median, scale, rate, variance = self.sketch(theta)

        def logpdf(d: np.ndarray | float) -> np.ndarray:
            y = y1 + scale * d * exprel(rate * d)
            values, _ = by_block(self.density, theta, np.stack([y0, y, dt]))
            return np.where(values < np.inf, values, -np.inf) + np.log(scale) + rate * d

        # A normal tail beyond z decays over about 1/√(z² + 2) deviations. With
        # |d| = −length · log u for thrice that length, the integrand is smooth in u.
        side, here = np.where(y1 > median, 1, -1), logpdf(0.0)
        z_squared = np.maximum(-2 * here - np.log(2 * np.pi * variance), 0)
        length = 3 * np.sqrt(variance / (z_squared + 2))
        terms = [
            logpdf(-side * length * np.log(u)) + np.log(length * weight / u)
            for u, weight in zip(*gauss_legendre(16), strict=True)
        ]
        return -side * ndtri_exp(logsumexp(terms, axis=0))


def wald(value: float, stderr: float, z: float, limits: Interval) -> Interval:
    """The interval of z standard errors on each side, cut to the limits."""
    low, high = np.clip([value - z * stderr, value + z * stderr], *limits).tolist()
    return low, high


def fieller(
    x: float, y: float, covariance: Float[np.ndarray, "2 2"], z: float
) -> Interval:
    """The interval for y / x with x > 0: each r with y − r x within z errors of 0.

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
