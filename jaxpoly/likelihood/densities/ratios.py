"""Ratios that are 0/0 at zero, with derivatives that hold through it."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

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
