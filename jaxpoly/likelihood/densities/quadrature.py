"""Gauss–Hermite quadrature in log space, centred on the integrand's peak."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._compiler import until_settled

Batch = Float[Array, " batch"]
Points = Float[Array, "#points batch"]

_MAX_STEPS = 100
_FIRST_REACH = 4
_MAX_WIDTH = 2


def log_integral(
    log_f: Callable[..., Points],
    args: tuple[Batch, ...],
    start: Batch,
    width: Batch,
    nodes: int,
) -> tuple[Batch, Batch]:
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
    log_f: Callable[[Points], Points], start: Batch, width: Batch
) -> tuple[Batch, Batch]:
    """The centre and width of the Gaussian that meets exp(log_f) at 0 and ±1 widths.

    Newton's method on those three points. Its `reach`, the longest step allowed, has
    the sign of the last step, halves at each change of direction, and is 0 once done.
    """
    stencil = jnp.array([[-1], [0], [1]], start.dtype)
    rounding = 100 * float(jnp.finfo(start.dtype).eps)

    def improve(state: Array) -> Array:
        v, width, reach = state
        left, middle, right = log_f(v[None] + width[None] * stencil)
        resolution = jnp.maximum(1, rounding * jnp.abs(middle))
        bend = jnp.maximum((2 * middle - left - right) / resolution, 0.25)
        step = width * (right - left) / (2 * resolution * bend)
        limit = jnp.abs(jnp.where(step * reach < 0, reach / 2, reach))
        step = jnp.nan_to_num(jnp.clip(step, -limit, limit))
        shrink = jnp.where(reach == 0, 1, jnp.sqrt(jnp.fmin(bend, 100)))
        shrink = jnp.maximum(shrink, width / _MAX_WIDTH)
        settled = jnp.abs(step) / width + jnp.abs(shrink - 1) < 0.2
        reach = jnp.where(settled, 0, jnp.copysign(limit, step))
        return jnp.stack([v + step, width / shrink, reach])

    state = jnp.stack([start, width, jnp.full_like(start, _FIRST_REACH)])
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
