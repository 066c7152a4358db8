"""What the drift a (b − y) settles about a step, whatever the diffusion is."""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._math.approximation import Approximation
from .._math.exponential import exp_and_ratio
from .._math.special import root
from ..brownian.areas import Areas


def _lambert(x_squared: np.ndarray) -> np.ndarray:
    """(1 − tanh(x/2) / (x/2)) / x², by the continued fraction of tanh."""
    tail = np.full_like(x_squared, 23)
    for odd in range(21, 1, -2):
        tail = odd + x_squared / 4 / tail
    return 1 / (4 * tail + x_squared)


_bridge = Approximation(_lambert, 0, 1, float32=4, float64=10)


class Reversion(NamedTuple):
    """A time `h` of reverting to `b` at the speed `a`. All is smooth through a h = 0.

    Attributes:
        decay: e^(−ah).
        average: The average of e^(−as) over the time.
    """

    a: Array
    b: Array
    h: Array
    decay: Array
    average: Array

    @classmethod
    def over(cls, h: Array, a: Array, b: Array) -> Self:
        return cls(a, b, h, *exp_and_ratio(-a * h))

    def mean(self, y: Array) -> Array:
        """The mean at the end, from `y`."""
        return y * self.decay + self.b * (self.a * self.h * self.average)

    @property
    def memory(self) -> Array:
        """The variance at the end, if the diffusion is 1."""
        return self.h * self.average * (1 + self.decay) / 2

    def level(self, y: Array) -> Array:
        """The mean over the time, with each moment weighted as it is in `memory`."""
        return (y * self.decay + self.mean(y)) / (1 + self.decay)

    @property
    def share(self) -> Array:
        """How much of the path's average its two ends explain: tanh(ah/2) / (ah/2)."""
        return 2 * self.average / (1 + self.decay)

    def between(self, y0: Array, y1: Array) -> Array:
        """The average of an Ornstein–Uhlenbeck bridge. Its mean is always exact."""
        return self.share * (y0 + y1) / 2 + self.b * jnp.maximum(1 - self.share, 0)

    @property
    def slack(self) -> Array:
        """That average's variance over h, if the diffusion is 1. It starts at 1/12."""
        x_squared = (self.a * self.h) ** 2
        near = x_squared < 1
        far = (1 - self.share) / jnp.where(near, 1, x_squared)
        return jnp.where(near, _bridge(jnp.where(near, x_squared, 0)), far)

    def integral(self, y0: Array, y1: Array, diffusion: Array, z: Array) -> Array:
        """∫ y dt, given the ends and a standard normal that is independent of them."""
        spread = diffusion * root(self.h * self.slack)
        return self.h * (self.between(y0, y1) + spread * z)


def normals(areas: Areas, lean: Any) -> tuple[Array, Array]:
    """Two independent standard normals. The first is W + lean · H, to first order.

    Where the noise is additive and the drift has the slope λ, a step's noise is
    proportional to W + λ h H, up to order h^(5/2). So a step that is a function of
    one normal can have strong order 1.5. The lean stops at ±6, its limit as |λ| grows.
    """
    scale = 1 / jnp.sqrt(jnp.where(areas.h > 0, areas.h, 1))
    W, H = areas.W * scale, areas.H * (math.sqrt(12) * scale)
    tan_half = lean / (math.sqrt(48) + math.sqrt(3) * abs(lean))
    secant_squared = 1 + tan_half**2
    cos, sin = 2 / secant_squared - 1, 2 * tan_half / secant_squared
    return cos * W + sin * H, cos * H - sin * W
