"""The bridge's average for any fields: Lamperti's ∫ dy/g is found numerically."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import legendre

from ..._math.special import exprel
from . import PerStep, Points, gauss_legendre
from .bridge import (
    LEVELS,
    SPREADS,
    TIME_WEIGHTS,
    TIMES,
    Chart,
    Mesh,
    bridge,
    contract,
    rule,
    tail,
)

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
    distance = contract(_WEIGHTS, dx)
    rough_x, rough_work = (
        jnp.abs(contract(_TO_SERIES[-2:], each)).sum(axis=0) / _NODES.size
        for each in (dx, dwork)
    )

    # Solve dy/dx = g √h from the nearest point to the line, and then out from the line.
    flow = functools.partial(_flow, drift, diffusion)
    line = jnp.asarray(TIMES[:, None], y0.dtype) * distance[None]
    xs = contract(_RUNNING, dx)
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
            work=contract(_WEIGHTS, dwork),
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
    mu = pull - contract(rule().derivative, log_noise) / spreads / 2
    potential = (mu**2 + contract(rule().derivative, mu) / spreads) / 2

    last = functools.partial(tail, rule().in_level)
    error = last(pull, 2) / 2 + last(log_noise, 0) / 3 + 5 * last(log_noise, 2)
    runge_kutta = jnp.max(log_noise[_MIDDLE + 1] ** 4, axis=0) / 100
    return potential, contract(TIME_WEIGHTS, error) + runge_kutta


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
