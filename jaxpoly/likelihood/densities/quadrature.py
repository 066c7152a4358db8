"""Gaussian quadrature, and its adaptive Gauss–Hermite form in log space.

The adaptive rule centres and scales its nodes by a Laplace approximation of the peak.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._compiler import until_settled

PerStep = Float[Array, " batch"]
Points = Float[Array, "#points batch"]

# Limits on the search for a peak, whose variable is a logarithm: its iterations, its
# first move (a factor of e⁴), and the width that a flat integrand may be given.
_MAX_STEPS, _FIRST_LIMIT, _MAX_WIDTH = 100, 4, 2


def log_integral(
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


def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for the mean over a standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for the mean over [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2
