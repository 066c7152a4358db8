"""The densities with a closed form: Vasicek's, GBM's and CIR's.

The first is normal, and the second lognormal. CIR's is a noncentral chi-squared law.
With c = 2a / (σ² (1 − e^(−ah))), u = c y₀ e^(−ah), v = c y₁ and q = 2ab/σ² − 1, it is

    c e^(−u−v) (v/u)^(q/2) I_q(2√(uv)).

JAX has no Bessel function of real order. Where R = √(q² + 4uv) is small this sums its
power series, and elsewhere Debye's expansion in 1/R (DLMF 10.25.2 and 10.41.3).
"""

import functools
import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, xlogy
from numpy.polynomial import Polynomial

from ..._math.special import exprel, horner
from . import PerStep

# With this many terms, both of CIR's expansions are good to 1e-12 at R = _SWITCH.
_SWITCH, _SERIES_TERMS, _DEBYE_TERMS = 30, 42, 9


def vasicek(
    a: PerStep, ab: PerStep, sigma: PerStep, y0: PerStep, y1: PerStep, dt: PerStep
) -> tuple[PerStep, PerStep]:
    surprise = y1 - y0 - (ab - a * y0) * dt * exprel(-a * dt)
    logpdf = normal(surprise, sigma * jnp.sqrt(dt * exprel(-2 * a * dt)))
    return logpdf, jnp.zeros_like(logpdf)


def gbm(
    mu: PerStep, sigma: PerStep, y0: PerStep, y1: PerStep, dt: PerStep
) -> tuple[PerStep, PerStep]:
    possible = jnp.sign(y0) * jnp.sign(y1) > 0
    y0, y1 = (jnp.where(possible, jnp.abs(y), 1) for y in (y0, y1))
    surprise = log_ratio(y1, y0) - (mu - sigma**2 / 2) * dt
    logpdf = normal(surprise, sigma * jnp.sqrt(dt)) - jnp.log(y1)
    return jnp.where(possible, logpdf, -jnp.inf), jnp.zeros_like(logpdf)


def normal(x: PerStep, scale: PerStep) -> PerStep:
    return -((x / scale) ** 2) / 2 - jnp.log(scale) - math.log(2 * math.pi) / 2


def log_ratio(y1: PerStep, y0: PerStep) -> PerStep:
    """log(y₁ / y₀) of positive values, with no digits lost when they are close."""
    close = jnp.abs(y1 - y0) < y0 / 2
    change = jnp.where(close, y1 - y0, 0) / y0
    return jnp.where(close, jnp.log1p(change), jnp.log(y1) - jnp.log(y0))


def cir(
    a: PerStep, ab: PerStep, sigma: PerStep, y0: PerStep, y1: PerStep, dt: PerStep
) -> tuple[PerStep, PerStep]:
    possible = (y0 >= 0) & (y1 >= 0)
    y0, y1 = (jnp.where(possible, y, 1) for y in (y0, y1))
    c = 2 / (sigma**2 * dt * exprel(-a * dt))
    u, v, shape = c * y0 * jnp.exp(-a * dt), c * y1, 2 * ab / sigma**2
    rise = c * (y1 - y0 - y0 * jnp.expm1(-a * dt))  # v − u

    # Each branch gets harmless values where it is not used, so no gradient meets a NaN.
    small = (shape - 1) ** 2 + 4 * u * v < _SWITCH**2
    near = _series(*(jnp.where(small, x, 1) for x in (u, v, shape)))
    far = _debye(*(jnp.where(small, _SWITCH, x) for x in (u, v, shape, rise)))
    logpdf = jnp.log(c) + jnp.where(small, near, far)
    return jnp.where(possible, logpdf, -jnp.inf), jnp.zeros_like(logpdf)


def _series(u: PerStep, v: PerStep, shape: PerStep) -> PerStep:
    """The first term stands apart, since it vanishes with the shape q + 1."""

    def nest(total: PerStep, k: PerStep) -> tuple[PerStep, None]:
        return 1 + total * u * v / (k * (k - 1 + shape)), None

    ks = jnp.arange(_SERIES_TERMS, 1, -1, dtype=u.dtype)
    rest, _ = lax.scan(nest, jnp.ones_like(u), ks)
    total = jnp.log(shape + u * v * rest) - gammaln(shape + 1)
    absorbed = (shape == 0) & (v == 0)  # with no inflow, zero has a mass of its own
    return jnp.where(absorbed, jnp.inf, total + xlogy(shape - 1, v) - u - v)


def _debye(u: PerStep, v: PerStep, shape: PerStep, rise: PerStep) -> PerStep:
    """In terms of the root of u t² + q t = v, nothing large cancels."""
    q = shape - 1
    radius = jnp.sqrt(q**2 + 4 * u * v)
    middle = (q + radius) / 2
    t, excess = v / middle, (rise - q) / (middle + u)  # the excess is t − 1
    exponent = q * (jnp.log(t) - (t - 1)) - u * excess**2
    terms = [horner(each, (q / radius) ** 2) for each in _debye_polynomials()]
    return exponent + jnp.log(horner(terms, 1 / radius) / jnp.sqrt(math.tau * radius))


@functools.cache
def _debye_polynomials() -> list[list[float]]:
    """Uₖ(p) / pᵏ as polynomials in p², by DLMF 10.41.9."""
    p, U, rows = Polynomial([0, 1]), Polynomial([1]), []
    for k in range(_DEBYE_TERMS):
        rows.append(U.coef[k::2].tolist())
        U = p**2 * (1 - p**2) * U.deriv() / 2 + ((1 - 5 * p**2) * U).integ() / 8
    return rows
