"""Rough operations in terms of the two that `switches.py` has rules for.

One that jumps is written out as comparisons, with its value except perhaps at an exact
tie. One that has kinks is written as a sum of terms in max(gap, 0).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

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


def with_kinks(
    name: str,
    equation: JaxprEqn,
    bend: Callable,
    plain: Array,
    soft: Array,
    *operands: Array,
) -> Array:
    """An operation's result, with `bend(gap)` added for each max(gap, 0) in it.

    `soft` is the result with its operands' own such terms, and `plain` is without. That
    serves at an exact tie, as between two options that are both worthless: the tie's
    term counts the paths on one side of their kinks, and theirs count the other side.
    """
    (x, *others), sign = operands, -1 if name.endswith("min") else 1

    def larger(a: Array, b: Array) -> Array:
        return jnp.maximum(a, b) + bend(a - b)

    if name in ("max", "min"):
        return jnp.where(x == others[0], plain, soft + sign * bend(x - others[0]))
    if name in ("abs", "relu"):
        return jnp.where(x == 0, plain, soft + (2 if name == "abs" else 1) * bend(x))
    if name == "clamp":
        return soft + bend(x - others[0]) - bend(others[0] - others[1])
    if name == "interp":
        return soft + _interp_bends(equation, bend, x, *others)
    if name in ("cummax", "cummin"):
        axis, reverse = equation.params["axis"], equation.params["reverse"]
        return sign * lax.associative_scan(larger, sign * x, reverse, axis)

    axes = equation.params["axes"]
    rows = jnp.moveaxis(sign * x, axes, range(len(axes))).reshape(-1, *plain.shape)
    tied = (rows == sign * plain[None]).sum(axis=0) != 1
    # Entries that rest on one floor are one rival, and not several.
    lowest = rows == rows.min(axis=0, keepdims=True)
    rows = jnp.where(lowest & (lowest.cumsum(axis=0) > 1), -jnp.inf, rows)
    while (half := len(rows) // 2) > 0:  # a tournament
        winners = larger(rows[:half], rows[half : 2 * half])
        rows = jnp.concatenate([winners, rows[2 * half :]])
    return jnp.where(tied, plain, sign * rows[0])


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
