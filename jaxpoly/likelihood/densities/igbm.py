"""The transition density of IGBM.

Over a step h, y₁ = y₀ eˣ + abh e^(x/2) D, where x = σW − (a + σ²/2) h and D is an
integral of the exponential of the Brownian bridge. The law of (x, log D) is known, so
the density of y₁ is a single integral along the curve on which that equation holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._compiler import only_if
from .hartman_watson import joint_logpdf, truncation_error
from .quadrature import PerStep, Points, log_integral

NODES = 12
_SAFETY = 10  # the error can be this many times the terms that estimate it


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
    logpdf, error = log_integral(log_f, args, start, jnp.sqrt(variance / 12), nodes)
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
    logpdf, error = log_integral(log_f, args, moves.drift, jnp.sqrt(variance), nodes)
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
