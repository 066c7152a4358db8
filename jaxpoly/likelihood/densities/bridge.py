"""The density of any scalar diffusion, as an average over the Brownian bridge.

In the coordinate x = ∫ dy / (g √h), and with the step h as the unit of time, the
equation dy = f dt + g dW becomes dx = μ du + dW, where μ = √h f/g − (log g)′/2. Let
V = (μ² + μ′)/2, and let B be the bridge from x₀ to x₁. By Girsanov's theorem,

    p(x₁ | x₀) = N(x₁ − x₀) exp(∫ μ dx) E exp(−∫ V(B) du).

B is a cubic Brownian polynomial plus an independent remainder. Gauss–Hermite averages
over the polynomial's two random coefficients, and at each node the remainder enters
through the mean and variance that it adds to ∫ V.

V is read once, on a mesh of `TIMES` and `LEVELS`: at each time the bridge is its spread
times a standard normal, the level. V is then a series in the level's Hermite
polynomials, whose derivatives and conditional means are the constant matrices `Rule`.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e, legendre

from . import PerStep, gauss_hermite, gauss_legendre

LEVELS, LEVEL_WEIGHTS = gauss_hermite(7)
TIMES, TIME_WEIGHTS = gauss_legendre(6)
SPREADS = np.sqrt(TIMES * (1 - TIMES))
_NODES = 7, 3  # for the polynomial's coefficients
_MODES = 2  # of the remainder, for each of its first two powers

Mesh = Float[Array, "level time batch"]
"""Values at x₀ + time · (x₁ − x₀) + level · spread."""

# Limits on V, so that a mesh point near a pole cannot make a step look likely.
_LOWEST, _MAX_SWING = -5, 50


class Chart(NamedTuple):
    """Transitions, seen in the coordinate x."""

    distance: PerStep  # x₁ − x₀
    work: PerStep  # ∫ f/g² dy
    log_start: PerStep  # log(g √h) at y₀
    log_end: PerStep  # and at y₁
    potential: Mesh  # V
    error: PerStep  # what all these may add to the log density's


def bridge(chart: Chart) -> tuple[PerStep, PerStep]:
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


def _error(means: Array, actions: Array, variance: PerStep) -> PerStep:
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


class Rule(NamedTuple):
    """Linear maps of a function V's values on the mesh."""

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
