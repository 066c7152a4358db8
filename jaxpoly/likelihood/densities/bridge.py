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

`bridge` takes transitions that are already in x, which is Lamperti's coordinate.
`lamperti` finds that numerically, for any fields.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import hermite_e, legendre

from ..._math.special import exprel
from . import PerStep, Points, gauss_hermite, gauss_legendre

LEVELS, LEVEL_WEIGHTS = gauss_hermite(7)
TIMES, TIME_WEIGHTS = gauss_legendre(6)
SPREADS = np.sqrt(TIMES * (1 - TIMES))
_HERMITE_NODES = 7, 3  # for the polynomial's coefficients
_MODES = 2  # of the remainder, for each of its first two powers

Mesh = Float[Array, "level time batch"]
"""Values at x₀ + time · (x₁ − x₀) + level · spread."""

# Limits on V, so that a mesh point near a pole cannot make a step look likely.
_LOWEST, _MAX_SWING = -5, 50

Values = Float[Array, "*points batch"]
Field = Callable[[Values], Values]

_NODES, _WEIGHTS = gauss_legendre(20)
# From values at the nodes: the Legendre coefficients, and the integral up to each node.
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * _NODES - 1, _NODES.size - 1))
_RUNNING = legendre.legval(2 * _NODES - 1, legendre.legint(_TO_SERIES, lbnd=-1)).T / 2
# The mesh's middle level is the straight line; these are the moves in x out from it.
_MIDDLE = LEVELS.size // 2
_OUTWARD = np.multiply.outer(np.diff(LEVELS[_MIDDLE:]), np.outer([-1, 1], SPREADS))
# Classical Runge–Kutta: a stage's weight, and the next point in it and in the total.
_STAGES = [[1 / 6, 0.5, 0], [1 / 3, 0.5, 0], [1 / 3, 1, 0], [1 / 6, 0, 1]]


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
    maps, potential = _rule(), jnp.maximum(chart.potential, _LOWEST)
    means = _contract(LEVEL_WEIGHTS, potential)
    swings = jnp.clip(potential - means[None], -_MAX_SWING, _MAX_SWING)
    actions = _contract(maps.actions, swings, axes=2)
    variances = jnp.sum(_contract(maps.remainder, swings, axes=2) ** 2, axis=0)
    terms = jnp.asarray(np.log(maps.weights)[:, None], actions.dtype) - actions
    terms += jnp.tanh(variances / 2)  # bounded, for when the step is far too long

    log_average = jax.nn.logsumexp(terms, axis=0) - _contract(TIME_WEIGHTS, means)
    log_normal = -(chart.distance**2 + math.log(math.tau)) / 2 - chart.log_end
    girsanov = chart.work - (chart.log_end - chart.log_start) / 2
    variance = jnp.sum(jax.nn.softmax(terms, axis=0) * variances, axis=0)
    error = _error(*lax.stop_gradient((means, actions, variance)))
    return log_normal + girsanov + log_average, chart.error + error


def _error(means: Array, actions: Array, variance: PerStep) -> PerStep:
    """The sizes of what is left out, weighted to match errors near 0.001.

    The weights come from exact densities.
    """
    spread = _contract(_rule().weights, actions**2)  # the polynomial's variance of ∫ V
    return (
        _tail(_rule().in_time, means, 1)
        + variance * (jnp.sqrt(variance) / 2 + spread / 30)  # the remainder's skew
        + 3e-5 * spread**3 * (spread / (1 + spread)) ** 2  # too few Hermite nodes
    )


def _tail(series: np.ndarray, values: Array, power: int) -> Array:
    """A series' last terms, less as they fall off: fast near a pole, not at a kink."""
    terms = _contract(series, lax.stop_gradient(values))
    earlier, last = jnp.hypot(*terms[:2]), jnp.hypot(*terms[2:])
    return last * jnp.where(last < earlier, last / earlier, 1) ** power


def _contract(matrix: np.ndarray, values: Array, axes: int = 1) -> Array:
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
def _rule() -> Rule:
    degrees = np.arange(LEVELS.size)
    norms = np.sqrt([math.factorial(n) for n in degrees])
    hermite = hermite_e.hermevander(LEVELS, degrees[-1]) / norms
    to_series = hermite.T * LEVEL_WEIGHTS
    derivative = hermite @ np.diag(np.sqrt(degrees[1:]), 1) @ to_series

    # If a level is r Z plus independent noise, then E[Heₙ(level) | Z] = rⁿ Heₙ(Z).
    rules = zip(*map(gauss_hermite, _HERMITE_NODES), strict=True)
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


def lamperti(
    drift: Field, diffusion: Field, y0: PerStep, y1: PerStep, dt: PerStep
) -> tuple[PerStep, PerStep]:
    """The log density is −∞ unless f is finite and g positive from y₀ to y₁."""
    rate = _crowding(diffusion, y0, y1)
    possible = _usable(drift, diffusion, _path(y0, y1, rate)[0]).all(axis=0)
    y1 = jnp.where(possible, y1, y0)  # so that no gradient meets a NaN
    ys, dy = _path(y0, y1, rate)
    g, root = diffusion(ys), jnp.sqrt(dt)
    dx = dy / g[1:-1] / root[None]
    dwork = dy / g[1:-1] * (drift(ys[1:-1]) / g[1:-1])
    distance = _contract(_WEIGHTS, dx)
    rough_x, rough_work = (
        jnp.abs(_contract(_TO_SERIES[-2:], each)).sum(axis=0) / _NODES.size
        for each in (dx, dwork)
    )

    # Solve dy/dx = g √h from the nearest point to the line, and then out from the line.
    flow = functools.partial(_flow, drift, diffusion)
    line = jnp.asarray(TIMES[:, None], y0.dtype) * distance[None]
    xs = _contract(_RUNNING, dx)
    nearest = jnp.abs(line[:, None] - xs[None]).argmin(axis=1)
    x, y = (jnp.take_along_axis(each, nearest, 0) for each in (xs, ys[1:-1]))
    y, _ = flow(y, (line - x) * root[None])
    outward = jnp.asarray(_OUTWARD[..., None], y0.dtype) * root[None, None, None]
    _, (sides, inside) = lax.scan(flow, jnp.stack([y, y]), outward)
    mesh = jnp.concatenate([sides[::-1, 0], y[None], sides[:, 1]])

    noise = diffusion(mesh)
    pull = root[None, None] * drift(mesh) / noise
    potential, error = _potential(pull, jnp.log(noise / noise[None, _MIDDLE]))
    error += rough_x * (1 + jnp.abs(distance)) + rough_work
    logpdf, error = bridge(
        Chart(
            distance=distance,
            work=_contract(_WEIGHTS, dwork),
            log_start=jnp.log(g[0] * root),
            log_end=jnp.log(g[-1] * root),
            potential=potential,
            error=jnp.where(inside.all(axis=(0, 1, 2)), error, jnp.inf),
        )
    )
    return jnp.where(possible, logpdf, -jnp.inf), jnp.where(possible, error, jnp.inf)


def _potential(pull: Mesh, log_noise: Mesh) -> tuple[Mesh, PerStep]:
    """V from √h f/g and log g, and the error that their roughness may cause.

    The slopes are those of polynomials through the mesh, which notice the jumps and
    kinks that automatic differentiation would miss.
    """
    spreads = jnp.asarray(SPREADS[None, :, None], pull.dtype)
    mu = pull - _contract(_rule().derivative, log_noise) / spreads / 2
    potential = (mu**2 + _contract(_rule().derivative, mu) / spreads) / 2

    last = functools.partial(_tail, _rule().in_level)
    error = last(pull, 2) / 2 + last(log_noise, 0) / 3 + 5 * last(log_noise, 2)
    runge_kutta = jnp.max(log_noise[_MIDDLE + 1] ** 4, axis=0) / 100
    return potential, _contract(TIME_WEIGHTS, error) + runge_kutta


def _usable(drift: Field, diffusion: Field, y: Values) -> Bool[Array, "*points batch"]:
    f, g = lax.stop_gradient((drift(y), diffusion(y)))
    return jnp.isfinite(f) & jnp.isfinite(g) & (g > 0)


def _crowding(diffusion: Field, y0: PerStep, y1: PerStep) -> PerStep:
    """About log(y₁/y₀) if g is a power of y, and about 0 if g changes little."""
    ends, gap = lax.stop_gradient((jnp.stack([y0, y1]), y1 - y0))
    g, change = jax.jvp(diffusion, (ends,), (jnp.stack([gap, gap]),))
    first, last = jnp.log(0.1 + jnp.abs(lax.stop_gradient(change / g)))
    return jnp.nan_to_num(first - last, posinf=0, neginf=0)


def _path(y0: PerStep, y1: PerStep, rate: PerStep) -> tuple[Points, Points]:
    """y₀, the quadrature points and y₁; and dy/ds, which grows as exp(rate · s)."""
    s = jnp.asarray(_NODES[:, None], y0.dtype)
    forward = rate[None] >= 0  # measure from the crowded end, where rounding matters
    s, rate = jnp.where(forward, s, 1 - s), jnp.abs(rate[None])
    dy = (y1 - y0)[None] * jnp.exp(rate * (s - 1)) / exprel(-rate)
    covered = dy * s * exprel(-rate * s)
    inner = jnp.where(forward, y0[None] + covered, y1[None] - covered)
    return jnp.concatenate([y0[None], inner, y1[None]]), dy


def _flow(
    drift: Field, diffusion: Field, y: Values, length: Values
) -> tuple[Values, tuple[Values, Bool[Array, "*points batch"]]]:
    """One step along g, for `lax.scan`. It stays put sooner than leave the domain."""

    def stage(carry: tuple, weights: Array) -> tuple[tuple, None]:
        point, total, inside = carry
        move = length * diffusion(point)
        total += weights[0] * move
        point = y + weights[1] * move + weights[2] * total
        inside &= _usable(drift, diffusion, point)
        return (jnp.where(inside, point, y), total, inside), None

    start = y, jnp.zeros_like(y), jnp.ones(y.shape, bool)
    (y, _, inside), _ = lax.scan(stage, start, jnp.asarray(_STAGES, y.dtype))
    return y, (y, inside)
