"""Quantile residuals: Φ⁻¹ of each step's transition probability."""

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import exprel, logsumexp, ndtri_exp

from ..models.igbm import IGBM
from .likelihood import Transitions, log_densities

_NODES = 16


def quantile_residuals(model: IGBM, data: Transitions) -> Float[np.ndarray, " steps"]:
    """Integrate the density of log y₁ over its nearer tail, in log space."""
    y0, y1, dt = data
    a, b, sigma = float(model.a), float(model.b), float(model.sigma)
    theta = np.array([a, a * b, np.log(sigma)])

    def logpdf(distance: np.ndarray | float) -> np.ndarray:
        y = y1 * np.exp(distance)
        return log_densities(theta, np.stack([y0, y, dt])) + np.log(y)

    # A lognormal law of about the same shape says which tail, and how long it is.
    with jax.enable_x64(True):
        mean = np.asarray(jax.jit(IGBM.mean)(model, y0, dt))
    spread = sigma**2 * dt * exprel(-2 * a * dt)
    side = np.where(np.log(y1 / mean) > -spread / 2, 1, -1)
    z_squared = np.maximum(-2 * logpdf(0.0) - np.log(2 * np.pi * spread), 0)
    length = 3 * np.sqrt(spread / (z_squared + 2))

    points, weights = np.polynomial.legendre.leggauss(_NODES)
    terms = [
        logpdf(-side * length * np.log(u)) + np.log(length * weight / u)
        for u, weight in zip((points + 1) / 2, weights / 2, strict=True)
    ]
    return -side * ndtri_exp(logsumexp(terms, axis=0))
