"""Rough operations in terms of the two that `switches.py` has rules for.

One that jumps is written out as comparisons, with its value except perhaps at an exact
tie. One that has kinks is written as a sum of terms in max(gap, 0).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from . import jaxprs


def as_comparisons(equation: JaxprEqn) -> Callable | None:
    """The equation's one result as a function of its operands, if that is known."""
    name, params = equation.primitive.name, equation.params
    dtype: Any = jaxprs.avals(equation.outvars)[0].dtype if equation.outvars else None
    if name in _ROUNDINGS:
        return _ROUNDINGS[name]
    if name == "convert_element_type" and dtype == jnp.bool_:
        return lambda x: x != 0
    if name == "convert_element_type" and jnp.issubdtype(dtype, jnp.integer):
        return lambda x: _truncated(x, dtype)
    if name in ("argmax", "argmin"):
        return partial(_argmax, 1 if name == "argmax" else -1, *params["axes"], dtype)
    # A binary search compares with a different knot on each path, and so would blur
    # any knots that lie within one window.
    if name == "jit" and params["name"] == "searchsorted" and len(equation.invars) == 2:
        return partial(_searchsorted, dtype)
    return None


def _nearest(x: Array) -> Array:
    return jnp.round(lax.stop_gradient(x))


def _floor(x: Array) -> Array:
    return _nearest(x) - (x < _nearest(x)).astype(x.dtype)


def _truncated(x: Array, dtype: jnp.dtype) -> Array:
    nearest = _nearest(x)
    inward = jnp.sign(nearest).astype(dtype)
    return nearest.astype(dtype) - inward * (abs(x) < abs(nearest)).astype(dtype)


_ROUNDINGS: dict[str, Callable] = {
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "round": lambda x: _floor(x + 0.5),
    "rem": lambda x, y: x - y * _truncated(x / y, x.dtype),
    "sign": lambda x: (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype),
}


def _argmax(sign: int, axis: int, dtype: jnp.dtype, x: Array) -> Array:
    """The last entry that beats all those before it."""
    x = jnp.moveaxis(sign * x, axis, -1)
    beats = x[..., 1:] > lax.cummax(x[..., :-1], x.ndim - 1)
    places = 1 + lax.broadcasted_iota(dtype, beats.shape, x.ndim - 1)
    return (places * beats.astype(dtype)).max(axis=-1, initial=0)


def _searchsorted(dtype: jnp.dtype, knots: Array, x: Array) -> Array:
    common = jnp.promote_types(knots.dtype, x.dtype)
    knots = jnp.broadcast_to(knots.astype(common), (*x.shape, len(knots)))
    return (x.astype(common)[..., None] > knots).astype(dtype).sum(-1, dtype=dtype)


def kink_name(equation: JaxprEqn) -> str | None:
    """The name of a continuous operation with kinks, if there is a rule for it."""
    name = equation.primitive.name
    if name == "jit" and equation.params["name"] == "_interp":
        # With more operands it may jump, and with more results it is a derivative.
        plain = (len(equation.invars), len(equation.outvars)) == (3, 1)
        return "interp" if plain else None
    if name == "custom_jvp_call":
        inner = jaxprs.bodies(equation)[0].jaxpr.eqns
        return "relu" if [x.params.get("name") for x in inner] == ["relu"] else None
    kinks = "max min abs clamp reduce_max reduce_min cummax cummin"
    return name if name in kinks.split() else None


class Rival(NamedTuple):
    """One of the values that a maximum is taken of.

    Attributes:
        active: Where it varies with the path, and does not rest on some level.
        terms: The terms for the kinks that it has come through.
    """

    value: Array
    active: Array
    terms: Array


def with_kinks(
    name: str, equation: JaxprEqn, bend: Callable, sided: bool, operands: list[Rival]
) -> tuple[Array, Array | None]:
    """The terms for an operation's own kinks, and where its result is active.

    `bend(gap)` is the term for max(gap, 0). If `sided`, a kink at which the result
    comes to rest is counted on its resting side alone. All that follows then sees the
    value at the kink itself, so that no other kink can lie within the window.
    """
    x, sign = operands[0].value, -1 if name.endswith("min") else 1
    if name == "abs":
        return 2 * bend(x), None
    if name == "interp":
        return _interp_bends(equation, bend, *(each.value for each in operands)), None
    if name == "clamp":
        return bend(x - operands[1].value) - bend(
            operands[1].value - operands[2].value
        ), None

    def larger(a: Rival, b: Rival) -> Rival:
        first, second = a.value >= b.value, b.value >= a.value
        active = (first & a.active) | (second & b.active)
        share = (
            jnp.where(active, jnp.where(a.active & b.active, 1, 0), 2) if sided else 1
        )
        terms = jnp.where(first, a.terms, 0) + jnp.where(second, b.terms, 0)
        terms += jnp.where(first & second, 0, share * bend(a.value - b.value))
        return Rival(jnp.where(first, a.value, b.value), active, terms)

    if name.startswith("cum"):
        rivals = Rival(sign * x, operands[0].active, jnp.zeros_like(x))
        params = equation.params
        best = lax.associative_scan(larger, rivals, params["reverse"], params["axis"])
        return sign * best.terms, best.active
    rows = _as_rows(name, equation, operands)
    rivals = Rival(sign * rows.value, rows.active, jnp.zeros_like(rows.value))
    while (half := len(rivals.value) // 2) > 0:  # a tournament
        a, b, rest = (
            Rival(*parts)
            for parts in zip(
                *(jnp.split(x, [half, 2 * half]) for x in rivals), strict=True
            )
        )
        rivals = Rival(*map(jnp.concatenate, zip(larger(a, b), rest, strict=True)))
    terms = sign * rivals.terms[0]
    if sided:
        # JAX shares a derivative out among the rivals that tie, as worthless options
        # do. Each one's own kink counts in full, since it would break the tie.
        tied = (sign * rows.value == rivals.value) & ~rows.active
        count = jnp.maximum(tied.sum(axis=0, dtype=terms.dtype), 1)
        terms += jnp.where(tied, rows.terms, 0).sum(axis=0) * (1 - 1 / count)
    return terms, rivals.active[0]


def _as_rows(name: str, equation: JaxprEqn, operands: list[Rival]) -> Rival:
    """The rivals along a new first axis."""
    if name == "relu":
        operands = [*operands, jax.tree.map(jnp.zeros_like, operands[0])]
    if not name.startswith("reduce"):
        return jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x)), *operands)
    axes, shape = equation.params["axes"], jaxprs.avals(equation.outvars)[0].shape
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *shape),
        operands[0],
    )


def _interp_bends(
    equation: JaxprEqn, bend: Callable, x: Array, knots: Array, values: Array
) -> Array:
    """The terms for a piecewise linear function: each knot's change of slope."""
    dtype = jaxprs.avals(equation.outvars)[0].dtype
    x, knots, values = (each.astype(dtype) for each in (x, knots, values))
    widths = jnp.diff(knots)
    slopes = jnp.diff(values) / jnp.where(widths > 0, widths, jnp.inf)
    turns = lax.stop_gradient(jnp.diff(jnp.pad(slopes, 1)))
    return bend(x[..., None] - jnp.broadcast_to(knots, (*x.shape, len(knots)))) @ turns
