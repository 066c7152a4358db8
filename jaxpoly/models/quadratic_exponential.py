"""A variable that is never negative, has mean 1 and any variance, from one normal.

Andersen (2008), "Simple and efficient simulation of the Heston stochastic volatility
model". A narrow one is the square of a normal, and a wide one is zero or exponential.
He switches between them at a variance of 1.5. Here one fades into the other, so that
paths are continuous in the parameters and pathwise derivatives miss no jump.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._math.approximation import Approximation

_FADE = 1.25, 1.75  # the variances between which both laws are used
_REACH = -1.25, 9.0  # below this, the wide law gives zero


def _log_mills(x: np.ndarray) -> np.ndarray:
    """−log P(Z > z) − z²/2, where x = (2z − 3) / (z + 6)."""
    z = (3 + 6 * x) / (2 - x)
    return -np.log(np.vectorize(math.erfc)(z / math.sqrt(2)) / 2) - z**2 / 2


_excess = Approximation(_log_mills, -1.16, 1, float32=9, float64=20)


def _exponential(z: Array) -> Array:
    """−log P(Z > z), which is a standard exponential variable."""
    z = jnp.maximum(z, _REACH[0])
    held = jnp.minimum(z, _REACH[1])
    return z**2 / 2 + _excess((2 * held - 3) / (held + 6))


class QuadraticExponential(NamedTuple):
    """One draw. Make it with `draw`.

    Attributes:
        spread: The standard deviation.
        z: The normal.
        centre: The narrow law is (centre + spread · width · z)².
        width: See `centre`.
        chance: That the wide law is above zero.
        wide: The wide law's value.
        fade: The wide law's weight.
    """

    spread: Array
    z: Array
    centre: Array
    width: Array
    chance: Array
    wide: Array
    fade: Array

    @property
    def value(self) -> Array:
        narrow = (self.centre + self.spread * self.width * self.z) ** 2
        return (1 - self.fade) * narrow + self.fade * self.wide

    def tilt(self, k: Array, log_factor: Array) -> Array:
        """e^(kξ) / E e^(kξ) times e^log_factor, where ξ is the draw, standardised.

        It is smooth through a spread of 0. The mean exists only if k · spread is
        below about 1, so k stops there.
        """
        k = k / jnp.maximum(k * self.spread, 1)
        linear = 2 * k * self.centre * self.width
        square = k * jnp.minimum(self.spread, _FADE[1] ** 0.5) * self.width**2
        rest = 1 - 2 * square
        exponent = (linear + square * self.z) * self.z - linear**2 / (2 * rest)
        narrow = jnp.sqrt(rest) * jnp.exp(exponent + log_factor)

        slope = jnp.where(self.fade > 0, k, 0) / jnp.maximum(self.spread, 1)
        gap = self.chance - slope
        wide = jnp.exp(slope * self.wide + log_factor)
        wide *= gap / (gap + slope * self.chance)
        return (1 - self.fade) * narrow + self.fade * wide


def draw(spread: Array, z: Array) -> QuadraticExponential:
    """The variable of standard deviation `spread` that the normal `z` gives."""
    (low, high), variance = _FADE, spread**2
    centre_squared = jnp.sqrt(1 - jnp.minimum(variance, high) / 2)
    centre, width = jnp.sqrt(centre_squared), 1 / jnp.sqrt(2 + 2 * centre_squared)
    odds = (1 + jnp.maximum(variance, low)) / 2
    wide = odds * jnp.maximum(_exponential(z) - jnp.log(odds), 0)
    fade = jnp.clip((variance - low) / (high - low), 0, 1)
    return QuadraticExponential(spread, z, centre, width, 1 / odds, wide, fade)
