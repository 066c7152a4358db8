"""The search for the maximum likelihood, and the covariance of the estimate there."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .likelihood import Density, Expansion, Theta, Transitions, expand
from .newton import maximise


class Space(NamedTuple):
    """θ = origin + basis · x, where x is within bounds if free and else is zero."""

    origin: Theta
    basis: Float[np.ndarray, "n n"]
    lower: Theta
    upper: Theta
    free: Bool[np.ndarray, " n"]


class Peak(NamedTuple):
    """Where the search ended. The expansion and the covariance are in θ."""

    theta: Theta
    expansion: Expansion
    covariance: Float[np.ndarray, "n n"]
    at_lower: Bool[np.ndarray, " n"]
    at_upper: Bool[np.ndarray, " n"]
    converged: bool


def search(
    density: Density, data: Transitions, space: Space, starts: Iterable[Theta]
) -> Peak:
    """The best peak that Newton's method reaches from these values of θ."""
    peaks = (_climb(density, data, space, start) for start in starts)
    return max(
        peaks,
        key=lambda x: (x.converged, np.nan_to_num(x.expansion.value, nan=-np.inf)),
    )


def _climb(density: Density, data: Transitions, space: Space, start: Theta) -> Peak:
    origin, basis, lower, upper, free = space
    basis = basis[:, free]
    x = np.zeros_like(origin)
    x[free], _, converged = maximise(
        lambda x: expand(density, origin + basis @ x, data).along(basis),
        np.linalg.solve(basis[free], (start - origin)[free]),
        lower[free],
        upper[free],
    )
    theta = origin + basis @ x[free]
    expansion = expand(density, theta, data)
    bounds = free & (x == lower), free & (x == upper)
    return Peak(theta, expansion, covariance(expansion, basis), *bounds, converged)


def covariance(
    expansion: Expansion, basis: Float[np.ndarray, "n free"]
) -> Float[np.ndarray, "n n"]:
    """The inverse of the observed information along `basis`; NaN without a peak."""
    try:
        root = np.linalg.cholesky(-expansion.along(basis).hessian)
    except np.linalg.LinAlgError:
        return np.full_like(expansion.hessian, np.nan)
    factor = np.linalg.solve(root, basis.T)
    return factor.T @ factor
