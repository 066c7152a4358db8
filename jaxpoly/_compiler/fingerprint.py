"""A jaxpr as a value: two are equal if they compute the same from the same numbers."""

import weakref
from collections.abc import Hashable
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from . import jaxprs

_INDEXING = {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scan"}
_ARRANGING = {"broadcast_in_dim", "concatenate", "convert_element_type", "pad", "stack"}
# Operations whose derivatives are finite wherever their values are.
_TAME = _ARRANGING | {
    *("add", "add_any", "sub", "mul", "neg", "abs", "max", "min", "square", "sign"),
    *("exp", "expm1", "sin", "cos", "tanh", "logistic", "erf", "erfc", "dot_general"),
    *("reduce_sum", "reduce_max", "reduce_min", "cumsum", "select_n", "jit", "iota"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "stop_gradient"),
    *("slice", "dynamic_slice", "gather", "squeeze", "reshape", "transpose", "rev"),
    *("split", "unstack", "copy"),
}


class Outline:
    """What a jaxpr does, compared by value.

    Args:
        hoisting: Whether to leave out the numbers for which `is_hoisted`.

    Attributes:
        tame: Whether forward and reverse differentiation are sure to agree on it.
        widest: The size of the largest array that it computes.
        custom: Whether it has derivative rules of its own, which are not compared.
    """

    def __init__(self, jaxpr: Jaxpr, hoisting: bool = False) -> None:
        names = {x: i for i, x in enumerate(jaxprs.inputs(jaxpr))}

        def name(atom: Any, user: JaxprEqn | None) -> Hashable:
            if not isinstance(atom, Literal):
                return names[atom]
            value = literal_value(atom)
            return (
                value.dtype if hoisting and is_hoisted(atom, user) else by_value(value)
            )

        lines: list[Hashable] = [tuple(x.aval for x in names)]
        self.tame, self.widest, self.custom = True, 1, False
        for equation in jaxpr.eqns:
            params, inner = (
                equation.params,
                [*map(_nested, jaxprs_in_params(equation.params))],
            )
            if custom := equation.primitive.name.startswith("custom_"):
                params = {k: v for k, v in params.items() if not _is_rule(v)}
            operands = tuple(name(x, equation) for x in equation.invars)
            lines.append((equation.primitive, operands, by_value(params)))
            names.update({x: len(names) + i for i, x in enumerate(equation.outvars)})

            sizes = (getattr(x.aval, "size", 1) for x in equation.outvars)
            self.widest = max(self.widest, *sizes, *(x.widest for x in inner), 1)
            self.tame = self.tame and _is_tame(equation) and all(x.tame for x in inner)
            self.custom = self.custom or custom or any(x.custom for x in inner)
        self._lines = *lines, tuple(name(x, None) for x in jaxpr.outvars)
        self._hash = hash(self._lines)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outline) and self._lines == other._lines


# `jax.numpy`'s functions give the same jaxprs at every call.
_seen: weakref.WeakKeyDictionary[Jaxpr, Outline] = weakref.WeakKeyDictionary()


def _nested(jaxpr: Jaxpr) -> Outline:
    if jaxpr not in _seen:
        _seen[jaxpr] = Outline(jaxpr)
    return _seen[jaxpr]


def _is_tame(equation: JaxprEqn) -> bool:
    if any(_is_kind(x, jnp.complexfloating) for x in equation.invars):
        return False
    if equation.primitive.name == "div":
        divisor = equation.invars[1]
        return isinstance(divisor, Literal) and bool(divisor.val != 0)
    if equation.primitive.name == "integer_pow":
        return equation.params["y"] >= 0
    return equation.primitive.name in _TAME


def _is_kind(atom: Any, kind: type) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, kind)


def literal_value(literal: Literal) -> np.ndarray:
    return np.asarray(literal.val, cast(Any, literal.aval).dtype)


def is_hoisted(literal: Literal, user: JaxprEqn | None) -> bool:
    """Whether a number may change with no recompiling.

    Indices may not, nor may the zeros that fill out a matrix: those are structure.
    """
    if user is None or user.primitive.name in _ARRANGING:
        outputs = [literal] if user is None else user.outvars
        return bool(np.any(literal.val)) and _is_kind(outputs[0], jnp.inexact)
    if user.primitive.name in _INDEXING:
        return _is_kind(literal, jnp.inexact)
    return any(_is_kind(x, jnp.inexact) for x in (*user.invars, *user.outvars))


def _is_rule(param: Any) -> bool:
    return callable(param) or hasattr(param, "call_wrapped")


def by_value(x: Any) -> Hashable:
    if isinstance(x, ClosedJaxpr):
        return _nested(x.jaxpr), by_value(x.consts)
    if isinstance(x, Jaxpr):
        return _nested(x)
    if isinstance(x, dict):
        return tuple((name, by_value(value)) for name, value in x.items())
    if isinstance(x, list | tuple):
        return tuple(map(by_value, x))
    if isinstance(x, jax.core.Tracer):
        return object()  # equal to nothing
    if hasattr(x, "__array__") and not jnp.issubdtype(x.dtype, jax.dtypes.extended):
        return x.dtype, x.shape, np.asarray(x).tobytes()
    return x if isinstance(x, Hashable) else object()
