"""A `vmap` over paths, for a step that is too large to be made of scalars.

XLA vectorises along an array's last axis. `jax.vmap` moves the paths to the front as
soon as they meet a shared array, and here they stay last. Short loops are laid out, and
nothing is computed twice: XLA misses repeats once JAX has lifted their operands out of
the loop over steps, and every stage of a step repeats the noise's matrix product.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from .._math.barrier import fusion_barrier
from . import jaxprs
from .fingerprint import by_value
from .jaxprs import literal_value
from .primitives import traits
from .scalariser import LONGEST_SCAN
from .substitution import substituted
from .xla import joined

_LAID_OUT = 4000  # the most operations in all the turns of a loop
_FEW_PIECES, _WIDE = 4, 32  # when a concatenation, as in a roll, is worth its copies
_TAKES_NO_SCALAR = ("select_n", "clamp")


class _Own(NamedTuple):
    """A value that differs from path to path."""

    array: Array


def across(function: Callable[[PyTree, PyTree], PyTree]) -> Callable:
    """`jax.vmap(function, (None, -1), -1)`, to rounding."""

    def mapped(shared: PyTree, own: PyTree) -> PyTree:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), own)
        jaxpr, constants, shapes = jaxprs.trace(function, shared, one)
        arrays = jax.tree.leaves(own)
        mapper = _Mapper(arrays[0].shape[-1])
        values = [*constants, *jax.tree.leaves(shared), *map(_Own, arrays)]
        results = map(mapper.spread, mapper.run(jaxpr, values))
        return jax.tree.structure(shapes).unflatten(results)

    return jax.vmap(function, (None, -1), -1) if jaxprs.debugging() else mapped


class _Mapper:
    def __init__(self, paths: int) -> None:
        self._paths = paths
        self._literals: dict[Hashable, Any] = {}
        self._done: dict[Hashable, tuple[list, list]] = {}

    def run(self, jaxpr: Jaxpr, values: list) -> list:
        return jaxprs.interpret(jaxpr, values, self._once, self._literal)

    def spread(self, x: Any) -> Array:
        if isinstance(x, _Own):
            return x.array
        return lax.broadcast_in_dim(x, (*jnp.shape(x), self._paths), range(jnp.ndim(x)))

    def _literal(self, atom: Literal) -> Any:
        key = atom.aval, by_value(literal_value(atom))
        return self._literals.setdefault(key, atom.val)

    def _once(self, equation: JaxprEqn, operands: list) -> list:
        if called := jaxprs.callee(equation):
            return self.run(called[0], [*called[1], *operands])
        if equation.effects:
            return self._apply(equation, operands)
        key = equation.primitive, by_value(equation.params), *map(id, operands)
        if key not in self._done:  # the operands are kept, so their ids stay theirs
            self._done[key] = operands, self._apply(equation, operands)
        return self._done[key][1]

    def _apply(self, equation: JaxprEqn, operands: list) -> list:
        name, varies = equation.primitive.name, [isinstance(x, _Own) for x in operands]
        if not any(varies):
            return jaxprs.apply(equation, operands)
        if name == "scan":
            return self._scan(equation, operands)
        if name == "concatenate" and _is_worth_copying(equation):
            pieces = list(map(self.spread, operands))
            return [_Own(joined(pieces, equation.params["dimension"]))]
        if traits(equation).elementwise and not jaxprs.bodies(equation):
            shape = (*jaxprs.avals(equation.outvars)[0].shape, self._paths)
            arrays = [
                jnp.broadcast_to(self.spread(x), shape)
                if own or jnp.ndim(x) or name in _TAKES_NO_SCALAR
                else x
                for x, own in zip(operands, varies, strict=True)
            ]
            return [*map(_Own, substituted(equation, arrays))]
        axes = [-1 if own else None for own in varies]
        apply = jax.vmap(functools.partial(jaxprs.apply, equation), (axes,), -1)
        arrays = [x.array if isinstance(x, _Own) else x for x in operands]
        return [*map(_Own, apply(arrays))]

    def _scan(self, equation: JaxprEqn, operands: list) -> list:
        (body,), length = jaxprs.bodies(equation), equation.params["length"]
        constants, carry, xs = jaxprs.scan_operands(equation, operands)
        constants, reverse = [*body.constants, *constants], equation.params["reverse"]
        if len(carry) == len(equation.outvars) and _is_short(body.jaxpr, length):
            for i in range(length)[:: -1 if reverse else 1]:
                slices = jax.tree.map(lambda x, i=i: x[i], xs)
                before = {*map(id, carry)}
                carry = [
                    _Own(fusion_barrier(x.array))
                    if isinstance(x, _Own) and id(x) not in before
                    else x
                    for x in self.run(body.jaxpr, [*constants, *carry, *slices])
                ]
            return carry

        def turn(state: list[Array], slices: list) -> tuple[list[Array], list[Array]]:
            inner = _Mapper(self._paths)
            results = inner.run(body.jaxpr, [*constants, *map(_Own, state), *slices])
            arrays = list(map(self.spread, results))
            return arrays[: len(state)], arrays[len(state) :]

        end, ys = lax.scan(turn, list(map(self.spread, carry)), xs, length, reverse)
        return [*map(_Own, end + ys)]


def _is_short(body: Jaxpr, length: int) -> bool:
    """Whether a loop is cheap to compile when laid out. Only the innermost can be."""
    names = [each.primitive.name for each in jaxprs.equations(body)]
    few = length <= LONGEST_SCAN and length * len(names) <= _LAID_OUT
    return few and "scan" not in names


def _is_worth_copying(concatenation: JaxprEqn) -> bool:
    wide = jaxprs.avals(concatenation.outvars)[0].size >= _WIDE
    return wide and len(concatenation.invars) <= _FEW_PIECES
