"""Which numbers in a user's function become arguments, so that they may change."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from . import jaxprs
from .jaxprs import is_kind

_INDEXING = {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scan"}
_ARRANGING = {"broadcast_in_dim", "concatenate", "convert_element_type", "pad", "stack"}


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


def buried_numbers(equation: JaxprEqn) -> list[Literal]:
    """The numbers to hoist that lie inside a branch or a loop, such as a strike."""
    if equation.primitive.name not in ("cond", "scan"):
        return []
    found = []
    for jaxpr, _ in jaxprs.bodies(equation):
        found += [x for each in jaxpr.eqns for x in buried_numbers(each)]
        found += [x for x in hoisted(jaxpr) if is_kind(x, jnp.inexact) and x.val != 0]
    return found


def hoisted(jaxpr: Jaxpr) -> list[Literal]:
    """Those among the operands of its own equations and its results, in that order."""
    operands = [(x, each) for each in jaxpr.eqns for x in each.invars]
    uses = [*operands, *((x, None) for x in jaxpr.outvars)]
    return [x for x, user in uses if isinstance(x, Literal) and is_hoisted(x, user)]


def unburied(body: jaxprs.Body, *args: PyTree) -> list:
    """A jaxpr's results, with its `buried_numbers` made outside and passed in."""
    buried = (x for each in body.jaxpr.eqns for x in buried_numbers(each))
    # Under a trace this conversion is an equation, whose operand is then hoisted.
    convert = functools.partial(lax.convert_element_type_p.bind, sharding=None)
    numbers = {
        id(x): convert(x.val, new_dtype=aval.dtype, weak_type=aval.weak_type)
        for x in buried
        for aval in jaxprs.avals([x])
    }
    return _run(body, numbers, *jax.tree.leaves(args))


def _run(body: jaxprs.Body, numbers: dict[int, Any], *values: Any) -> list:
    def rule(equation: JaxprEqn, operands: list) -> list:
        places = list(map(id, buried_numbers(equation)))
        if not places:
            return jaxprs.apply(equation, operands)
        inner = jaxprs.bodies(equation)
        if equation.primitive.name == "scan":
            fixed, carry, xs = jaxprs.scan_operands(equation, operands)

            def turn(carry: list, slices: list) -> tuple[list, list]:
                results = _run(inner[0], numbers, *fixed, *carry, *slices)
                return results[: len(carry)], results[len(carry) :]

            options = {x: equation.params[x] for x in ("length", "reverse", "unroll")}
            carry, ys = lax.scan(turn, carry, xs, **options)
            return carry + ys

        def branch(body: jaxprs.Body, own: list, *values: Any) -> list:
            return _run(body, dict(zip(places, own, strict=True)), *values)

        # `lax.switch` would clamp the index, which hides the comparison behind it.
        (index, *rest), own = operands, [numbers[x] for x in places]
        traced = (
            jax.make_jaxpr(functools.partial(branch, x))(own, *rest) for x in inner
        )
        params = equation.params | {"branches": tuple(traced)}
        return equation.primitive.bind(index, *own, *rest, **params)

    inputs = [*body.constants, *values]
    return jaxprs.interpret(
        body.jaxpr, inputs, rule, lambda x: numbers.get(id(x), x.val)
    )
