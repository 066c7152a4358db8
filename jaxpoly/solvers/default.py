"""Choosing a method for an SDE whose caller names none, from its traced fields.

The log-ODE method is the most accurate for a given step, and for a small system its
brackets cost little. But they take the work of some twenty evaluations of the fields,
and eight more for each noise if the drift couples the components. The splitting method
takes no derivative, so its work is a few evaluations however many noises there are.

The choice depends on the operations alone. It must not depend on their numbers, or a
traced call could differ from a plain one, and a mean could jump as a parameter moved.
So the splitting has four stages, since with two it makes every oscillation grow.
"""

import contextlib
import itertools
import math

import jax
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .._compiler import by_structure, jaxprs
from .._trees import size
from .fields import Fields, State
from .methods import Method

# The log-ODE is kept up to this many operations in an evaluation, counted once for each
# noise that needs its own bracket. The first admits a few coupled equations, and the
# second any number of elementwise formulas. A network with two hidden layers is beyond.
_SMALL, _FOR_EACH_NUMBER = 512, 64


def method_for(fields: Fields, t: Array, y: State) -> tuple[Method, str]:
    """The log-ODE if it is cheap for these fields, or else splitting, and its name."""
    if jaxprs.debugging():
        # Nothing is staged then, and fields that branch on the state cannot be traced.
        work = 0
        with jax.disable_jit(False), contextlib.suppress(jax.errors.JAXTypeError):
            work = _work(fields, t, y)
    else:
        work = _remembered_work(fields, t, y)
    if work <= _SMALL + _FOR_EACH_NUMBER * size(y):
        return "log_ode", "log_ode"
    from .splitting import Splitting  # which imports diffrax, and that is slow

    return Splitting(stages=4), "Splitting(stages=4)"


def _work(fields: Fields, t: Array, y: State) -> int:
    fields = fields.factored(t, y)
    jaxpr, _, _ = jaxprs.trace(lambda y: fields.values(t, y), y)
    return _operations(jaxpr) * (1 if fields.marginal else size(fields.like))


_remembered_work = by_structure(_work)


def _operations(jaxpr: Jaxpr, marks: list[bool] | None = None) -> int:
    """How many numbers it computes from the marked arguments, with products' terms."""
    arguments = itertools.compress(jaxpr.invars, marks) if marks else jaxpr.invars
    varying, total = set(map(id, arguments)), 0
    for equation in jaxpr.eqns:
        if any(marks := [id(x) in varying for x in equation.invars]):
            varying.update(map(id, equation.outvars))
            called = jaxprs.callee(equation)
            total += _operations(called.jaxpr, marks) if called else _cost(equation)
    return total


def _cost(equation: JaxprEqn) -> int:
    if bodies := jaxprs.bodies(equation):
        inside = max(_operations(body.jaxpr) for body in bodies)
        return inside * equation.params.get("length", 1)
    results = sum(getattr(x, "size", 0) for x in jaxprs.avals(equation.outvars))
    if equation.primitive.name != "dot_general":
        return results
    (summed, _), _ = equation.params["dimension_numbers"]
    return results * math.prod(
        jaxprs.avals(equation.invars)[0].shape[i] for i in summed
    )
