"""Reading jaxprs, in the same way on every version of JAX."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, compress
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

# Elementwise operations, with about how many instructions each takes on the CPU.
ELEMENTWISE = {
    **dict.fromkeys(["add", "add_any", "sub", "mul", "neg", "abs", "max", "min"], 1),
    **dict.fromkeys(["eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor"], 1),
    **dict.fromkeys(["select_n", "convert_element_type", "stop_gradient", "square"], 1),
    **dict.fromkeys(["floor", "ceil", "round", "sign", "clamp", "is_finite"], 2),
    **dict.fromkeys(["integer_pow", "lt_to", "le_to", "eq_to"], 4),
    **dict.fromkeys(["div", "sqrt", "rsqrt"], 8),
    **dict.fromkeys(["exp", "exp2", "expm1", "log", "log1p", "tanh", "logistic"], 40),
    **dict.fromkeys(["sin", "cos", "tan", "asin", "acos", "atan", "atan2", "rem"], 100),
    **dict.fromkeys(["sinh", "cosh", "asinh", "acosh", "atanh", "pow", "cbrt"], 100),
    **dict.fromkeys(["erf", "erfc", "erf_inv", "lgamma", "digamma"], 100),
}
_BREAKING = {
    *("eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "max", "min", "abs"),
    *("sign", "clamp", "floor", "ceil", "round", "rem", "reduce_max", "reduce_min"),
    *("argmax", "argmin", "sort", "cond", "while", "atan2", "cbrt"),
}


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


def avals(atoms: Sequence[Any]) -> list[Any]:
    """The shapes and dtypes of variables or literals."""
    return [atom.aval for atom in atoms]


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


def is_elementwise(equation: JaxprEqn) -> bool:
    """Whether each entry of the result depends on the operands' same entry alone."""
    inner = list(jaxprs_in_params(equation.params))
    if equation.primitive.name in ("jit", "custom_jvp_call"):
        return all(is_elementwise(each) for jaxpr in inner for each in jaxpr.eqns)
    spreads = equation.primitive.name == "broadcast_in_dim"
    return equation.primitive.name in ELEMENTWISE or (
        spreads and not getattr(equation.invars[0].aval, "shape", True)
    )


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


def scan_operands(equation: JaxprEqn, operands: list) -> tuple[list, list, list]:
    """A scan's constants, its carry, and what it slices."""

    def unsliced(outer: Sequence, inner: Sequence) -> int:
        pairs = zip(outer, inner, strict=True)
        return sum(x.aval.shape == y.aval.shape for x, y in pairs)

    body = equation.params["jaxpr"].jaxpr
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


def is_smooth(function: Callable, x: PyTree) -> bool:
    """Whether `x` meets none of the operations that can make a kink or a jump."""
    jaxpr, _, _ = trace(function, x)
    return _keeps_smooth(jaxpr, set(jaxpr.invars))


def _keeps_smooth(jaxpr: Jaxpr, moving: set) -> bool:
    for equation in jaxpr.eqns:
        moves = [isinstance(x, Var) and x in moving for x in equation.invars]
        if not any(moves):
            continue
        moving.update(equation.outvars)
        if called := callee(equation):
            inner = called[0]
            smooth = _keeps_smooth(inner, set(compress(inner.invars, moves)))
        else:
            within = map(equations, jaxprs_in_params(equation.params))
            each = chain([equation], *within)
            smooth = _BREAKING.isdisjoint(x.primitive.name for x in each)
        if not smooth:
            return False
    return True


def has_custom_vjp(function: Callable, *args: PyTree) -> bool:
    """Whether a function has a rule of its own that forward mode cannot use."""
    found = [] if debugging() else equations(trace(function, *args)[0])
    return any(each.primitive.name.startswith("custom_vjp") for each in found)
