"""The transition density of IGBM.

Over a step h, y₁ = y₀ eˣ + abh e^(x/2) D, where x = σW − (a + σ²/2) h and D is an
integral of the exponential of the Brownian bridge. The law of (x, log D) is known, so
the density of y₁ is a single integral along the curve on which that equation holds.
"""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _checks
from .._warnings import CalibrationWarning
from ..models.igbm import IGBM
from .hartman_watson import joint_logpdf, truncation_error
from .quadrature import Batch, Points, log_integral

NODES = 12
TOLERANCE = 1e-4
"""The estimated error in a log density above which it is called inaccurate."""


class Steps(NamedTuple):
    """Transitions from y0 to y1, each with its own ah, abh and σ²h."""

    y0: Batch
    y1: Batch
    decay: Batch
    inflow: Batch
    variance: Batch

    @property
    def drift(self) -> Batch:
        """The mean of x."""
        return -self.decay - self.variance / 2

    @property
    def plunges(self) -> Bool[Array, " batch"]:
        """Long falls from far above b, where the integrand can have a second peak."""
        return (self.decay > 8) & (self.inflow != 0) & (jnp.abs(self.inflow) < self.y0)


def transition_logpdf(
    model: IGBM, y0: ArrayLike, y1: ArrayLike, dt: ArrayLike, *, nodes: int = NODES
) -> Float[Array, "..."]:
    """The log density of reaching `y1` from `y0` after a time `dt`.

    It is deterministic, and differentiable in the model, the values and `dt`, which
    broadcast together. It is −∞ where the process cannot go. Concrete arguments are
    checked, and a warning says if accuracy is lost, as it is once σ√dt passes about
    2.5; under `jax.jit` there is no warning.

    Args:
        model: An `IGBM` with σ > 0.
        y0: The value at the start of the step.
        y1: The value at its end.
        dt: The length of the step.
        nodes: The number of quadrature nodes, from 2 to 200. They are centred and
            scaled for each transition.

    >>> model = jp.IGBM(a=0.1, b=0.04, sigma=0.6)
    >>> round(float(jp.transition_logpdf(model, 0.06, 0.056879, dt=0.25)), 7)
    3.1605376
    """
    if not isinstance(model, IGBM):
        raise TypeError(f"model must be an IGBM, got {type(model).__name__}")
    _checks.positive("For a transition density, sigma", model.sigma)
    _checks.finite("y0", y0)
    _checks.finite("y1", y1)
    _checks.positive("dt", dt)
    nodes = _checks.count("nodes", nodes, minimum=2, maximum=200)

    dtype = _checks.float_dtype(None, model, y0, y1, dt)
    ends = _checks.concrete(y0), _checks.concrete(y1)
    positive = all(end is not None and (end > 0).all() for end in ends)
    values = (
        jnp.asarray(x, dtype) for x in (model.a, model.b, model.sigma, y0, y1, dt)
    )
    logpdf, error = _broadcast_logpdf(*values, nodes=nodes, positive=positive)

    error = _checks.concrete(error)
    if error is not None and (count := (~(error <= TOLERANCE)).sum()):
        warnings.warn(
            f"{count} of {error.size} log densities may be off by more than 0.001. "
            "More nodes help in the far tails, but not if the step is too long: "
            "sigma √dt above 2.5 (0.4 if it crosses zero), or a·dt above 80 (8 from "
            "far above b).",
            CalibrationWarning,
            stacklevel=2,
        )
    return logpdf


@functools.partial(jax.jit, static_argnames=("nodes", "positive"))
def _broadcast_logpdf(
    *values: Array, nodes: int, positive: bool
) -> tuple[Array, Array]:
    arrays = jnp.broadcast_arrays(*values)
    a, b, sigma, y0, y1, dt = (each.ravel() for each in arrays)
    steps = Steps(y0, y1, a * dt, a * b * dt, sigma**2 * dt)
    logpdf, error = (positive_logpdf if positive else _signed_logpdf)(steps, nodes)
    return logpdf.reshape(arrays[0].shape), error


def positive_logpdf(steps: Steps, nodes: int) -> tuple[Batch, Batch]:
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

    y0, y1, _, inflow, variance = steps
    unit = lax.stop_gradient(jnp.maximum(jnp.sqrt(y0) * jnp.sqrt(y1), jnp.abs(inflow)))
    args = y0 / unit, y1 / unit, inflow / unit, steps.drift, variance
    # With no bridge, D = sinh(x/2) / (x/2), whose log is close to this hyperbola.
    x = jnp.log((y1 + jnp.abs(inflow)) / (y0 + jnp.abs(inflow)))
    start = jnp.sqrt(9 + x**2 / 4) - 3
    logpdf, error = log_integral(log_f, args, start, jnp.sqrt(variance / 12), nodes)
    error += truncation_error(variance)
    return logpdf - jnp.log(unit), jnp.where(steps.plunges, jnp.inf, error)


def _crossing_logpdf(steps: Steps, nodes: int) -> tuple[Batch, Batch]:
    """The same for y₁ ≤ 0 < y₀ and ab < 0, where it is x that determines D."""

    def log_f(x: Points, *args: Points) -> Points:
        y0, y1, inflow, drift, variance = args
        log_area = jnp.log((y1 - y0 * jnp.exp(x)) / inflow)
        log_slope = log_area + jnp.log(-inflow)  # of −y₁ against log D
        return joint_logpdf(x, log_area - x / 2, drift, variance) - log_slope

    y0, y1, _, inflow, variance = steps
    args = y0, y1, inflow, steps.drift, variance
    logpdf, error = log_integral(log_f, args, steps.drift, jnp.sqrt(variance), nodes)
    error += jnp.exp(-1.5 / variance)  # a second peak, at large x, grows with the step
    return logpdf, jnp.where(steps.plunges, jnp.inf, error)


def _signed_logpdf(steps: Steps, nodes: int) -> tuple[Batch, Batch]:
    """The same for values of any sign, by the symmetry (y, b) → (−y, −b)."""
    y0, y1, decay, inflow, variance = steps
    flip = jnp.where(y0 == 0, inflow, y0) < 0
    y0, y1, inflow = (jnp.where(flip, -each, each) for each in (y0, y1, inflow))
    crosses = (y1 <= 0) & (inflow < 0)
    impossible = ((y1 <= 0) & (inflow >= 0)) | ((y0 == 0) & (inflow == 0))

    def only(where: Array, stand_in: tuple[int, int, int]) -> Steps:
        """Put a harmless step in place of the others, so no gradient meets a NaN."""
        first, last, flow = (
            jnp.where(where, each, other)
            for each, other in zip((y0, y1, inflow), stand_in, strict=True)
        )
        return Steps(first, last, decay, flow, variance)

    stayed = positive_logpdf(only(~crosses & ~impossible, (1, 1, 0)), nodes)
    crossed = lax.cond(
        crosses.any(),
        lambda: _crossing_logpdf(only(crosses, (1, 0, -1)), nodes),
        lambda: stayed,
    )
    logpdf, error = jnp.where(crosses[None], jnp.stack(crossed), jnp.stack(stayed))
    return jnp.where(impossible, -jnp.inf, logpdf), jnp.where(impossible, 0, error)
