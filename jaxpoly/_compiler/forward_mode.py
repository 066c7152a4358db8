"""The `jit` of a simulation, whose gradient in a few inputs is taken in forward mode.

That is preaccumulation: the small Jacobian is built from tangents that ride along with
the paths, and whatever differentiates the call sees only a product with it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from .._checks import is_traced
from .graph import logger
from .jaxprs import debugging
from .staging import unsafe_in_forward_mode
from .xla import exact_products, tuned_jit

P = ParamSpec("P")
T = TypeVar("T")

_FEW = 8  # varying numbers; with more, one reverse pass is cheaper than their tangents


class _Call(NamedTuple):
    """A function and all of its arguments but the arrays."""

    function: Callable
    structure: Any
    constants: tuple
    places: tuple[int | None, ...]  # where each leaf is among the arrays


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Like `equinox.filter_jit`, but in forward mode when few inputs vary.

    The tangents share the paths' noise, in memory that does not grow with the steps.
    JAX differentiates the checkpointed loop as usual if there are many inputs, or if a
    user's function could tell the two modes apart. Such functions must have been
    through `stage`.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if debugging():
            return function(*args, **kwargs)
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays, places = _distinct_arrays(leaves)
        if jax.sharding.get_abstract_mesh().explicit_axes:
            arrays = list(map(_on_the_mesh, arrays))
        constants = tuple(None if eqx.is_array(x) else x for x in leaves)
        run = _run if is_traced(arrays) else _evaluate
        if run is _run and (unsafe := unsafe_in_forward_mode((args, kwargs))):
            logger.info("A gradient would go in reverse, since `%s` is used.", unsafe)
            run = _evaluate
        return run(_Call(function, structure, constants, places), arrays)

    return call


def _on_the_mesh(x: Array) -> Array:
    """JAX 0.12 cannot transpose a call that mixes arrays from inside and outside it."""
    outside = jax.typeof(x).sharding.mesh.empty
    return jax.sharding.reshard(x, PartitionSpec()) if outside else x


def _distinct_arrays(leaves: list) -> tuple[list, tuple[int | None, ...]]:
    """The arrays among the leaves, with a tracer that repeats counted once."""
    arrays, places, seen = [], [], {}
    for leaf in leaves:
        place = len(arrays) if eqx.is_array(leaf) else None
        if isinstance(leaf, jax.core.Tracer):
            place = seen.setdefault(id(leaf), place)
        if place == len(arrays):
            arrays.append(leaf)
        places.append(place)
    return arrays, tuple(places)


@tuned_jit
def _evaluate(call: _Call, arrays: list) -> PyTree:
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # Explicit sharding cannot trim the padding from unevenly shared paths.
        automatic: Any = jax.sharding.auto_axes(out_sharding=PartitionSpec())
        return automatic(functools.partial(_apply, call))(arrays)
    return _apply(call, arrays)


def _apply(call: _Call, arrays: list) -> PyTree:
    args, kwargs = call.structure.unflatten(
        constant if place is None else arrays[place]
        for constant, place in zip(call.constants, call.places, strict=True)
    )
    with exact_products():
        return call.function(*args, **kwargs)


def _as_function(
    call: _Call, varying: tuple[int, ...], arrays: list
) -> tuple[Callable[[Array], PyTree], Array]:
    """The call as a function of one vector, which holds its varying inputs."""
    x, unravel = _ravel(varying, arrays)

    def function(x: Array) -> PyTree:
        return _evaluate(call, list((dict(enumerate(arrays)) | unravel(x)).values()))

    return function, x


def _ravel(varying: tuple[int, ...], arrays: list) -> tuple[Array, Callable]:
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree({i: arrays[i] for i in varying})


@tuned_jit
def _with_jacobian(
    static: tuple[_Call, tuple[int, ...]], arrays: list
) -> tuple[PyTree, list[Any]]:
    function, x = _as_function(*static, arrays)

    def column(direction: Array) -> tuple[PyTree, list[Any]]:
        values, slopes = jax.jvp(function, (x,), (direction,))
        return values, eqx.filter(jax.tree.leaves(slopes), eqx.is_inexact_array)

    return jax.vmap(column, out_axes=(None, 0))(jnp.eye(x.size, dtype=x.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(call: _Call, arrays: list) -> PyTree:
    return _evaluate(call, arrays)


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(call: _Call, primals: tuple[list], tangents: tuple[list]) -> tuple:
    (arrays,), (changes,) = primals, tangents
    varying = tuple(i for i, dx in enumerate(changes) if _moves(dx))
    dx, _ = _ravel(varying, changes)
    mode = "forward mode" if dx.size <= _FEW else "reverse"
    logger.info("A gradient in %d numbers goes in %s.", dx.size, mode)
    if not 0 < dx.size <= _FEW:
        function, x = _as_function(call, varying, arrays)
        return jax.jvp(function, (x,), (dx,))
    values, jacobians = _with_jacobian((call, varying), arrays)
    leaves, structure = jax.tree.flatten(values)
    return values, structure.unflatten(
        np.zeros(value.shape, jax.dtypes.float0)
        if jacobian is None
        else jnp.tensordot(dx.astype(value.dtype), jacobian, 1, precision="highest")
        for value, jacobian in zip(leaves, jacobians, strict=True)
    )


def _moves(change: Any) -> bool:
    zero = type(change) is SymbolicZero
    return not zero and jnp.result_type(change) != jax.dtypes.float0
