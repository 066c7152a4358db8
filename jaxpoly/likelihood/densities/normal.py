"""The densities that are normal: Vasicek's, and that of GBM's logarithm."""

import math

import jax.numpy as jnp

from ..._math.special import exprel
from .quadrature import Batch


def vasicek(
    a: Batch, ab: Batch, sigma: Batch, y0: Batch, y1: Batch, dt: Batch
) -> tuple[Batch, Batch]:
    surprise = y1 - y0 - (ab - a * y0) * dt * exprel(-a * dt)
    logpdf = normal(surprise, sigma * jnp.sqrt(dt * exprel(-2 * a * dt)))
    return logpdf, jnp.zeros_like(logpdf)


def gbm(
    mu: Batch, sigma: Batch, y0: Batch, y1: Batch, dt: Batch
) -> tuple[Batch, Batch]:
    possible = jnp.sign(y0) * jnp.sign(y1) > 0
    y0, y1 = (jnp.where(possible, jnp.abs(y), 1) for y in (y0, y1))
    surprise = log_ratio(y1, y0) - (mu - sigma**2 / 2) * dt
    logpdf = normal(surprise, sigma * jnp.sqrt(dt)) - jnp.log(y1)
    return jnp.where(possible, logpdf, -jnp.inf), jnp.zeros_like(logpdf)


def normal(x: Batch, scale: Batch) -> Batch:
    return -((x / scale) ** 2) / 2 - jnp.log(scale) - math.log(2 * math.pi) / 2


def log_ratio(y1: Batch, y0: Batch) -> Batch:
    """log(y₁ / y₀) of positive values, with no digits lost when they are close."""
    close = jnp.abs(y1 - y0) < y0 / 2
    change = jnp.where(close, y1 - y0, 0) / y0
    return jnp.where(close, jnp.log1p(change), jnp.log(y1) - jnp.log(y0))
