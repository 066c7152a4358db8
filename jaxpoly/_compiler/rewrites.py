"""Operations that jump, written out as comparisons so that one rule serves them all.

Each rewrite has the value of its operation, except perhaps at an exact tie.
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
