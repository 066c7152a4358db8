"""Transition laws found independently, and models to try. A benchmark shares them."""

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, stats

import jaxpoly as jp

# (a, b, σ, y₀) of CIR for a short rate, and for a volatility index.
RATE, INDEX = (0.5, 0.06, 0.15, 0.06), (4.0, 20.0, 4.5, 15.0)
LEVELS = stats.norm.cdf(np.linspace(-1, 1, 41) * stats.norm.ppf(0.999))
JUMPING = jp.JumpDiffusion(jp.CIR(1, 1, 1), 1, lambda t, y, z, _: y + 1)


def cir_law(a, b, sigma, y0, dt):
    c = 4 * a / (sigma**2 * -np.expm1(-a * dt))
    return stats.ncx2(4 * a * b / sigma**2, c * y0 * np.exp(-a * dt), scale=1 / c)


def matched_sigma(sigma, y0, gamma):
    """CKLS's σ that gives CIR's noise at y₀."""
    return sigma * y0 ** (0.5 - gamma)


def forward_equation(a, b, sigma, gamma, y0, dt, degree=140):
    """CKLS's quantiles at `LEVELS` and its log density there.

    Galerkin's method on Legendre polynomials in z = log y, exact in time, between
    reflecting ends that lie far out in the tails.
    """
    width = sigma * y0 ** (gamma - 1) * np.sqrt(dt)
    low, high = (_reach(side * 9 * width, 1 - gamma) for side in (-1, 1))
    x, weights = legendre.leggauss(degree + 40)
    y, scale = y0 * np.exp(low + (high - low) * (x + 1) / 2), 2 / (high - low)
    series = np.diag(np.sqrt(np.arange(degree + 1) + 0.5))
    basis = legendre.legval(x, series)
    slopes = legendre.legval(x, legendre.legder(series, scl=scale))

    noise = (sigma * y ** (gamma - 1)) ** 2 / 2
    velocity = a * (b - y) / y - noise * (2 * gamma - 1)
    flux = velocity * basis - noise * slopes
    start = legendre.legval(-low * scale - 1, series)
    density = series @ linalg.expm(dt * slopes * weights @ flux.T) @ start

    fine = np.linspace(-1, 1, 20_001)
    cdf = legendre.legval(fine, legendre.legint(density, lbnd=-1))
    at = np.interp(LEVELS, np.maximum.accumulate(cdf), fine)
    y1 = y0 * np.exp(low + (at + 1) / scale)
    return y1, np.log(legendre.legval(at, density) * scale / y1)


def _reach(noise, power):
    """log(y/y₀) after this much noise, but within 5 of zero."""
    return np.clip(np.log(max(1 + power * noise, 1e-300)) / power, -5, 5)


def _drift(t, y, p):
    return p["a"] * (p["b"] - y)


def written_cir(a, b, sigma):
    """CIR as a user would write it."""
    args = {"a": a, "b": b, "sigma": sigma}
    return jp.SDE(
        _drift, lambda t, y, p: p["sigma"] * jnp.sqrt(y), args, calculus="ito"
    )


def written_ckls(a, b, sigma, gamma):
    args = {"a": a, "b": b, "sigma": sigma, "gamma": gamma}
    return jp.SDE(
        _drift, lambda t, y, p: p["sigma"] * y ** p["gamma"], args, calculus="ito"
    )
