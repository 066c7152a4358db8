"""The search for the maximum likelihood, and the standard errors there."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .likelihood import Expansion, Transitions, expand, first_guess
from .newton import maximise

_MAX_DECAY = 8.0  # a dt at which successive values have a correlation of 0.0003
_MIN_NOISE = 1e-8  # σ √dt
_BOUNDARY_LOSS = 1e-3  # the log-likelihood given up for a finite b


class Parameters(NamedTuple):
    a: float
    b: float
    sigma: float


class Estimate(NamedTuple):
    """Where the search ended. The flags say which bounds it met."""

    parameters: Parameters
    stderr: Parameters
    covariance: Float[np.ndarray, "3 3"]  # of θ
    expansion: Expansion  # in θ
    converged: bool
    no_reversion: bool
    no_memory: bool
    no_level: bool
    no_noise: bool


def estimate(data: Transitions, fixed: Mapping[str, float]) -> Estimate:
    """Maximise over a ≥ 0, ab ≥ 0 and σ > 0, less whatever is `fixed`."""
    a, b, sigma = fixed.get("a", 0), fixed.get("b", 0), fixed.get("sigma", 1)
    free = np.array([name not in fixed for name in Parameters._fields])
    origin = np.array([a, a * b, math.log(sigma)])
    basis = np.array([[1, 0, 0], [b, 1, 0], [0, 0, 1.0]])[:, free]
    dt = data[2]
    lower = np.array([0, 0, math.log(_MIN_NOISE / math.sqrt(dt.mean()))])
    upper = np.array([_MAX_DECAY / dt.min(), np.inf, np.inf])

    x, _, converged = maximise(
        lambda x: expand(origin + basis @ x, data).along(basis),
        first_guess(data)[free],
        lower[free],
        upper[free],
    )
    theta = origin + basis @ x
    no_reversion, no_level, no_noise = (free & (theta == lower)).tolist()
    no_memory = bool(free[0] and theta[0] == upper[0])
    expansion = expand(theta, data)
    covariance = _covariance(expansion, basis)
    variance_a, _, variance_log_sigma = np.diag(covariance)
    if no_reversion and np.isnan(variance_a):  # at a bound, it need not be concave in a
        covariance = _covariance(expansion, basis[:, 1:])
        variance_a, variance_log_sigma = math.inf, covariance[2, 2]

    a, ab, sigma = theta[0], theta[1], fixed.get("sigma", math.exp(theta[2]))
    if "b" in fixed:
        variance_b = 0.0
    elif a > 0:
        b = ab / a
        variance_b = np.array([-b, 1, 0]) @ covariance @ np.array([-b, 1, 0]) / a**2
    elif ab > 0:
        slope, bend = expansion.gradient[0], expansion.hessian[0, 0]
        a = _BOUNDARY_LOSS / (abs(slope) + math.sqrt(abs(bend)))
        b, variance_b = ab / a, math.inf
        expansion = expansion._replace(value=expansion.value + a * slope)
    else:
        b, variance_b = data[0].mean(), math.inf

    stderr = np.sqrt([variance_a, variance_b, sigma**2 * variance_log_sigma])
    return Estimate(
        Parameters(float(a), float(b), float(sigma)),
        Parameters(*np.where(free, stderr, 0).tolist()),
        covariance,
        expansion,
        converged and not no_noise,
        no_reversion,
        no_memory,
        no_level,
        no_noise,
    )


def _covariance(
    expansion: Expansion, basis: Float[np.ndarray, "3 free"]
) -> Float[np.ndarray, "3 3"]:
    """The inverse of the observed information along `basis`; NaN without a peak."""
    try:
        root = np.linalg.cholesky(-expansion.along(basis).hessian)
    except np.linalg.LinAlgError:
        return np.full((3, 3), np.nan)
    factor = np.linalg.solve(root, basis.T)
    return factor.T @ factor
