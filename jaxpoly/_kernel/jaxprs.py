"""Reading jaxprs, in the same way on every version of JAX."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree


def debugging() -> bool:
    """Whether the user has turned `jit` off, and so expects to see real values."""
    return bool(getattr(jax.config, "jax_disable_jit"))  # noqa: B009


def trace(function: Callable, *args: PyTree) -> tuple[Jaxpr, list, PyTree]:
    """A fresh jaxpr of `function`, what it closes over, and the shapes that it gives.

    `jax.make_jaxpr` alone would remember an earlier trace of the same function.
    """
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*args)
    return closed.jaxpr, list(closed.consts), shapes


def inputs(jaxpr: Jaxpr) -> list[Any]:
    """The variables for a jaxpr's constants, then those for its arguments."""
    return [*jaxpr.constvars, *jaxpr.invars]


def callee(equation: JaxprEqn) -> tuple[Jaxpr, list] | None:
    """The jaxpr and constants of a `jit` call, or None for any other equation."""
    if equation.primitive.name != "jit":
        return None
    return equation.params["jaxpr"].jaxpr, list(equation.params["jaxpr"].consts)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of an equation on new operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(
            *operands, **primitive.get_bind_params(equation.params)
        )
    return list(results) if primitive.multiple_results else [results]


def reads(function: Callable, *args: PyTree) -> list[bool]:
    """For each argument, whether the function's value may depend on it."""
    if debugging():
        return [True] * len(args)
    jaxpr, _, _ = trace(function, *args)
    _, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    structure = jax.tree.structure(args)
    flags = structure.unflatten(used[len(used) - structure.num_leaves :])
    return [any(jax.tree.leaves(each)) for each in flags]
