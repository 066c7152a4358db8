"""One path's step, run on a whole block of paths, in the quickest way that is sound.

A small step is scalarised. A larger one goes through a batch-last `vmap`: XLA
vectorises along an array's last axis, and `jax.vmap` moves the paths to the front as
soon as they meet a shared array. A step with an effect, or with a primitive that we do
not know, goes through `jax.vmap` itself.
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
from .graph import logger
from .primitives import is_known, traits
from .routines import scalarise
from .scalariser import LARGEST_STATE, LONGEST_SCAN
from .stand_ins import substituted
from .xla import concatenate_by_copies

_MOST_UNROLLED = 4000  # operations in all the turns of a loop, to bound compiling
_FEW_PIECES, _WIDE = 4, 32  # when a concatenation, as in a roll, is worth its copies
_TAKES_NO_SCALAR = ("select_n", "clamp")
_PLAIN = (
    "It goes through jax.vmap, the slowest way, since it has an effect, such as a "
    "print, or a primitive that jaxpoly does not know."
)


class VectorisedStep:
    """`step(shared, state, noise)`, which gives one path's next state, for a block.

    The noise has its paths along the last axis, and so does the state while it is
    stepped. A small state is one array for each of its numbers, and its step is
    scalarised.

    Args:
        step: The function.
        shared: An example of what is the same for every path.
        state: An example of one path's state.
        noise: An example of one path's noise.
    """

    def __init__(
        self, step: Callable, shared: PyTree, state: PyTree, noise: PyTree
    ) -> None:
        self._like = state = jax.eval_shape(lambda: state)
        step = jax.jit(step)  # traced once, whichever way it runs

        def on_numbers(shared: PyTree, own: tuple[list[Array], PyTree]) -> list[Array]:
            return _numbers(step(shared, self._assembled(own[0]), own[1]))

        scalarised = None
        if (size := sum(x.size for x in jax.tree.leaves(state))) <= LARGEST_STATE:
            numbers = jax.eval_shape(_numbers, state)
            scalarised = scalarise(on_numbers, shared, (numbers, noise), carried=size)
        else:
            logger.info(
                "The step is left as arrays, since it carries %d numbers, over %d.",
                size,
                LARGEST_STATE,
            )
        self._split = scalarised is not None
        self._step = jax.jit(
            jax.vmap(scalarised, (None, -1))
            if scalarised
            else batch_last_vmap(lambda shared, own: step(shared, *own))
        )

    def enter(self, states: PyTree) -> PyTree:
        """The inner form of states that have the paths along their first axis."""
        return jax.vmap(_numbers if self._split else _same, out_axes=-1)(states)

    def leave(self, states: PyTree) -> PyTree:
        """The inverse of `enter`."""
        return jax.vmap(self._assembled if self._split else _same, -1)(states)

    def __call__(self, shared: PyTree, states: PyTree, noise: PyTree) -> PyTree:
        return self._step(shared, (states, noise))

    def _assembled(self, numbers: list[Array]) -> PyTree:
        supply = iter(numbers)

        def leaf(like: Array) -> Array:
            elements = [next(supply) for _ in range(like.size)]
            if not like.shape:
                return elements[0]
            return jnp.array(elements, like.dtype).reshape(like.shape)

        return jax.tree.map(leaf, self._like)


def _numbers(tree: PyTree) -> list[Array]:
    leaves = jax.tree.leaves(tree)
    return [x for y in leaves for x in (jnp.unstack(y.ravel()) if y.ndim else [y])]


def _same(tree: PyTree) -> PyTree:
    return tree


class _Own(NamedTuple):
    """A value that differs from path to path."""

    array: Array


def batch_last_vmap(function: Callable[[PyTree, PyTree], PyTree]) -> Callable:
    """`jax.vmap(function, (None, -1), -1)`, to rounding."""

    def plain(shared: PyTree, own: PyTree) -> PyTree:
        # JAX's rules for references fail unless the paths come first.
        own = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), own)
        return jax.vmap(function, (None, 0), -1)(shared, own)

    def mapped(shared: PyTree, own: PyTree) -> PyTree:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), own)
        jaxpr, constants, shapes = jaxprs.trace(function, shared, one)
        if not is_known(jaxpr):
            logger.info(_PLAIN)
            return plain(shared, own)
        arrays = jax.tree.leaves(own)
        batched = _BatchLast(arrays[0].shape[-1])
        values = [*constants, *jax.tree.leaves(shared), *map(_Own, arrays)]
        results = map(batched.spread, batched.run(jaxpr, values))
        return jax.tree.structure(shapes).unflatten(results)

    return plain if jaxprs.debugging() else mapped


class _BatchLast:
    """An interpreter that holds each path's own arrays with the paths last.

    It unrolls short loops, and computes nothing twice. XLA misses repeats once JAX has
    lifted their operands out of the time loop, and every Runge–Kutta stage repeats the
    noise's matrix product.
    """

    def __init__(self, paths: int) -> None:
        self._paths = paths
        self._literals: dict[Hashable, Any] = {}
        self._done: dict[Hashable, tuple[list, list]] = {}

    def run(self, jaxpr: Jaxpr, values: list) -> list:
        return jaxprs.interpret(jaxpr, values, self._once, self._literal)

    def spread(self, x: Any) -> Array:
        """A value with an axis of paths, even if they share it."""
        if isinstance(x, _Own):
            return x.array
        return lax.broadcast_in_dim(x, (*jnp.shape(x), self._paths), range(jnp.ndim(x)))

    def _literal(self, atom: Literal) -> Any:
        key = atom.aval, by_value(jaxprs.literal_value(atom))
        return self._literals.setdefault(key, atom.val)

    def _once(self, equation: JaxprEqn, operands: list) -> list:
        if called := jaxprs.callee(equation):
            return self.run(called.jaxpr, [*called.constants, *operands])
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
            return [_Own(concatenate_by_copies(pieces, equation.params["dimension"]))]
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
            inner = _BatchLast(self._paths)
            results = inner.run(body.jaxpr, [*constants, *map(_Own, state), *slices])
            arrays = list(map(self.spread, results))
            return arrays[: len(state)], arrays[len(state) :]

        end, ys = lax.scan(turn, list(map(self.spread, carry)), xs, length, reverse)
        return [*map(_Own, end + ys)]


def _is_short(body: Jaxpr, length: int) -> bool:
    """Whether a loop is cheap to compile when unrolled. Only the innermost can be."""
    names = [each.primitive.name for each in jaxprs.equations(body)]
    few = length <= LONGEST_SCAN and length * len(names) <= _MOST_UNROLLED
    return few and "scan" not in names


def _is_worth_copying(concatenation: JaxprEqn) -> bool:
    wide = jaxprs.avals(concatenation.outvars)[0].size >= _WIDE
    return wide and len(concatenation.invars) <= _FEW_PIECES
