"""The joint law of a Brownian motion and the integral of its exponential.

Let X be a Brownian motion on [0, 1] with variance 4t and no drift, x = X₁, and
D = e^(−x/2) ∫ e^X. By Yor's formula, (x, log D) has the density

    exp(−cosh(x/2) / (tD)) θ(1/(tD), t) / 2,

where θ is the Hartman–Watson function. With C(z) = cosh √z, θ is a multiple of
∫ exp((C(z)/D − z/2) / t) dz along a vertical line. The saddle point, 2C′(z) = D, gives

    log θ = 1/(tD) − log 4πt − F/t + f₀ + f₁ t + f₂ t² + O(t³),

uniformly in D. F and the fₖ depend on D alone, and are tabulated on first use.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import hyp0f1

# The table is piecewise polynomial in asinh(log D), out to |log D| = 548.
_PIECES_PER_UNIT = 32
_LAST_PIECE = 7 * _PIECES_PER_UNIT
_DEGREE = 5


def joint_logpdf(
    x: Float[Array, " *n"],
    log_d: Float[Array, " *n"],
    drift: Float[Array, " *#n"],
    variance: Float[Array, " *#n"],
) -> Float[Array, " *n"]:
    """The log density of (x, log D) when X has this drift and variance."""
    t = variance / 4
    log_rate, f0, f1, damping = _interpolate(log_d)
    sinh = jnp.expm1(x / 2) * jnp.exp(-x / 4 - log_d / 2)  # 2 sinh(x/4) / √D
    action = log_d**2 * jnp.exp(log_rate) + sinh**2 / 2
    series = f0 + f1 * t / (1 + damping * t)  # Padé's form stays bounded as t grows
    girsanov = drift * (x - drift / 2) / variance
    return girsanov - action / t + series - jnp.log(2 * math.pi * variance)


def truncation_error(variance: Float[Array, " *n"]) -> Float[Array, " *n"]:
    """The size of the O(t³) remainder in `joint_logpdf`."""
    return 2e-5 * (variance / 4) ** 3


def _interpolate(log_d: Float[Array, " *n"]) -> list[Float[Array, " *n"]]:
    position = jnp.arcsinh(log_d) * _PIECES_PER_UNIT
    position = jnp.clip(position, -_LAST_PIECE, _LAST_PIECE)
    centre = jnp.round(position)
    piece, offset = centre.astype(jnp.int32) + _LAST_PIECE, position - centre
    coefficients = jnp.asarray(_table(), log_d.dtype).at[:, :, piece].get(mode="clip")
    return [
        functools.reduce(lambda total, each: total * offset + each, polynomial)
        for polynomial in coefficients
    ]


@functools.cache
def _table() -> Float[np.ndarray, "4 power piece"]:
    offsets = np.polynomial.chebyshev.chebpts1(_DEGREE + 1) / 2
    positions = np.add.outer(offsets, np.arange(-_LAST_PIECE, _LAST_PIECE + 1))
    terms = _expansion(np.sinh(positions / _PIECES_PER_UNIT))
    return np.linalg.solve(np.vander(offsets), terms)


def _expansion(log_d: Float[np.ndarray, " *n"]) -> Float[np.ndarray, "4 *n"]:
    """log(F / log² D), f₀, f₁ and −f₂/f₁: Daniels' series with cumulants C⁽ᵏ⁾(z)/D."""
    d = np.exp(log_d)
    z = _saddle(d)
    F = z / 2 * (1 - 4 * _cosh_sqrt(z / 4, 1) ** 2 / d)  # z/2 − (C(z) − 1)/D
    k2 = _cosh_sqrt(z, 2) / d
    r3, r4, r5, r6 = (_cosh_sqrt(z, k) / d / k2 for k in range(3, 7))
    first = r4 / 8 - 5 * r3**2 / 24
    second = 7 * r3 * r5 / 48 - r6 / 48 + 35 * r4**2 / 384
    second += 385 * r3**4 / 1152 - 35 * r3**2 * r4 / 64
    damping = (first / 2 - second / first) / k2
    return np.stack([np.log(F / log_d**2), -np.log(k2) / 2, first / k2, damping])


def _saddle(d: Float[np.ndarray, " *n"]) -> Float[np.ndarray, " *n"]:
    """The root of 2C′(z) = D above −π², by bisection."""
    low, high = np.full_like(d, -(np.pi**2)), (np.abs(np.log(d)) + 10) ** 2
    for _ in range(80):
        middle = (low + high) / 2
        above = 2 * _cosh_sqrt(middle, 1) > d
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return low


def _cosh_sqrt(z: Float[np.ndarray, " *n"], k: int) -> Float[np.ndarray, " *n"]:
    """The k-th derivative of cosh √z."""
    return hyp0f1(k + 0.5, z / 4) / math.perm(2 * k, k)
