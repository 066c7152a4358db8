"""The error that a step makes for want of the areas that the path does not give."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._trees import combine
from ..brownian.areas import Areas, space_space_time_variance
from .fields import (
    Fields,
    Noise,
    State,
    bracket,
    double_bracket,
    secant,
    sum_over_noises,
)


def error_from_areas(
    fields: Fields,
    t: Array,
    h: Array,
    y: State,
    areas: Areas,
    noise: str,
    bias: float = 0.0,
) -> State:
    """Its root mean square given W and H, if the step's L / h² is out by `bias`.

    Differences stand in for derivatives: an estimate needs no more, and some methods
    must take none.
    """

    def mean_square(W: Array, H: Array) -> Array:
        root = jnp.sqrt(jnp.where(h > 0, h, 1)).astype(W.dtype)
        return space_space_time_variance(1.0, W / root, H / root) + bias**2

    def squared(unit: Noise) -> State:
        w = combine((jnp.sqrt(h), unit))
        scaled = jax.tree.map(lambda w, *x: w * mean_square(*x) ** 0.5, w, *areas[1:3])
        error = double_bracket(fields, scaled, w, h, secant)(t, y)
        total = jax.tree.map(jnp.square, error)
        if noise == "general":
            total = combine((1, total), (1, _space_space(fields, t, h, y, w)))
        return total

    return jax.tree.map(jnp.sqrt, sum_over_noises(squared, areas.W))


def _space_space(fields: Fields, t: Array, h: Array, y: State, v: Noise) -> State:
    """One noise's share of the variance from the space-space area, h²/12 a pair."""

    def squared(unit: Noise) -> State:
        f_w = fields.along(combine((jnp.sqrt(h), unit)))
        error = bracket(fields.along(v), f_w, jvp=secant)(t, y)
        return jax.tree.map(lambda x: x**2 / 24, error)

    return sum_over_noises(squared, v)
