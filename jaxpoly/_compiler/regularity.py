"""Naming the operations by which a function is not smooth in one of its arguments."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jax.tree_util import Partial
from jaxtyping import PyTree

from . import jaxprs
from .guards import ERROR_IF
from .primitives import JUMPING, KINKED, SMOOTH, Regularity, traits
from .rewrites import kink_name

# JAX writes these with comparisons, but their pieces meet.
_CONTINUOUS = ("leaky_relu", "elu", "celu", "selu", "hard_tanh")
_ROUNDINGS = ("floor", "ceil", "round", "rem", "convert_element_type")
_KEEP_CONSTANTS = ("convert_element_type", "broadcast_in_dim")
_KEEP_ZERO = ("mul", "div", "slice", "dynamic_slice", "squeeze", "reshape")


class Roughness(NamedTuple):
    """An operation of each kind that the argument meets, or "" for none.

    Attributes:
        kink: One that is continuous, with a slope that jumps.
        jump: One that may jump, or is unknown.
        root: A root of a number that a guard holds at zero, as in √max(y, 0).
        rounding: A jump that recurs at every whole number.
    """

    kink: str = ""
    jump: str = ""
    root: str = ""
    rounding: str = ""


class _Value(NamedTuple):
    """What is known of an array.

    Attributes:
        met: The (kind, name) of each rough operation behind it.
        guard: The name of one more, if that holds it at zero.
    """

    moves: bool = False
    constant: float = math.nan
    met: frozenset[tuple[str, str]] = frozenset()
    guard: str = ""


def roughness(function: Callable[[PyTree], PyTree], x: PyTree) -> Roughness:
    """How `function` is rough in `x`. The guard of a root counts as no kink."""
    if jaxprs.debugging():
        return Roughness()
    jaxpr, constants, _ = jaxprs.trace(function, x)
    results = _run(jaxprs.Body(jaxpr, constants), [_Value(True)] * len(jaxpr.invars))
    return Roughness(**dict(sorted(_met(results))))


def _met(values: list[_Value]) -> frozenset[tuple[str, str]]:
    guards = (("kink", x.guard) for x in values if x.guard)
    return frozenset(guards).union(*(x.met for x in values))


def _run(body: jaxprs.Body, operands: list[_Value]) -> list[_Value]:
    inputs = [_Value() for _ in body.constants] + operands
    return jaxprs.interpret(body.jaxpr, inputs, _rule, _constant)


def _rule(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, regularity = _classified(equation, operands)
    count, moving = len(equation.outvars), [x for x in operands if x.moves]
    if name in _KEEP_CONSTANTS and regularity == SMOOTH:
        return operands[:1]
    if name == "stop_gradient" or not moving:
        return [_Value()] * count
    if equation.params.get("name") == ERROR_IF:  # whose test changes no result
        pairs = zip(operands, equation.invars, strict=True)
        data = [x for x, atom in pairs if not jaxprs.is_kind(atom, np.bool_)]
        return [_Value(True, met=_met(data))] * count
    if name in ("jit", "remat2", "closed_call"):
        return _run(jaxprs.bodies(equation)[0], operands)
    if name == "cond":
        branches = (x for b in jaxprs.bodies(equation) for x in _run(b, operands[1:]))
        return [_Value(True, met=_met([operands[0], *branches]))] * count
    if name in _KEEP_ZERO and len(moving) == 1:
        return moving
    floors = name == "max" and any(x.constant == 0 for x in operands)
    if floors or name in ("abs", "relu"):
        return [_Value(True, met=_met(operands), guard=name)]
    base, kind = operands[0], "kink" if regularity == KINKED else "jump"
    if name in ("sqrt", "pow") and base.guard and not operands[-1].constant >= 1:
        return [_Value(True, met=base.met | _met(operands[1:]) | {("root", name)})]
    met = _met(operands) | (set() if regularity == SMOOTH else {(kind, name)})
    met |= {("rounding", name)} if name in _ROUNDINGS else set()
    guard = base.guard or operands[-1].guard if name in ("mul", "min") else ""
    return [_Value(True, met=met, guard=guard)] * count


def _classified(equation: JaxprEqn, operands: list[_Value]) -> tuple[str, Regularity]:
    """An operation's name, and its regularity in those operands that move."""
    name, moves = equation.primitive.name, [x.moves for x in operands]
    label, row = equation.params.get("name", name), traits(equation)
    if (kink := kink_name(equation)) == "interp":  # which is linear in its values
        return kink, KINKED if any(moves[:2]) else SMOOTH
    if kink or label in _CONTINUOUS:
        return kink or label, KINKED
    # A function with a derivative rule of its own, such as softplus, has the last word.
    # But if it is plainly kinked, as relu6 is, no window can be put inside it.
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return name, JUMPING if row.elementwise and row.regularity == KINKED else SMOOTH
    # A path spends no time where a test for NaN or for one number holds. But two moving
    # numbers can stay equal, as y and max(y, 0) do in the derivative of that.
    on_null_set = name in ("ne", "is_finite") or (name == "eq" and not all(moves))
    # A kink for which there is no rule is treated as warily as a jump.
    return name, SMOOTH if on_null_set or row.regularity == SMOOTH else JUMPING


def _constant(literal: Literal) -> _Value:
    return _Value(constant=float(np.real(literal.val)))


def with_flat_roots(function: Callable) -> Callable:
    """The same function, whose roots have no slope at zero, where JAX gives 0 · ∞."""
    return Partial(_with_flat_roots, function)


def _with_flat_roots(function: Callable, *args: PyTree) -> PyTree:
    return jaxprs.replayed(function, _flattened)(*args)


def _flattened(equation: JaxprEqn, operands: list) -> list:
    if called := jaxprs.callee(equation):
        inputs = [*called.constants, *operands]
        return jaxprs.interpret(called.jaxpr, inputs, _flattened)
    if equation.primitive.name not in ("sqrt", "pow"):
        return jaxprs.apply(equation, operands)
    x, *exponent = operands
    (away,) = jaxprs.apply(equation, [jnp.where(x == 0, 1, x), *exponent])
    (at_zero,) = jaxprs.apply(
        equation, lax.stop_gradient([jnp.zeros_like(x), *exponent])
    )
    return [jnp.where(x == 0, at_zero, away)]
