"""The density of any scalar diffusion, as an average over the Brownian bridge.

In the coordinate x = ∫ dy / (g √h), and with the step h as the unit of time, the
equation dy = f dt + g dW becomes dx = μ du + dW, where μ = √h f/g − (log g)′/2. Let
V = (μ² + μ′)/2, and let B be the bridge from x₀ to x₁. By Girsanov's theorem,

    p(x₁ | x₀) = N(x₁ − x₀) exp(∫ μ dx) E exp(−∫ V(B) du).

B is a cubic Brownian polynomial plus an independent remainder. Gauss–Hermite averages
over the polynomial's two random coefficients, and at each node the remainder enters
through the mean and variance that it adds to ∫ V. V is read once, on a grid
that follows the bridge's spread, and constant matrices do the rest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .bridge_rule import LEVEL_WEIGHTS, TIME_WEIGHTS, rule
from .quadrature import Batch

Grid = Float[Array, "level time batch"]
"""Values at x₀ + time · (x₁ − x₀) + level · spread."""

# Limits on V, so that a grid point near a pole cannot make a step look likely.
_LOWEST, _MAX_SWING = -5, 50


class Chart(NamedTuple):
    """Transitions, seen in the coordinate x."""

    distance: Batch  # x₁ − x₀
    work: Batch  # ∫ f/g² dy
    log_start: Batch  # log(g √h) at y₀
    log_end: Batch  # and at y₁
    potential: Grid  # V
    error: Batch  # what all these may add to the log density's


def bridge(chart: Chart) -> tuple[Batch, Batch]:
    """The log density of y₁, and its estimated error."""
    maps, potential = rule(), jnp.maximum(chart.potential, _LOWEST)
    means = contract(LEVEL_WEIGHTS, potential)
    swings = jnp.clip(potential - means[None], -_MAX_SWING, _MAX_SWING)
    actions = contract(maps.actions, swings, axes=2)
    variances = jnp.sum(contract(maps.remainder, swings, axes=2) ** 2, axis=0)
    terms = jnp.asarray(np.log(maps.weights)[:, None], actions.dtype) - actions
    terms += jnp.tanh(variances / 2)  # bounded, for when the step is far too long

    log_average = jax.nn.logsumexp(terms, axis=0) - contract(TIME_WEIGHTS, means)
    log_normal = -(chart.distance**2 + math.log(math.tau)) / 2 - chart.log_end
    girsanov = chart.work - (chart.log_end - chart.log_start) / 2
    variance = jnp.sum(jax.nn.softmax(terms, axis=0) * variances, axis=0)
    error = _error(*lax.stop_gradient((means, actions, variance)))
    return log_normal + girsanov + log_average, chart.error + error


def _error(means: Array, actions: Array, variance: Batch) -> Batch:
    """The sizes of what is left out, weighted to match errors near 0.001.

    The weights come from exact densities.
    """
    spread = contract(rule().weights, actions**2)  # the polynomial's variance of ∫ V
    return (
        tail(rule().in_time, means, 1)
        + variance * (jnp.sqrt(variance) / 2 + spread / 30)  # the remainder's skew
        + 3e-5 * spread**3 * (spread / (1 + spread)) ** 2  # too few Hermite nodes
    )


def tail(series: np.ndarray, values: Array, power: int) -> Array:
    """A series' last terms, less as they fall off: fast near a pole, not at a kink."""
    terms = contract(series, lax.stop_gradient(values))
    earlier, last = jnp.hypot(*terms[:2]), jnp.hypot(*terms[2:])
    return last * jnp.where(last < earlier, last / earlier, 1) ** power


def contract(matrix: np.ndarray, values: Array, axes: int = 1) -> Array:
    """A constant matrix or vector, applied along the first axes."""
    constant = jnp.asarray(matrix, values.dtype)
    return jnp.tensordot(constant, values, axes, precision="highest")
