"""A jaxpr as a value: two are equal if they compute the same from the same numbers."""

import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from . import jaxprs
from .jaxprs import is_kind, literal_value
from .primitives import traits

_INDEXING = {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scan"}
_ARRANGING = {"broadcast_in_dim", "concatenate", "convert_element_type", "pad", "stack"}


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
            self.tame = self.tame and traits(equation).forward_safe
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


def is_hoisted(literal: Literal, user: JaxprEqn | None) -> bool:
    """Whether a number may change with no recompiling.

    Indices may not, nor may the zeros that fill out a matrix: those are structure.
    """
    if user is None or user.primitive.name in _ARRANGING:
        outputs = [literal] if user is None else user.outvars
        return bool(np.any(literal.val)) and is_kind(outputs[0], jnp.inexact)
    if user.primitive.name in _INDEXING:
        return is_kind(literal, jnp.inexact)
    return any(is_kind(x, jnp.inexact) for x in (*user.invars, *user.outvars))


def _is_rule(param: Any) -> bool:
    return callable(param) or hasattr(param, "call_wrapped")


def by_value(x: Any) -> Hashable:
    if hasattr(x, "eqns"):
        jaxpr, constants = jaxprs.opened(x)
        return _nested(jaxpr), by_value(constants)
    if isinstance(x, dict):
        return tuple((name, by_value(value)) for name, value in x.items())
    if isinstance(x, list | tuple):
        return tuple(map(by_value, x))
    if isinstance(x, jax.core.Tracer):
        return object()  # equal to nothing
    if hasattr(x, "__array__") and not jnp.issubdtype(x.dtype, jax.dtypes.extended):
        return x.dtype, x.shape, np.asarray(x).tobytes()
    return x if isinstance(x, Hashable) else object()
