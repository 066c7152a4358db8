"""The constant matrices that average a function over the Brownian bridge.

At each of `TIMES` the bridge is its spread times a standard normal, the level. A
function known at `LEVELS` is then a series in the level's Hermite polynomials, whose
derivatives and conditional means are exact.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import hermite_e, legendre

from .quadrature import gauss_hermite, gauss_legendre

LEVELS, LEVEL_WEIGHTS = gauss_hermite(7)
TIMES, TIME_WEIGHTS = gauss_legendre(6)
SPREADS = np.sqrt(TIMES * (1 - TIMES))

_NODES = 7, 3  # for the polynomial's coefficients
_MODES = 2  # of the remainder, for each of its first two powers


class Rule(NamedTuple):
    """Linear maps of a function V's values on the grid."""

    weights: Float[np.ndarray, " node"]
    actions: Float[np.ndarray, "node level time"]  # E[∫ V | the node's polynomial]
    remainder: Float[np.ndarray, "mode node level time"]  # Σ squares is its variance
    derivative: Float[np.ndarray, "level level"]
    in_level: Float[np.ndarray, "4 level"]  # two earlier terms, and the last two
    in_time: Float[np.ndarray, "4 time"]


@functools.cache
def rule() -> Rule:
    degrees = np.arange(LEVELS.size)
    norms = np.sqrt([math.factorial(n) for n in degrees])
    hermite = hermite_e.hermevander(LEVELS, degrees[-1]) / norms
    to_series = hermite.T * LEVEL_WEIGHTS
    derivative = hermite @ np.diag(np.sqrt(degrees[1:]), 1) @ to_series

    # If a level is r Z plus independent noise, then E[Heₙ(level) | Z] = rⁿ Heₙ(Z).
    rules = zip(*map(gauss_hermite, _NODES), strict=True)
    nodes, weights = (np.array([*itertools.product(*each)]) for each in rules)
    shapes = _shapes(TIMES) / SPREADS
    r = np.linalg.norm(shapes, axis=0)
    expected = hermite_e.hermevander(nodes @ shapes / r, degrees[-1]) / norms
    expected = expected * r[:, None] ** degrees @ to_series

    remainder = [
        np.einsum("ntl,mt->mnlt", expected @ matrix, _modes(power) / SPREADS**power)
        for power, matrix in ((1, derivative), (2, derivative @ derivative))
    ]
    return Rule(
        weights=weights.prod(axis=1),
        actions=np.einsum("ntl,t->nlt", expected, TIME_WEIGHTS),
        remainder=np.concatenate(remainder),
        derivative=derivative,
        in_level=to_series[-4:],
        in_time=(_legendre(TIMES).T * TIME_WEIGHTS)[[1, 2, -2, -1]],
    )


def _shapes(u: np.ndarray) -> np.ndarray:
    """The bridge's first two polynomials, scaled for standard normal coefficients."""
    return u * (1 - u) * np.stack([np.full_like(u, 3**0.5), 5**0.5 * (2 * u - 1)])


def _legendre(u: np.ndarray) -> np.ndarray:
    return legendre.legvander(2 * u - 1, TIMES.size - 1)


def _modes(n: int) -> Float[np.ndarray, "mode time"]:
    """The leading modes of ∫∫ D(u) D(v) K(u, v)ⁿ / n!, for D known at `TIMES`.

    K is the remainder's covariance: the bridge's, less the polynomial's. If D is the
    mean of V's n-th derivative, that is the variance of the n-th Hermite term of ∫ V.
    """
    points, weights = gauss_legendre(20)
    late, early = np.broadcast_arrays(points[:, None], np.outer(points, points))
    covariance = early * (1 - late) - np.sum(_shapes(early) * _shapes(late), axis=0)
    kernel = covariance**n / math.factorial(n) * np.outer(weights * points, weights)
    half = np.einsum("pq,pqi,pqj->ij", kernel, _legendre(early), _legendre(late))
    variances, modes = np.linalg.eigh(half + half.T)
    root = np.sqrt(variances[-_MODES:]) * modes[:, -_MODES:]
    return root.T @ np.linalg.inv(_legendre(TIMES))
