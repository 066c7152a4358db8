"""The vector stand-ins for elementary functions, in code that is not unrolled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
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
        values = _run(jaxpr, [*constants, *jax.tree.leaves(args)])
        return jax.tree.structure(shapes).unflatten(values)

    return function if jaxprs.debugging() else rewritten


def _run(jaxpr: Jaxpr, values: list) -> list:
    env = dict(zip(jaxprs.inputs(jaxpr), values, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else env[atom]

    for equation in jaxpr.eqns:
        operands = [read(x) for x in equation.invars]
        if called := jaxprs.callee(equation):
            results = _run(called[0], [*called[1], *operands])
        elif _has_stand_in(equation):
            stand_in = _STAND_INS[equation.primitive.name]
            results = [stand_in(*(jnp.asarray(x, np.float64) for x in operands))]
        else:
            results = jaxprs.apply(equation, operands)
        env.update(zip(equation.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars]


def _has_stand_in(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in _STAND_INS or any(equation.params.values()):
        return False
    x, *exponent = jaxprs.avals(equation.invars)
    double = all(each.dtype == np.float64 for each in (x, *exponent))
    return double and not x.weak_type and not any(p.shape for p in exponent)
