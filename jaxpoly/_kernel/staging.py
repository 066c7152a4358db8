"""Users' functions as pytrees that `jit` caches by what they compute.

`jit` remembers a function by its identity. So it misses a global that has changed,
and compiles again for every fresh lambda. Here a function is traced at each call. Its
numbers become leaves, and its operations the static part, compared by value.
"""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from . import jaxprs

F = TypeVar("F", bound=Callable)

_LIBRARIES = ("diffrax", "jaxpoly")
_INERT = (tuple, list, dict, str, int, bool, type(None))
_INDEXING = {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scan"}
_ARRANGING = {"broadcast_in_dim", "concatenate", "convert_element_type", "pad", "stack"}
# Operations whose derivatives are finite wherever their values are.
_TAME = _ARRANGING | {
    *("add", "add_any", "sub", "mul", "neg", "abs", "max", "min", "square", "sign"),
    *("exp", "expm1", "sin", "cos", "tanh", "logistic", "erf", "erfc", "dot_general"),
    *("reduce_sum", "reduce_max", "reduce_min", "cumsum", "select_n", "jit", "iota"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "stop_gradient"),
    *("slice", "dynamic_slice", "gather", "squeeze", "reshape", "transpose", "rev"),
    *("split", "unstack", "copy"),
}


class Program:
    """The operations of a traced function. Equal programs compute the same thing.

    Attributes:
        tame: Whether forward and reverse differentiation are sure to agree.
    """

    def __init__(self, jaxpr: Jaxpr, shapes: PyTree, rules: Hashable) -> None:
        self._jaxpr, self._structure = jaxpr, jax.tree.structure(shapes)
        self._key = _fingerprint(jaxpr, hoisting=True), self._structure, rules
        self._hash = hash(self._key)
        self.tame = all(map(_is_tame, jaxprs.equations(jaxpr)))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def run(self, literals: list, values: list) -> PyTree:
        env = dict(zip(jaxprs.inputs(self._jaxpr), values, strict=True))
        hoisted = iter(literals)

        def read(atom: Any, user: JaxprEqn | None) -> Any:
            if not isinstance(atom, Literal):
                return env[atom]
            return next(hoisted) if _is_hoisted(atom, user) else _value(atom)

        for equation in self._jaxpr.eqns:
            results = jaxprs.apply(
                equation, [read(x, equation) for x in equation.invars]
            )
            env.update(zip(equation.outvars, results, strict=True))
        outputs = [jnp.asarray(read(x, None)) for x in self._jaxpr.outvars]
        return self._structure.unflatten(outputs)


class Staged(eqx.Module):
    """A function as it was when traced, for arguments of the same shapes."""

    program: Program = eqx.field(static=True)
    literals: list
    constants: list

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program.run(self.literals, self.constants + jax.tree.leaves(args))


def stage(function: F, *args: PyTree) -> F:
    """`function` as a pytree that is safe to pass to `jit`, for arguments like these.

    A function made of this package's own code and of arrays is that already.
    """
    if is_library_code(function):
        return function
    if jaxprs.debugging():
        return cast(F, jax.tree_util.Partial(lambda *x: function(*x)))
    args = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    jaxpr, constants, shapes = jaxprs.trace(function, *args)
    operands = [(x, each) for each in jaxpr.eqns for x in each.invars]
    literals = [
        _value(atom)
        for atom, user in [*operands, *((x, None) for x in jaxpr.outvars)]
        if isinstance(atom, Literal) and _is_hoisted(atom, user)
    ]
    # A copy, since NumPy's arrays can be changed while a call is still queued.
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in constants]
    program = Program(jaxpr, shapes, _custom_rules(function, jaxpr, args))
    return cast(F, Staged(program, literals, constants))


def is_library_code(tree: PyTree) -> bool:
    """Whether a pytree holds only arrays, and code that reads nothing outside it."""
    foreign = []

    def visit(node: Any) -> bool:
        if not eqx.is_array(node) and type(node) not in _INERT:
            is_partial = isinstance(node, jax.tree_util.Partial)
            code = node.func if is_partial else getattr(node, "__func__", type(node))
            if str(getattr(code, "__module__", "")).split(".")[0] not in _LIBRARIES:
                foreign.append(node)
        return bool(foreign)

    jax.tree.leaves(tree, is_leaf=visit)
    return not foreign


def is_tame(tree: PyTree) -> bool:
    """Whether forward and reverse mode agree on every staged function in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    return all(node.program.tame for node in nodes if isinstance(node, Staged))


def _is_tame(equation: JaxprEqn) -> bool:
    if any(_is_kind(x, jnp.complexfloating) for x in equation.invars):
        return False
    if equation.primitive.name == "div":
        divisor = equation.invars[1]
        return isinstance(divisor, Literal) and bool(divisor.val != 0)
    if equation.primitive.name == "integer_pow":
        return equation.params["y"] >= 0
    return equation.primitive.name in _TAME


def _is_kind(atom: Any, kind: type) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, kind)


def _value(literal: Literal) -> np.ndarray:
    return np.asarray(literal.val, cast(Any, literal.aval).dtype)


def _is_hoisted(literal: Literal, user: JaxprEqn | None) -> bool:
    """Whether a number may change with no recompiling.

    Indices may not, nor may the zeros that fill out a matrix: those are structure.
    """
    if user is None or user.primitive.name in _ARRANGING:
        outputs = [literal] if user is None else user.outvars
        return bool(np.any(literal.val)) and _is_kind(outputs[0], jnp.inexact)
    if user.primitive.name in _INDEXING:
        return _is_kind(literal, jnp.inexact)
    return any(_is_kind(x, jnp.inexact) for x in (*user.invars, *user.outvars))


def _fingerprint(jaxpr: Jaxpr, hoisting: bool = False) -> Hashable:
    names = {x: i for i, x in enumerate(jaxprs.inputs(jaxpr))}

    def name(atom: Any, user: JaxprEqn | None) -> Hashable:
        if not isinstance(atom, Literal):
            return names[atom]
        hoisted = hoisting and _is_hoisted(atom, user)
        return _value(atom).dtype if hoisted else _by_value(_value(atom))

    lines: list[Hashable] = [tuple(x.aval for x in names)]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name.startswith("custom_"):  # see `_custom_rules`
            params = {k: v for k, v in params.items() if not _is_rule(v)}
        operands = tuple(name(x, equation) for x in equation.invars)
        lines.append((equation.primitive, operands, _by_value(params)))
        names.update({x: len(names) + i for i, x in enumerate(equation.outvars)})
    return *lines, tuple(name(x, None) for x in jaxpr.outvars)


def _is_rule(param: Any) -> bool:
    return callable(param) or hasattr(param, "call_wrapped")


def _by_value(x: Any) -> Hashable:
    if isinstance(x, ClosedJaxpr):
        return _fingerprint(x.jaxpr), _by_value(x.consts)
    if isinstance(x, Jaxpr):
        return _fingerprint(x)
    if isinstance(x, dict):
        return tuple((name, _by_value(value)) for name, value in x.items())
    if isinstance(x, list | tuple):
        return tuple(map(_by_value, x))
    if isinstance(x, jax.core.Tracer):
        return object()  # equal to nothing
    if hasattr(x, "__array__") and not jnp.issubdtype(x.dtype, jax.dtypes.extended):
        return x.dtype, x.shape, np.asarray(x).tobytes()
    return x if isinstance(x, Hashable) else object()


def _custom_rules(function: Callable, jaxpr: Jaxpr, args: PyTree) -> Hashable:
    """What the function's own derivative rules compute, which its jaxpr hides."""
    names = (equation.primitive.name for equation in jaxprs.equations(jaxpr))
    if not any(name.startswith("custom_") for name in names):
        return None
    converted, constants, _ = jaxprs.trace(function, *args)

    def pulled_back(*values: Any) -> Any:
        def run(values: tuple) -> list:
            split = len(constants)
            return jax.core.eval_jaxpr(converted, values[:split], *values[split:])

        outputs, pull_back = eqx.filter_vjp(run, values)
        return pull_back(eqx.filter(outputs, eqx.is_inexact_array))

    with contextlib.suppress(Exception):  # a function need not be differentiable
        reverse, closed, _ = jaxprs.trace(
            pulled_back, *constants, *jax.tree.leaves(args)
        )
        return _fingerprint(reverse), _by_value(closed)
    return object()
