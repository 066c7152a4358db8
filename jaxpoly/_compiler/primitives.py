"""What each of JAX's primitives is, for every pass that reads a jaxpr.

The table lists what is known to hold. A primitive that is not in it, as a user's own
or one from a later JAX, is taken to jump, and is never rewritten.
"""

import enum
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

from . import jaxprs


class Regularity(enum.IntEnum):
    """How a result depends on real operands, inside its domain. Larger is rougher."""

    SMOOTH = 0
    KINKED = 1  # continuous, with a slope that jumps or is infinite
    JUMPING = 2


SMOOTH, KINKED, JUMPING = Regularity


class Traits(NamedTuple):
    """What is known of an operation. The defaults are those of an unknown one.

    Attributes:
        regularity: Its regularity in its real operands. An index or a predicate can
            only change by way of an earlier operation that jumps.
        linear: Whether it is linear in its real operands together, given the others.
        elementwise: Whether each entry of the result depends only on the same entry of
            each operand. An operand may also be a scalar.
        cost: About how many arithmetic instructions an entry takes on the CPU.
        forward_safe: Whether its derivative is finite wherever its value is. If not,
            forward and reverse mode can meet 0 · ∞ in different places, and disagree.
    """

    regularity: Regularity = JUMPING
    linear: bool = False
    elementwise: bool = False
    cost: int = 8
    forward_safe: bool = False


def _rows(names: str, regularity: Regularity, **traits: Any) -> dict[str, Traits]:
    return dict.fromkeys(names.split(), Traits(regularity, **traits))


def _entrywise(
    names: str, regularity: Regularity, cost: int, **traits: Any
) -> dict[str, Traits]:
    return _rows(names, regularity, elementwise=True, cost=cost, **traits)


# The costs: 1 or 2 for an instruction or two, 8 for the divider's throughput, 40 for a
# polynomial that XLA inlines, and 100 for a long one or a call to the C library.
_TABLE = {
    **_entrywise("add add_any sub neg", SMOOTH, 1, linear=True, forward_safe=True),
    **_entrywise("select_n", SMOOTH, 1, linear=True, forward_safe=True),
    **_entrywise("convert_element_type", SMOOTH, 1, linear=True, forward_safe=True),
    **_entrywise("mul square stop_gradient", SMOOTH, 1, forward_safe=True),
    **_entrywise("one_minus_square", SMOOTH, 2, forward_safe=True),
    **_entrywise("integer_pow", SMOOTH, 4),
    **_entrywise("div sqrt rsqrt", SMOOTH, 8),
    **_entrywise("exp expm1 tanh logistic", SMOOTH, 40, forward_safe=True),
    **_entrywise("exp2 log log2 log1p", SMOOTH, 40),
    **_entrywise("sin cos erf erfc", SMOOTH, 100, forward_safe=True),
    **_entrywise("tan asin acos atan sinh cosh asinh acosh atanh", SMOOTH, 100),
    **_entrywise("pow erf_inv lgamma digamma", SMOOTH, 100),
    **_entrywise("abs max min", KINKED, 1, forward_safe=True),
    **_entrywise("clamp", KINKED, 2),
    **_entrywise("cbrt", KINKED, 100),
    **_entrywise("eq ne lt le gt ge and or not", JUMPING, 1, forward_safe=True),
    **_entrywise("xor", JUMPING, 1),
    **_entrywise("sign", JUMPING, 2, forward_safe=True),
    **_entrywise("floor ceil round is_finite", JUMPING, 2),
    **_entrywise("lt_to le_to eq_to", JUMPING, 4),
    **_entrywise("rem atan2", JUMPING, 100),
    # These move numbers about, or add them up.
    **_rows(
        "broadcast_in_dim reshape squeeze transpose rev copy concatenate stack unstack "
        "split pad slice dynamic_slice gather reduce_sum cumsum",
        SMOOTH,
        linear=True,
        forward_safe=True,
    ),
    **_rows("tile dynamic_update_slice scatter scatter-add", SMOOTH, linear=True),
    **_rows("scatter-sub real imag complex conj fft", SMOOTH, linear=True),
    **_rows("fusion_barrier optimization_barrier", SMOOTH, linear=True),
    **_rows("corrected", SMOOTH),
    **_rows("device_put pvary reshard stage", SMOOTH, linear=True),
    # These are not linear.
    **_rows("dot_general iota", SMOOTH, forward_safe=True),
    **_rows("reduce_prod cumprod scatter-mul conv_general_dilated", SMOOTH),
    **_rows("cholesky triangular_solve polynomial fma fmuladd", SMOOTH),
    **_rows("reduce_max reduce_min", KINKED, forward_safe=True),
    **_rows("cummax cummin scatter-max scatter-min", KINKED),
    **_rows("bessel_i0e bessel_i1e", KINKED),
    **_rows("argmax argmin reduce_and reduce_or sort top_k SearchSorted", JUMPING),
    **_rows("lu eigh custom_linear_solve platform_index empty", JUMPING),
    **_rows("bitcast_convert_type shift_left shift_right_logical", JUMPING),
    **_rows("shift_right_arithmetic random_seed random_bits", JUMPING),
    **_rows("random_split random_fold_in random_wrap random_unwrap", JUMPING),
}

# These run jaxprs of their own, and are as regular as those. A `cond` or a `while`
# can only switch by way of a comparison, which jumps.
_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call", "remat2", "closed_call"}
_CONTROL_FLOW = {"scan", "cond", "while"}


def traits(equation: JaxprEqn) -> Traits:
    """The table's row for an equation, amended for its parameters, dtypes and body."""
    name, params = _name(equation), equation.params
    if name in _CALLS or name in _CONTROL_FLOW:
        return _of_bodies(equation)
    row = _TABLE.get(name, Traits())
    if name == "convert_element_type" and _rounds(equation):
        row = row._replace(regularity=JUMPING, linear=False)
    elif name == "scatter" and params.get("update_jaxpr") is not None:
        row = Traits()  # `x.at[i].apply(f)`, for any f
    elif name == "integer_pow" and params["y"] >= 0:
        row = row._replace(forward_safe=True)
    elif name == "div" and isinstance(divisor := equation.invars[1], Literal):
        row = row._replace(forward_safe=bool(jaxprs.literal_value(divisor).all()))
    if any(jaxprs.is_kind(x, jnp.complexfloating) for x in equation.invars):
        # Most complex functions have branch cuts.
        regularity = row.regularity if row.linear or name == "mul" else JUMPING
        row = row._replace(regularity=regularity, forward_safe=False)
    return row


def is_known(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr is pure, and holds only primitives that are listed here."""
    names = set(map(_name, jaxprs.equations(jaxpr)))
    return not jaxpr.effects and names <= _TABLE.keys() | _CALLS | _CONTROL_FLOW


def _name(equation: JaxprEqn) -> str:
    """JAX 0.12 binds some operations as a parameter of one common primitive."""
    wrapped = equation.params.get("_prim")
    return equation.primitive.name if wrapped is None else type(wrapped).__name__


def _rounds(conversion: JaxprEqn) -> bool:
    """Whether a conversion is from real numbers to integers or booleans."""
    before, after = conversion.invars[0], conversion.outvars[0]
    is_real = [jaxprs.is_kind(x, jnp.inexact) for x in (before, after)]
    return is_real == [True, False]


def _of_bodies(equation: JaxprEqn) -> Traits:
    name, bodies = equation.primitive.name, jaxprs.bodies(equation)
    if not bodies:
        return Traits()
    inner = [each for body in bodies for each in body.jaxpr.eqns]
    rows = list(map(traits, inner))
    return Traits(
        max((row.regularity for row in rows), default=SMOOTH),
        elementwise=name in ("jit", "custom_jvp_call", "remat2")
        and all(
            row.elementwise or _spreads_scalar(each)
            for row, each in zip(rows, inner, strict=True)
        ),
        cost=sum(row.cost for row in rows),
        forward_safe=name == "jit" and all(row.forward_safe for row in rows),
    )


def _spreads_scalar(equation: JaxprEqn) -> bool:
    spreads = equation.primitive.name == "broadcast_in_dim"
    return spreads and not jaxprs.avals(equation.invars)[0].shape


def is_smooth(function: Callable, x: PyTree) -> bool:
    """Whether `x` meets only operations that are known to be smooth."""
    jaxpr, _, _ = jaxprs.trace(function, x)
    return _keeps_smooth(jaxpr, set(jaxpr.invars))


def _keeps_smooth(jaxpr: Jaxpr, moving: set[Var]) -> bool:
    for equation in jaxpr.eqns:
        moves = [isinstance(x, Var) and x in moving for x in equation.invars]
        if not any(moves):
            continue
        moving.update(equation.outvars)
        if called := jaxprs.callee(equation):
            inner = called.jaxpr
            smooth = _keeps_smooth(inner, set(compress(inner.invars, moves)))
        else:
            smooth = traits(equation).regularity == SMOOTH
        if not smooth:
            return False
    return True
