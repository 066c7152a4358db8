"""Quantile residuals: Φ⁻¹ of each step's transition probability."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import exprel, logsumexp, ndtri_exp

from .densities.quadrature import gauss_legendre
from .likelihood import Density, Theta, Transitions, log_densities

Steps = Float[np.ndarray, " steps"]

_NODES = 16


class Sketch(NamedTuple):
    """A rough shape of each step's law, which says which tail to integrate and how.

    The law is about normal in d, where y = y₁ + scale · (exp(rate · d) − 1) / rate.
    """

    median: Steps  # of y
    scale: Steps
    rate: Steps
    variance: Steps  # of d


def quantile_residuals(
    density: Density, theta: Theta, data: Transitions, sketch: Sketch
) -> Steps:
    """Integrate the density of d over its nearer tail, in log space."""
    y0, y1, dt = data
    median, scale, rate, variance = sketch

    def logpdf(d: Steps | float) -> Steps:
        y = y1 + scale * d * exprel(rate * d)
        values, _ = log_densities(density, theta, np.stack([y0, y, dt]))
        return np.where(values < np.inf, values, -np.inf) + np.log(scale) + rate * d

    side, here = np.where(y1 > median, 1, -1), logpdf(0.0)
    z_squared = np.maximum(-2 * here - np.log(2 * np.pi * variance), 0)
    length = 3 * np.sqrt(variance / (z_squared + 2))
    terms = [
        logpdf(-side * length * np.log(u)) + np.log(length * weight / u)
        for u, weight in zip(*gauss_legendre(_NODES), strict=True)
    ]
    return -side * ndtri_exp(logsumexp(terms, axis=0))
