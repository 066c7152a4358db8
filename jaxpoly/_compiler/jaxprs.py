"""Reading and replaying jaxprs, in the same way on every version of JAX."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import api_util
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr, trace_to_jaxpr_dynamic
from jaxtyping import PyTree

_is_subtype = functools.cache(jnp.issubdtype)  # staging asks at every call


class Body(NamedTuple):
    """A jaxpr, with the values of its constants. They come first among its `inputs`."""

    jaxpr: Jaxpr
    constants: list


def opened(closed: Any) -> Body:
    """The parts of a jaxpr that may or may not be closed.

    JAX 0.12 has merged `ClosedJaxpr` into `Jaxpr`, and will drop its `.jaxpr`.
    """
    (jaxpr,) = jaxprs_in_params({"closed": closed})
    return Body(jaxpr, list(getattr(closed, "consts", ())))


def bodies(equation: JaxprEqn) -> list[Body]:
    """The jaxprs that an equation holds, in the order of its parameters' names.

    `jit`, `scan` and `custom_jvp_call` have one. A `cond` has one for each branch, and
    a `while` has its body and then its test.
    """
    return [
        opened(each)
        for _, param in sorted(equation.params.items())
        for each in (param if isinstance(param, tuple) else (param,))
        if hasattr(each, "eqns")
    ]


def debugging() -> bool:
    """Whether the user has turned `jit` off, and so expects to see real values."""
    return bool(getattr(jax.config, "jax_disable_jit"))  # noqa: B009


def trace(function: Callable, *args: PyTree) -> tuple[Jaxpr, list, PyTree]:
    """A fresh jaxpr of `function`, what it closes over, and the shapes that it gives.

    `jax.make_jaxpr` would remember an earlier trace of the same function. It also makes
    a `jit`, which takes a third of a millisecond, and we trace at every call.
    """
    leaves, structure = jax.tree.flatten(args)
    about = api_util.debug_info("jaxpoly", lambda *x: None, args, {})
    wrapped = linear_util.wrap_init(function, debug_info=about)
    flat, results = api_util.flatten_fun_nokwargs(wrapped, structure)
    given = list(map(api_util.shaped_abstractify, leaves))
    jaxpr, made, constants = trace_to_jaxpr_dynamic(flat, given)
    shapes = (
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in made
    )
    jaxpr, constants = opened(ClosedJaxpr(jaxpr, constants))
    return jaxpr, constants, results().unflatten(shapes)


def inputs(jaxpr: Jaxpr) -> list[Any]:
    """The variables for a jaxpr's constants, then those for its arguments."""
    return [*jaxpr.constvars, *jaxpr.invars]


def avals(atoms: Sequence[Any]) -> list[Any]:
    """The shapes and dtypes of variables or literals."""
    return [atom.aval for atom in atoms]


def is_kind(atom: Any, kind: type) -> bool:
    """Whether a variable or literal has a dtype of a kind such as `jnp.inexact`."""
    return hasattr(atom.aval, "dtype") and _is_subtype(atom.aval.dtype, kind)


def literal_value(literal: Literal) -> np.ndarray:
    return np.asarray(literal.val, cast(Any, literal.aval).dtype)


def callee(equation: JaxprEqn) -> Body | None:
    """The body of a `jit` call, or None for any other equation."""
    return bodies(equation)[0] if equation.primitive.name == "jit" else None


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of an equation on new operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    jaxpr: Jaxpr,
    values: Sequence[Any],
    rule: Callable[[JaxprEqn, list], Sequence[Any]],
    literal: Callable[[Literal], Any] = lambda atom: atom.val,
) -> list[Any]:
    """A jaxpr's outputs from its `inputs`, with `rule` in place of each equation."""
    env = dict(zip(inputs(jaxpr), values, strict=True))

    def read(atom: Any) -> Any:
        return literal(atom) if isinstance(atom, Literal) else env[atom]

    for equation in jaxpr.eqns:
        results = rule(equation, [read(x) for x in equation.invars])
        env.update(zip(equation.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars]


def replayed(function: Callable, rule: Callable[[JaxprEqn, list], list]) -> Callable:
    """A function of pytrees of arrays, with `rule` in place of each equation."""

    def replay(*args: PyTree) -> PyTree:
        jaxpr, constants, shapes = trace(function, *args)
        results = interpret(jaxpr, [*constants, *jax.tree.leaves(args)], rule)
        return jax.tree.structure(shapes).unflatten(results)

    return replay


def scan_operands(equation: JaxprEqn, operands: list) -> tuple[list, list, list]:
    """A scan's constants, its carry, and what it slices.

    The counts come from the shapes, since JAX 0.12 has dropped `num_carry`.
    """

    def unsliced(outer: Sequence, inner: Sequence) -> int:
        pairs = zip(outer, inner, strict=True)
        return sum(x.aval.shape == y.aval.shape for x, y in pairs)

    body = bodies(equation)[0].jaxpr
    end = unsliced(equation.invars, body.invars)
    start = end - unsliced(equation.outvars, body.outvars)
    return operands[:start], operands[start:end], operands[end:]


def reads(function: Callable, *args: PyTree) -> list[bool]:
    """For each argument, whether the function's value may depend on it."""
    if debugging():
        return [True] * len(args)
    jaxpr, _, _ = trace(function, *args)
    _, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    structure = jax.tree.structure(args)
    flags = structure.unflatten(used[len(used) - structure.num_leaves :])
    return [any(jax.tree.leaves(each)) for each in flags]


def has_custom_vjp(function: Callable, *args: PyTree) -> bool:
    """Whether a function has a rule of its own that forward mode cannot use."""
    found = [] if debugging() else equations(trace(function, *args)[0])
    return any(each.primitive.name.startswith("custom_vjp") for each in found)
