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
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from . import jaxprs
from .fingerprint import Outline, by_value, is_hoisted
from .jaxprs import literal_value
from .xla import exact_products

F = TypeVar("F", bound=Callable)

_LIBRARIES = ("diffrax", "jaxpoly")
_NO_MESH = jax.sharding.AbstractMesh((), ())
_TRACED = (
    "jaxpoly traces your fields, payoffs and trackers with JAX. In the one that the "
    "traceback shows, write jnp.maximum, jnp.where and the rest of jax.numpy in place "
    "of max, if, math or NumPy."
)
_INERT = (tuple, list, dict, str, int, bool, type(None))


class Program:
    """The operations of a traced function. Equal programs compute the same thing."""

    def __init__(self, jaxpr: Jaxpr, shapes: PyTree) -> None:
        self._jaxpr, self._structure = jaxpr, jax.tree.structure(shapes)
        self.outline = Outline(jaxpr, hoisting=True)
        self._rules = _custom_rules(jaxpr) if self.outline.custom else None

    def __hash__(self) -> int:
        return hash(self.outline)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (
            (self.outline, self._structure, self._rules)
            == (other.outline, other._structure, other._rules)
        )

    def run(self, literals: list, values: list) -> PyTree:
        env = dict(zip(jaxprs.inputs(self._jaxpr), values, strict=True))
        hoisted = iter(literals)

        def read(atom: Any, user: JaxprEqn | None) -> Any:
            if not isinstance(atom, Literal):
                return env[atom]
            return next(hoisted) if is_hoisted(atom, user) else literal_value(atom)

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
    # It will run on one device's share.
    with jax.sharding.use_abstract_mesh(_NO_MESH), exact_products():
        try:
            jaxpr, constants, shapes = jaxprs.trace(function, *args)
        except jax.errors.JAXTypeError as error:
            error.add_note(_TRACED)
            raise
        program = Program(jaxpr, shapes)
    operands = [(x, each) for each in jaxpr.eqns for x in each.invars]
    literals = [
        literal_value(atom)
        for atom, user in [*operands, *((x, None) for x in jaxpr.outvars)]
        if isinstance(atom, Literal) and is_hoisted(atom, user)
    ]
    # A copy, since NumPy's arrays can be changed while a call is still queued.
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in constants]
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
    return all(program.outline.tame for program in _programs(tree))


def widest(tree: PyTree) -> int:
    """The size of the largest array that a pytree's staged functions compute."""
    return max((program.outline.widest for program in _programs(tree)), default=1)


def _programs(tree: PyTree) -> list[Program]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    return [node.program for node in nodes if isinstance(node, Staged)]


def _custom_rules(jaxpr: Jaxpr) -> Hashable:
    """What a function's own derivative rules compute, which its jaxpr hides."""

    def run(values: tuple) -> list:
        split = len(jaxpr.constvars)
        return jax.core.eval_jaxpr(jaxpr, list(values[:split]), *values[split:])

    def pulled_back(*values: Any) -> Any:
        outputs, pull_back = eqx.filter_vjp(run, values)
        return pull_back(eqx.filter(outputs, eqx.is_inexact_array))

    with contextlib.suppress(Exception):  # a function need not be differentiable
        avals = (x.aval for x in jaxprs.inputs(jaxpr))
        reverse, constants, _ = jaxprs.trace(pulled_back, *avals)
        return Outline(reverse), by_value(constants)
    return None
