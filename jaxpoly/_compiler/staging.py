"""Users' functions as pytrees that `jit` caches by what they compute.

`jit` remembers a function by its identity. So it misses a global that has changed,
and compiles again for every fresh lambda. Here a function is traced at each call. Its
numbers become leaves, and its operations the static part, compared by value.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from . import jaxprs
from .fingerprint import Fingerprint, derivative_rules
from .hoisting import buried_numbers, hoisted, is_hoisted, unburied
from .jaxprs import literal_value
from .primitives import traits
from .stand_ins import exact_before_jumps, fragile
from .xla import exact_products

T = TypeVar("T")
F = TypeVar("F", bound=Callable)

_LIBRARIES = ("diffrax", "jaxpoly")
_NO_MESH = jax.sharding.AbstractMesh((), ())
_TRACED = (
    "jaxpoly traces your fields, payoffs and trackers with JAX. In the one that the "
    "traceback shows, write jnp.maximum, jnp.where and the rest of jax.numpy in place "
    "of max, if, math or NumPy."
)
_OUTER_REF = (
    "A field, payoff or tracker cannot use a jax.Ref that was made outside it, since "
    "all the paths run at once. Read the reference beforehand, as ref[...]."
)
_REMEMBERED = 256  # analyses of each kind, which hold their jaxprs
_INERT = (tuple, list, dict, str, int, bool, type(None))


class Program:
    """The operations of a traced function. Equal programs compute the same thing."""

    def __init__(self, jaxpr: Jaxpr, shapes: PyTree) -> None:
        self.jaxpr, self._structure = jaxpr, jax.tree.structure(shapes)
        operations = Fingerprint(jaxpr, hoisting=True)
        self._key = operations, self._structure, derivative_rules(jaxpr)

    def __hash__(self) -> int:
        return hash(self._key[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def run(self, literals: list, values: list) -> PyTree:
        """The results for these hoisted literals, and these constants and arguments."""
        env = dict(zip(jaxprs.inputs(self.jaxpr), values, strict=True))
        supply = iter(literals)

        def read(atom: Any, user: JaxprEqn | None) -> Any:
            if not isinstance(atom, Literal):
                return env[atom]
            return next(supply) if is_hoisted(atom, user) else literal_value(atom)

        for equation in self.jaxpr.eqns:
            results = jaxprs.apply(
                equation, [read(x, equation) for x in equation.invars]
            )
            env.update(zip(equation.outvars, results, strict=True))
        outputs = [jnp.asarray(read(x, None)) for x in self.jaxpr.outvars]
        return self._structure.unflatten(outputs)


class Staged(eqx.Module):
    """A function as it was when traced, for arguments of the same shapes."""

    program: Program = eqx.field(static=True)
    literals: list
    constants: list

    def __call__(self, *args: PyTree) -> PyTree:
        def run(values: list) -> PyTree:
            return self.program.run(self.literals, self.constants + values)

        exact = exact_before_jumps(run) if fragile(self.program.jaxpr) else run
        return exact(jax.tree.leaves(args))


def stage(function: F, *args: PyTree) -> F:
    """`function` as a pytree that is safe to pass to `jit`, for arguments like these.

    A function made of this package's own code and of arrays is that already.
    """
    if is_library_code(function):
        return function
    if jaxprs.debugging():
        return cast(F, jax.tree_util.Partial(lambda *x: function(*x)))
    args = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    # It will run on one device's share of the paths, where there is no mesh.
    with jax.sharding.use_abstract_mesh(_NO_MESH), exact_products():
        try:
            jaxpr, constants, shapes = jaxprs.trace(function, *args)
            if any(map(buried_numbers, jaxpr.eqns)):
                body = jaxprs.Body(jaxpr, constants)
                jaxpr, constants, _ = jaxprs.trace(
                    functools.partial(unburied, body), *args
                )
        except jax.errors.JAXTypeError as error:
            error.add_note(_TRACED)
            raise
        if any(isinstance(x, jax.Ref) for x in constants):
            raise TypeError(_OUTER_REF)
        program = Program(jaxpr, shapes)
    literals = list(map(literal_value, hoisted(jaxpr)))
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


def unsafe_in_forward_mode(tree: PyTree) -> str | None:
    """An operation of its staged functions on which the two modes could disagree."""
    inside = (x for program in _programs(tree) for x in program.jaxpr.eqns)
    unsafe = (x for x in inside if not traits(x).forward_safe)
    return next((x.params.get("name", x.primitive.name) for x in unsafe), None)


def widest(tree: PyTree) -> int:
    """The size of the largest array that a pytree's staged functions compute."""
    return max(map(_widest, _programs(tree)), default=1)


@functools.lru_cache(maxsize=_REMEMBERED)
def _widest(program: Program) -> int:
    inside = jaxprs.equations(program.jaxpr)
    return max([1, *(getattr(x.aval, "size", 1) for y in inside for x in y.outvars)])


def _programs(tree: PyTree) -> list[Program]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    return [node.program for node in nodes if isinstance(node, Staged)]


def by_structure(analysis: Callable[..., T]) -> Callable[..., T]:
    """An analysis of staged functions, remembered from one call to the next.

    It must give no array, and depend on no number except by whether that is 0, and
    whether it is at least 1.
    """
    known: dict[Hashable, T] = {}

    def summary(x: Any) -> Hashable:
        if not eqx.is_array(x):
            return x
        is_literal = isinstance(x, np.ndarray) and not x.ndim
        return x.shape, x.dtype, is_literal and (bool(x == 0), bool(x.real >= 1))

    @functools.wraps(analysis)
    def remembered(*args: PyTree) -> T:
        if jaxprs.debugging():  # nothing is staged then
            return analysis(*args)
        leaves, structure = jax.tree.flatten(args)
        key = structure, *map(summary, leaves)
        if (result := known.get(key, key)) is key:
            if len(known) >= _REMEMBERED:
                known.clear()
            known[key] = result = analysis(*args)
        return cast(T, result)

    return remembered
