"""A jaxpr as a hashable value: two are equal only if they compute the same.

What cannot be compared by value is compared by identity, or is equal to nothing. That
costs a compilation, and never an answer.
"""

import weakref
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from . import jaxprs
from .hoisting import is_hoisted
from .jaxprs import literal_value

_HAVE_RULES = ("custom_jvp_call", "custom_vjp_call")
# A rule may call functions with rules. A step takes up to three derivatives of a field,
# for the Itô correction and two brackets, and a Hessian takes two more.
_DEEPEST_RULE = 5


class Fingerprint:
    """A jaxpr's operations, with its variables numbered in order.

    It leaves out custom derivative rules, which `derivative_rules` compares.

    Args:
        hoisting: Whether to leave out the numbers for which `is_hoisted`.
    """

    def __init__(self, jaxpr: Jaxpr, hoisting: bool = False) -> None:
        names = {x: i for i, x in enumerate(jaxprs.inputs(jaxpr))}

        def name(atom: Any, user: JaxprEqn | None) -> Hashable:
            if not isinstance(atom, Literal):
                return names[atom]
            if hoisting and is_hoisted(atom, user):
                return literal_value(atom).dtype
            return by_value(literal_value(atom))

        lines: list[Hashable] = [tuple(x.aval for x in names)]
        for equation in jaxpr.eqns:
            params = equation.params
            if equation.primitive.name in _HAVE_RULES:
                params = {k: v for k, v in params.items() if not _is_rule(v)}
            operands = tuple(name(x, equation) for x in equation.invars)
            lines.append((equation.primitive, operands, by_value(params)))
            names.update({x: len(names) + i for i, x in enumerate(equation.outvars)})
        self._lines = *lines, tuple(name(x, None) for x in jaxpr.outvars)
        self._hash = hash(self._lines)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._lines == other._lines


# `jax.numpy`'s functions give the same jaxprs at every call.
_seen: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def by_value(x: Any) -> Hashable:
    """A key for a primitive's parameter, or for a constant."""
    if hasattr(x, "eqns"):
        jaxpr, constants = jaxprs.opened(x)
        if jaxpr not in _seen:
            _seen[jaxpr] = Fingerprint(jaxpr)
        return _seen[jaxpr], by_value(constants)
    if isinstance(x, dict):
        return tuple((name, by_value(value)) for name, value in x.items())
    if isinstance(x, list | tuple):
        return tuple(map(by_value, x))
    if isinstance(x, jax.core.Tracer):
        return object()
    if hasattr(x, "__array__") and not jnp.issubdtype(x.dtype, jax.dtypes.extended):
        return x.dtype, x.shape, np.asarray(x).tobytes()
    try:
        hash(x)
    except TypeError:
        return object()
    return x


def _is_rule(param: Any) -> bool:
    return callable(param) or hasattr(param, "call_wrapped")


def derivative_rules(jaxpr: Jaxpr) -> Hashable:
    """What a function's custom derivative rules compute, which its jaxpr hides.

    Each rule is traced alone, since what surrounds it may have no derivative. Then
    come the rules inside those, until they repeat, as that of `relu` does at once.
    """
    found: list[Hashable] = []
    pending = [jaxpr]
    for _ in range(_DEEPEST_RULE):
        inside = [each for jaxpr in pending for each in jaxprs.equations(jaxpr)]
        pending = []
        for equation in (x for x in inside if x.primitive.name in _HAVE_RULES):
            try:
                rule, constants = _traced_rule(equation)
            except Exception:  # as a rule may, to forbid some derivatives
                return object()
            key = Fingerprint(rule), by_value(constants)
            if key not in found:
                pending.append(rule)
            found.append(key)
    return tuple(found)


def _traced_rule(equation: JaxprEqn) -> tuple[Jaxpr, list]:
    """The derivative of a call, in all but what its function closes over."""
    closed = equation.params["num_consts"]

    def derivative(*operands: Any) -> Any:
        def call(own: tuple) -> list:
            return jaxprs.apply(equation, [*operands[:closed], *own])

        own = operands[closed:]
        if equation.primitive.name == "custom_jvp_call":
            real, rest = eqx.partition(own, eqx.is_inexact_array)
            return jax.jvp(lambda x: call(eqx.combine(x, rest)), (real,), (real,))
        outputs, pull_back = eqx.filter_vjp(call, own)
        return pull_back(eqx.filter(outputs, eqx.is_inexact_array))

    return jaxprs.trace(derivative, *jaxprs.avals(equation.invars))[:2]
