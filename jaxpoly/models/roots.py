"""Roots and ratios that are finite at zero, and whose derivatives are too."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

_WIDEST = 1e6


def root(x: Any) -> Array:
    """√x, and 0 with no slope where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def power(x: Any, exponent: Any) -> Array:
    """x^exponent, and 0 with no slope where x ≤ 0."""
    return jnp.where(x <= 0, 0, jnp.where(x <= 0, 1, x) ** exponent)


def ratio(x: Array, positive: Array) -> Array:
    """x / positive, and 0 where the square of that divisor is close to underflow."""
    spent = positive < float(jnp.finfo(positive.dtype).tiny) ** 0.4
    return jnp.where(spent, 0, x / jnp.where(spent, 1, positive))


def spread(deviation: Array, mean: Array) -> Array:
    """A positive variable's standard deviation over its mean, safe to square."""
    return jnp.minimum(ratio(deviation, mean), _WIDEST)
