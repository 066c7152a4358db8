"""The chance that a Brownian bridge of unit variance stays inside straight barriers.

`Distances` are those from one barrier, at the start and at the end.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

Distances = tuple[Array, Array]

# Below this product of the two widths, one sine is closer than the images. Either is
# within 1e-6 of the whole series on its own side.
_NARROW = 1.18
# So many reflections give the side within exp(−40 w²), for a width w. In a corridor
# narrower than this, where that passes 5e-5, the side is as in the gambler's ruin.
_REFLECTIONS, _GAMBLERS = 5, 0.5


def stays_clear(distances: Distances) -> Array:
    """Of one barrier, by reflection."""
    return 1 - jnp.exp(-2 * distances[0] * distances[1])


def stays_between(lower: Distances, upper: Distances) -> Array:
    """Of two, by repeated reflection, or in a narrow corridor by its slowest mode."""
    (l0, l1), (u0, u1) = lower, upper
    w0, w1 = l0 + u0, l1 + u1
    area, direct = w0 * w1, l0 * l1 + u0 * u1
    odd = [(a + k * w0) * (b + k * w1) for a, b in (lower, upper) for k in range(3)]
    even = [
        k * ((k - 1) * area + direct + 2 * across)
        for across in (l0 * u1, l1 * u0)
        for k in (1, 2)
    ]
    images = 1 + sum(jnp.exp(-2 * x) for x in even) - sum(jnp.exp(-2 * x) for x in odd)

    narrow = area < _NARROW
    area = jnp.clip(area, 1e-3, _NARROW)
    x0, x1 = (a / jnp.where(w > 0, w, 1) for a, w in ((l0, w0), (l1, w1)))
    decay = jnp.exp(area * (x1 - x0) ** 2 / 2 - math.pi**2 / (2 * area))
    mode = jnp.sqrt(8 * math.pi / area) * jnp.sin(math.pi * x0) * jnp.sin(math.pi * x1)
    return jnp.maximum(jnp.where(narrow, mode * decay, images), 0)


def leaves_by(start: Array, end: Array, width: Array) -> Array:
    """That it touches one of two level barriers before the other, by reflection.

    `start` and `end` are its distances from that one, and it may end beyond the other.
    """
    turns = range(_REFLECTIONS)
    odd = [(start + k * width) * (end + k * width) for k in turns]
    even = [k * width * (k * width + end - start) for k in turns[1:]]
    images = sum(jnp.exp(-2 * x) for x in odd) - sum(jnp.exp(-2 * x) for x in even)
    ruin = 1 - start / jnp.where(width > 0, width, 1)
    return jnp.where(width < _GAMBLERS, ruin, images)
