"""Code that depends on how many derivatives are being taken.

A function cannot tell that from its arguments, since under `jit` it is traced before
any derivative is. A derivative rule can. These are rules of a primitive, because JAX
drops a `custom_jvp` rule from a loop that it has linearised, and would then miss the
second derivative.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._checks import is_traced
from .._warnings import warn_of

T = TypeVar("T")


def from_order(
    order: int, function: Callable[..., T], otherwise: Callable[..., T], *args: PyTree
) -> T:
    """`function(*args)` once `order` derivatives have been taken, and else `otherwise`.

    `function` is not even traced until then. The result is a constant, with no
    derivative of its own. Neither function may close over a traced value.
    """
    if order == 0:
        arrays, rest = eqx.partition(args, eqx.is_array)
        return function(*eqx.combine(jax.lax.stop_gradient(arrays), rest))
    leaves, structure = jax.tree.flatten(args)
    arrays, rest = eqx.partition(leaves, eqx.is_array)
    arrays, tree = jax.tree.flatten(arrays)

    def on_arrays(each: Callable) -> Callable:
        def flat(*arrays: Array) -> list[Array]:
            leaves = eqx.combine(tree.unflatten(arrays), rest)
            return jax.tree.leaves(each(*structure.unflatten(leaves)))

        return flat

    shapes = eqx.filter_eval_shape(lambda: otherwise(*args))
    functions = on_arrays(function), on_arrays(otherwise)
    results = _from_order_p.bind(*arrays, order=order, functions=functions)
    return jax.tree.structure(shapes).unflatten(results)


def _value(*arrays: Array, order: int, functions: tuple) -> list[Array]:
    return functions[1](*arrays)


def _avals(*avals: Any, order: int, functions: tuple) -> list:
    return jax.make_jaxpr(functions[1])(*avals).out_avals


def _jvp(primals: tuple, _: tuple, *, order: int, functions: tuple) -> tuple:
    if order == 1:
        results = functions[0](*jax.lax.stop_gradient(primals))
    else:
        results = _from_order_p.bind(*primals, order=order - 1, functions=functions)
    return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]


def _batched(arrays: tuple, axes: tuple, *, order: int, functions: tuple) -> tuple:
    functions = tuple(jax.vmap(each, axes) for each in functions)
    results = _from_order_p.bind(*arrays, order=order, functions=functions)
    return results, [0] * len(results)


_from_order_p = Primitive("from_order")
_from_order_p.multiple_results = True
_from_order_p.def_impl(_value)
_from_order_p.def_abstract_eval(_avals)
ad.primitive_jvps[_from_order_p] = _jvp
batching.primitive_batchers[_from_order_p] = _batched
mlir.register_lowering(_from_order_p, mlir.lower_fun(_value))


def unless_differentiated(quick: Callable[[T], T], plain: Callable[[T], T], x: T) -> T:
    """`quick(x)`, or under any derivative `plain(x)`, which gives the same value."""
    return _either(*(eqx.filter_closure_convert(f, x) for f in (quick, plain)), x)


@eqx.filter_custom_jvp
def _either(quick: Callable[[T], T], plain: Callable[[T], T], x: T) -> T:
    return quick(x)


@_either.def_jvp
def _either_jvp(primals: tuple, tangents: tuple) -> tuple:
    return eqx.filter_jvp(lambda plain, x: plain(x), primals[1:], tangents[1:])


def warn_if_differentiated(tree: T, limits: Iterable[tuple[int, str]]) -> T:
    """The pytree, unchanged. For each (order, sentence), that derivative in it warns.

    Apply it to a calculation's inputs. It warns while JAX traces, so under `jit` too.
    """
    limits, done = list(limits), {}

    def one(x: Array) -> Array:
        return jnp.ones((), x.dtype)

    def watched(x: Any) -> Any:
        if not (is_traced(x) and eqx.is_inexact_array(x)):
            return x
        if id(x) not in done:  # so that a leaf that repeats is still one number
            done[id(x)] = x
            for order, sentence in limits:
                warns = lambda x, text=sentence: warn_of([text]) or one(x)  # noqa: E731
                done[id(x)] *= from_order(order, warns, one, x)
        return done[id(x)]

    return jax.tree.map(watched, tree) if limits else tree
