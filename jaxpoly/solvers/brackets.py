"""Lie brackets of an SDE's fields, which multiply the areas in a step's expansion.

A method puts in the mean of each area that it lacks, and the area's variance about that
mean estimates the step's error.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._trees import combine, size
from ..brownian.areas import Areas, space_space_time_matrix, space_space_time_variance
from .fields import JVP, Field, Fields, Noise, State, sum_over_noises


def _secant(function: Callable, at: tuple, direction: tuple) -> tuple[State, State]:
    """`jax.jvp` by a difference over a quarter of a direction the size of a step."""
    value = function(*at)
    ahead = function(*combine((1, at), (0.25, direction)))
    return value, combine((4, ahead), (-4, value))


def bracket(v: Field, f: Field, dt: Array | None = None, jvp: JVP = jax.jvp) -> Field:
    """The Lie bracket [v, f] = f′v − v′f, by two directional derivatives.

    Time is one more coordinate, in which `v` stands still and `f` moves by `dt`.
    """

    def field(t: Array, y: State) -> State:
        value, forward = jvp(lambda y: f(t, y), (y,), (v(t, y),))
        if dt is None:
            _, backward = jvp(lambda y: v(t, y), (y,), (value,))
        else:
            _, backward = jvp(v, (t, y), (dt, value))
        return combine((1, forward), (-1, backward))

    return field


def double_bracket(
    fields: Fields, v: Noise, w: Noise, h: Array, jvp: JVP = jax.jvp
) -> Field:
    """h [f_v, [f_w, f_0]]."""
    inner = bracket(fields.along(w), fields.increment(h), h, jvp)
    return bracket(fields.along(v), inner, jvp=jvp)


def mean_L_row(h: Array, areas: Areas, unit: Noise) -> Noise:
    """E[L_ij] / h as j varies, for the noise i that `unit` picks."""
    e, unflatten = ravel_pytree(unit)
    j = tuple(None if x is None else ravel_pytree(x)[0] for x in areas[1:4])
    i = tuple(None if x is None else (x * e).sum() for x in j)
    return unflatten(space_space_time_matrix(h.astype(e.dtype), i, j, e))


def bracket_trace(fields: Fields, t: Array, h: Array, y: State, like: Noise) -> State:
    """h Σ_i [f_i, [f_i, f_0]], for which uncoupled components need only one noise."""
    if fields.marginal:
        like = jnp.ones((), like.dtype)
        fields = Fields(
            fields.drift,
            fields.marginal,
            jax.ShapeDtypeStruct((), like.dtype),
            fields.calculus,
        )
    return sum_over_noises(lambda e: double_bracket(fields, e, e, h)(t, y), like)


def mean_L_brackets(fields: Fields, t: Array, y: State, areas: Areas) -> State:
    """Σ_ij E[L_ij] [f_i, [f_j, f_0]]."""
    h, W, H, K = areas.h, areas.W, areas.H, areas.K

    def term(v: Noise, w: Noise) -> State:
        return double_bracket(fields, v, w, h)(t, y)

    if size(W) == 1:
        return sum_over_noises(lambda e: term(e, mean_L_row(h, areas, e)), W)
    # The matrix is a few outer products and a multiple of the identity.
    trace = bracket_trace(fields, t, h, y, W)
    if K is None:
        return combine((3 / 5, term(H, H)), (h / 30, trace))
    cubic = term(K, combine((60 / 7, K), (-1 / 2, W))), term(W, K)
    return combine(
        (3 / 5, term(H, H)), (1, cubic[0]), (-1 / 2, cubic[1]), (3 * h / 140, trace)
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
    """The root mean square error, given W and H, from the areas that a step lacks.

    `bias` is how far the step's L / h² is from its mean. Differences stand in for
    derivatives: an estimate needs no more, and some methods must take none.
    """

    def mean_square(W: Array, H: Array) -> Array:
        root = jnp.sqrt(jnp.where(h > 0, h, 1)).astype(W.dtype)
        return space_space_time_variance(1.0, W / root, H / root) + bias**2

    def squared(unit: Noise) -> State:
        w = combine((jnp.sqrt(h), unit))
        scaled = jax.tree.map(lambda w, *x: w * mean_square(*x) ** 0.5, w, *areas[1:3])
        error = double_bracket(fields, scaled, w, h, _secant)(t, y)
        total = jax.tree.map(jnp.square, error)
        if noise == "general":
            total = combine((1, total), (1, _space_space(fields, t, h, y, w)))
        return total

    return jax.tree.map(jnp.sqrt, sum_over_noises(squared, areas.W))


def _space_space(fields: Fields, t: Array, h: Array, y: State, v: Noise) -> State:
    """One noise's share of the variance from the space-space area, h²/12 a pair."""

    def squared(unit: Noise) -> State:
        f_w = fields.along(combine((jnp.sqrt(h), unit)))
        error = bracket(fields.along(v), f_w, jvp=_secant)(t, y)
        return jax.tree.map(lambda x: x**2 / 24, error)

    return sum_over_noises(squared, v)
