"""A variable that is never negative, has mean 1 and any variance, and a chosen skew."""

import jax.numpy as jnp
from jaxtyping import Array

from .._math.special import logrel, root


def skewed(spread: Array, gamma: Array, z: Array) -> Array:
    """The variable of standard deviation `spread` that the standard normal `z` gives.

    Up to the third power of the spread, it is where dy = spread · y^γ dW goes from 1
    in unit time, with W = z. It is the ratio of another normal density to that of z,
    which sets the variance and the skew, times a square that sets the cubic term.
    Both have mean 1 exactly, whatever the spread.
    """
    shrink = logrel(spread**2)
    log_variance = spread**2 * shrink  # a lognormal's
    damping = 1 + 8 * jnp.maximum(gamma - 1, 0) * log_variance
    bend = (gamma - 1) * log_variance / damping  # below 1/8, so that moments exist
    precision = 1 - bend
    # What is left of the log variance, over spread², once the bend has had its part.
    part = bend * (gamma - 1) / damping / (1 - 2 * bend)
    left = shrink * (1 - part / 2 * logrel(part * log_variance))
    centre = spread * root(left * (1 - 2 * bend))
    x = jnp.sqrt(precision) * z - centre  # standard, under the other density
    density = jnp.sqrt(precision) * jnp.exp((z - x) * (z + x) / 2)

    size = (gamma - 1) * spread
    fading = 1 + spread**2 + 4 * size**2  # whose cube can overflow
    cubic = spread / fading * (size / fading) ** 2 / 6
    return density * (1 + cubic * x * (x**2 - 3)) ** 2 / (1 + 6 * cubic**2)
