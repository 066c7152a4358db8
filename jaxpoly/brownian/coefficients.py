"""A step's Brownian polynomial beyond W, H and K, for the area between noises.

Coefficient k of dW in the orthonormal Legendre basis is a standard normal z_k. Times
√h, the first three are W, −√12 H and √720 K. The others are drawn in octaves, so that
one key gives one Brownian path at every degree.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._math.special import ratio, root
from .basis import scale_rows
from .parts import AbstractPart, AreasWithParts
from .polynomial import area_of, two_scale


@dataclasses.dataclass(frozen=True)
class Octave(AbstractPart):
    """The z_k from `start` up to the next power of two, which is `stop`."""

    start: int
    stop: int

    def shape(self, noise_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (self.stop - self.start, *noise_shape)

    def join(self, first: AreasWithParts, second: AreasWithParts) -> Array:
        h = first.h + second.h
        rows = two_scale(self.stop, ratio(first.h, h)).T[self.start :]
        halves = jnp.concatenate([_scaled(x, self.stop) for x in (first, second)])
        # `two_scale` is for normals, and the first half may be too short to unscale.
        lengths = jnp.repeat(jnp.stack([first.h, second.h]), self.stop)
        scales = ratio(jnp.ones_like(lengths), root(lengths))
        return jnp.tensordot(rows * scales[None], halves, 1, precision="highest")

    def reversed(self, normals: Array) -> Array:
        return scale_rows((-1) ** np.arange(self.start, self.stop), normals)


def octaves(degree: int) -> list[Octave]:
    """Those that a polynomial of this degree needs."""
    stops = (2**i for i in range(2, (degree - 1).bit_length() + 1))
    return [Octave(f"coefficients to {n}", max(n // 2, 3), n) for n in stops]


def _scaled(areas: Any, degree: int) -> Float[Array, "degree *noise"]:
    """√h z_k, for each k below `degree`."""
    first = jnp.stack([areas.W, -math.sqrt(12) * areas.H, math.sqrt(720) * areas.K])
    rest = (root(areas.h) * areas.parts[x] for x in octaves(degree))
    return jnp.concatenate([first, *rest])[:degree]


def polynomial_area(areas: Any, degree: int) -> Float[Array, "m m"]:
    """The space-space area of a step's polynomial, over its flattened noises."""
    return area_of(_scaled(areas, degree).reshape(degree, -1))
