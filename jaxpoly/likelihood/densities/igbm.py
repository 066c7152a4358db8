"""The transition density of IGBM.

Over a step h, y₁ = y₀ eˣ + abh e^(x/2) D, where x = σW − (a + σ²/2) h and D is an
integral of the exponential of the Brownian bridge. The law of (x, log D) is known, so
the density of y₁ is a single integral along the curve on which that equation holds.
It is taken by adaptive Gauss–Hermite quadrature in log space, which centres and scales
its nodes by a Laplace approximation of the peak.

For that law, let X be a Brownian motion on [0, 1] with variance 4t and no drift,
x = X₁, and D = e^(−x/2) ∫ e^X. By Yor's formula, (x, log D) has the density

    exp(−cosh(x/2) / (tD)) θ(1/(tD), t) / 2,

where θ is the Hartman–Watson function. With C(z) = cosh √z, θ is a multiple of
∫ exp((C(z)/D − z/2) / t) dz along a vertical line. The saddle point, 2C′(z) = D, gives

    log θ = 1/(tD) − log 4πt − F/t + f₀ + f₁ t + f₂ t² + O(t³),

uniformly in D. F and the fₖ depend on D alone, and are tabulated on first use.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from scipy.special import hyp0f1

from ..._compiler import only_if, until_settled
from . import PerStep, Points

NODES = 12
_SAFETY = 10  # the error can be this many times the terms that estimate it
# Limits on the search for a peak, whose variable is a logarithm: its iterations, its
# first move (a factor of e⁴), and the width that a flat integrand may be given.
_MAX_STEPS, _FIRST_LIMIT, _MAX_WIDTH = 100, 4, 2
# The table of θ is piecewise polynomial in asinh(log D), out to |log D| = 548.
_PIECES_PER_UNIT = 32
_LAST_PIECE = 7 * _PIECES_PER_UNIT
_DEGREE = 5


class Moves(NamedTuple):
    """Transitions from y0 to y1, each with its own ah, abh and σ²h."""

    y0: PerStep
    y1: PerStep
    decay: PerStep
    inflow: PerStep
    variance: PerStep

    @property
    def drift(self) -> PerStep:
        """The mean of x."""
        return -self.decay - self.variance / 2

    @property
    def plunges(self) -> Bool[Array, " batch"]:
        """Long falls from far above b, where the integrand can have a second peak."""
        return (self.decay > 8) & (self.inflow != 0) & (jnp.abs(self.inflow) < self.y0)


def igbm(
    a: PerStep,
    ab: PerStep,
    sigma: PerStep,
    y0: PerStep,
    y1: PerStep,
    dt: PerStep,
    *,
    nodes: int = NODES,
    positive: bool = True,
) -> tuple[PerStep, PerStep]:
    """`positive` promises that the values are, which saves half of the work."""
    moves = Moves(y0, y1, a * dt, ab * dt, sigma**2 * dt)
    logpdf, error = (_positive_logpdf if positive else _signed_logpdf)(moves, nodes)
    return logpdf, _SAFETY * error


def _positive_logpdf(moves: Moves, nodes: int) -> tuple[PerStep, PerStep]:
    """The log density and its estimated error, for y₀ ≥ 0 and y₁ > 0.

    Given D, the step is a quadratic in e^(x/2) with one positive root.
    """

    def log_f(log_d: Points, *args: Points) -> Points:
        y0, y1, inflow, drift, variance = args
        k = inflow * jnp.exp(log_d) / 2
        root = jnp.sqrt(y0 * y1 + k**2)
        x = 2 * jnp.log(jnp.where(k < 0, root - k, y1) / jnp.where(k < 0, y0, root + k))
        log_slope = x / 2 + jnp.log(root)  # of y₁ against x
        return joint_logpdf(x, log_d, drift, variance) - log_slope

    y0, y1, _, inflow, variance = moves
    unit = lax.stop_gradient(jnp.maximum(jnp.sqrt(y0) * jnp.sqrt(y1), jnp.abs(inflow)))
    args = y0 / unit, y1 / unit, inflow / unit, moves.drift, variance
    # With no bridge, D = sinh(x/2) / (x/2), whose log is close to this hyperbola.
    x = jnp.log((y1 + jnp.abs(inflow)) / (y0 + jnp.abs(inflow)))
    start = jnp.sqrt(9 + x**2 / 4) - 3
    logpdf, error = _log_integral(log_f, args, start, jnp.sqrt(variance / 12), nodes)
    error += truncation_error(variance)
    return logpdf - jnp.log(unit), jnp.where(moves.plunges, jnp.inf, error)


def _crossing_logpdf(moves: Moves, nodes: int) -> tuple[PerStep, PerStep]:
    """The same for y₁ ≤ 0 < y₀ and ab < 0, where it is x that determines D."""

    def log_f(x: Points, *args: Points) -> Points:
        y0, y1, inflow, drift, variance = args
        log_area = jnp.log((y1 - y0 * jnp.exp(x)) / inflow)
        log_slope = log_area + jnp.log(-inflow)  # of −y₁ against log D
        return joint_logpdf(x, log_area - x / 2, drift, variance) - log_slope

    y0, y1, _, inflow, variance = moves
    args = y0, y1, inflow, moves.drift, variance
    logpdf, error = _log_integral(log_f, args, moves.drift, jnp.sqrt(variance), nodes)
    error += jnp.exp(-1.5 / variance)  # a second peak, at large x, grows with the step
    return logpdf, jnp.where(moves.plunges, jnp.inf, error)


def _signed_logpdf(moves: Moves, nodes: int) -> tuple[PerStep, PerStep]:
    """The same for values of any sign, by the symmetry (y, b) → (−y, −b)."""
    y0, y1, decay, inflow, variance = moves
    flip = jnp.where(y0 == 0, inflow, y0) < 0
    y0, y1, inflow = (jnp.where(flip, -each, each) for each in (y0, y1, inflow))
    crosses = (y1 <= 0) & (inflow < 0)
    impossible = ((y1 <= 0) & (inflow >= 0)) | ((y0 == 0) & (inflow == 0))

    def only(where: Array, stand_in: tuple[int, int, int]) -> Moves:
        """Put a harmless step in place of the others, so no gradient meets a NaN."""
        first, last, flow = (
            jnp.where(where, each, other)
            for each, other in zip((y0, y1, inflow), stand_in, strict=True)
        )
        return Moves(first, last, decay, flow, variance)

    stayed = _positive_logpdf(only(~crosses & ~impossible, (1, 1, 0)), nodes)
    crossed = only_if(
        crosses.any(),
        lambda: _crossing_logpdf(only(crosses, (1, 0, -1)), nodes),
        stayed,
    )
    logpdf, error = jnp.where(crosses[None], jnp.stack(crossed), jnp.stack(stayed))
    return jnp.where(impossible, -jnp.inf, logpdf), jnp.where(impossible, 0, error)


def _log_integral(
    log_f: Callable[..., Points],
    args: tuple[PerStep, ...],
    start: PerStep,
    width: PerStep,
    nodes: int,
) -> tuple[PerStep, PerStep]:
    """log ∫ exp(log_f(v, *args)) dv, and the share of it on an outermost node.

    `start` and `width` are guesses at the peak. The integral does not depend on where
    the nodes lie, so they hold still under differentiation, and the search for the
    peak is never differentiated.
    """
    args = tuple(each[None] for each in args)
    start, width, frozen = lax.stop_gradient((start, width, args))
    peak, width = _peak(lambda v: log_f(v, *frozen), start, width)

    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    rule = np.stack([points, np.log(weights) + points**2 / 2])
    points, log_weights = jnp.asarray(rule[..., None], peak.dtype)
    terms = log_f(peak[None] + width[None] * points, *args) + log_weights
    total = jax.nn.logsumexp(terms, axis=0)
    return total + jnp.log(width), jnp.exp(jnp.maximum(terms[0], terms[-1]) - total)


def _peak(
    log_f: Callable[[Points], Points], start: PerStep, width: PerStep
) -> tuple[PerStep, PerStep]:
    """The centre and width of the Gaussian that meets exp(log_f) at 0 and ±1 widths.

    Newton's method on those three points. Its `limit`, the longest step allowed, has
    the sign of the last step, halves at each change of direction, and is 0 once done.
    """
    stencil = jnp.array([[-1], [0], [1]], start.dtype)
    rounding = 100 * float(jnp.finfo(start.dtype).eps)

    def improve(state: Array) -> Array:
        v, width, limit = state
        left, middle, right = log_f(v[None] + width[None] * stencil)
        resolution = jnp.maximum(1, rounding * jnp.abs(middle))
        bend = jnp.maximum((2 * middle - left - right) / resolution, 0.25)
        step = width * (right - left) / (2 * resolution * bend)
        size = jnp.abs(jnp.where(step * limit < 0, limit / 2, limit))
        step = jnp.nan_to_num(jnp.clip(step, -size, size))
        shrink = jnp.where(limit == 0, 1, jnp.sqrt(jnp.fmin(bend, 100)))
        shrink = jnp.maximum(shrink, width / _MAX_WIDTH)
        settled = jnp.abs(step) / width + jnp.abs(shrink - 1) < 0.2
        limit = jnp.where(settled, 0, jnp.copysign(size, step))
        return jnp.stack([v + step, width / shrink, limit])

    state = jnp.stack([start, width, jnp.full_like(start, _FIRST_LIMIT)])
    peak, width, _ = until_settled(lambda x: x[2].any(), improve, state, _MAX_STEPS)
    return peak, width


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
