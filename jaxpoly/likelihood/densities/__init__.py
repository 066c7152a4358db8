"""Log densities of a batch of transitions, each with an estimate of its error."""

import numpy as np
from jaxtyping import Array, Float

PerStep = Float[Array, " batch"]
Points = Float[Array, "#points batch"]

TOLERANCE = 1e-3
"""The estimated error in a log density above which it is called inaccurate."""


def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for the mean over a standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for the mean over [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2
