"""Roots and ratios that are finite at zero, and whose derivatives are too."""

import functools
import math
from collections.abc import Callable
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


_EXPREL = [1 / math.factorial(k + 1) for k in range(10)]
_LOGREL = [(-1) ** k / (k + 1) for k in range(9)]


def exprel(x: Array) -> Array:
    """(eˣ − 1) / x."""
    return _over_x(jnp.expm1, _EXPREL, 0.1, x)


def logrel(x: Array) -> Array:
    """log(1 + x) / x."""
    return _over_x(jnp.log1p, _LOGREL, 0.02, x)


def horner(coefficients: list, x: Array) -> Array:
    """The polynomial with these coefficients, the constant first."""
    return functools.reduce(lambda total, each: total * x + each, coefficients[::-1])


def _over_x(
    function: Callable[[Array], Array], series: list[float], radius: float, x: Array
) -> Array:
    small = jnp.abs(x) < radius
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    return jnp.where(small, horner(series, near), function(far) / far)
