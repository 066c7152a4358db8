"""Roots and ratios that are finite at zero, and whose derivatives are too."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .approximation import Approximation
from .exponential import plain_exp_and_ratio

_WIDEST = 1e6  # its sixth power is still finite in float32

# Outside this range, rounding 1 + x costs log(1 + x) at most 8 units in the last place.
_LOW, _HIGH = -1 / 32, 1 / 4
_logrel_series = Approximation(
    np.polynomial.Polynomial([(-1) ** k / (k + 1) for k in range(30)]),
    _LOW,
    _HIGH,
    float32=5,
    float64=12,
)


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


@jax.jit
def exprel(x: Array) -> Array:
    """(eˣ − 1) / x, which is smooth through x = 0."""
    return plain_exp_and_ratio(x)[1]


def logrel(x: Array) -> Array:
    """log(1 + x) / x, which is smooth through x = 0, where it is 1."""
    near = (x > _LOW) & (x < _HIGH)
    small, far = jnp.where(near, x, 0), jnp.where(near, 1, x)
    return jnp.where(near, _logrel_series(small), jnp.log(1 + far) / far)


def horner(coefficients: list, x: Array) -> Array:
    """The polynomial with these coefficients, the constant first."""
    return functools.reduce(lambda total, each: total * x + each, coefficients[::-1])
