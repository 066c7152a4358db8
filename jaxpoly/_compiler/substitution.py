"""The vector stand-ins for elementary functions, in code that is not unrolled."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from . import elementary, jaxprs

_STAND_INS: dict[str, Callable] = {
    "sin": lambda x: elementary.sine_and_cosine(x)[0],
    "cos": lambda x: elementary.sine_and_cosine(x)[1],
    "log": elementary.log,
    "pow": elementary.power,
}


def with_stand_ins(function: Callable) -> Callable:
    """The same function, to rounding, for arguments that are arrays."""

    @jax.jit
    def rewritten(*args: PyTree) -> PyTree:
        jaxpr, constants, shapes = jaxprs.trace(function, *args)
        values = jaxprs.interpret(
            jaxpr, [*constants, *jax.tree.leaves(args)], substituted
        )
        return jax.tree.structure(shapes).unflatten(values)

    return function if jaxprs.debugging() else rewritten


def substituted(equation: JaxprEqn, operands: list) -> list:
    """An equation's results, by a stand-in if it has one."""
    if called := jaxprs.callee(equation):
        return jaxprs.interpret(called[0], [*called[1], *operands], substituted)
    if _has_stand_in(equation):
        stand_in = _STAND_INS[equation.primitive.name]
        return [stand_in(*(jnp.asarray(x, np.float64) for x in operands))]
    return jaxprs.apply(equation, operands)


def _has_stand_in(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in _STAND_INS or any(equation.params.values()):
        return False
    x, *exponent = jaxprs.avals(equation.invars)
    double = all(each.dtype == np.float64 for each in (x, *exponent))
    return double and not x.weak_type and not any(p.shape for p in exponent)
