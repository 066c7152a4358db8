"""Arithmetic on pytrees of arrays."""

import copy
import functools
import operator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

M = TypeVar("M", bound=eqx.Module)


def replaced(module: M, **attributes: Any) -> M:
    """As `dataclasses.replace`, for a module whose `__init__` takes other arguments."""
    changed = copy.copy(module)
    vars(changed).update(attributes)
    return changed


def combine(*terms: tuple[Any, PyTree]) -> PyTree:
    """Σ weight · tree over (weight, tree) pairs, each leaf in its own dtype."""
    weights, trees = zip(*terms, strict=True)

    def leaf(*xs: jax.Array) -> jax.Array:
        pairs = zip(weights, xs, strict=True)
        return functools.reduce(
            operator.add, (jnp.asarray(w, x.dtype) * x for w, x in pairs)
        )

    return jax.tree.map(leaf, *trees)


def size(tree: PyTree) -> int:
    """How many numbers the tree holds."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def repeat(tree: PyTree, count: int) -> PyTree:
    """The tree with `count` copies of each leaf along a new leading axis."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def as_array(x: Any, dtype: DTypeLike) -> Any:
    """`x` in `dtype`. A concrete scalar becomes NumPy's, which costs no dispatch and
    stays concrete inside a `jit`."""
    if isinstance(x, jax.core.Tracer) or (isinstance(x, jax.Array) and x.ndim):
        return jnp.asarray(x, dtype)
    return np.asarray(x, dtype)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """The tree with its real arrays in `dtype`. Python's floats suit any dtype."""

    def is_real(x: Any) -> bool:
        return eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating)

    return jax.tree.map(lambda x: as_array(x, dtype) if is_real(x) else x, tree)


def as_float(value: Any) -> jax.Array:
    """An array in which a Python number stays weakly typed, so float32 can win.

    A concrete value stays concrete inside a `jit`. NumPy's arrays are copied, since on
    the CPU the result could share their memory, and change with them.
    """
    with jax.ensure_compile_time_eval():
        value = value.copy() if isinstance(value, np.ndarray) else value
        array = jnp.asarray(float(value) if isinstance(value, int) else value)
        return array if array.dtype.kind == "f" else array.astype(float)


def plain(value: Any) -> Any:
    """A range or a pandas object as NumPy's array, and anything else as it is."""
    foreign = hasattr(value, "__array__") and not eqx.is_array(value)
    return np.asarray(value) if foreign or isinstance(value, range) else value


def as_times(value: Any) -> Any:
    """One or more times as a vector: NumPy's, in float64, unless they are traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.atleast_1d(as_float(value))
    return np.array(value, float, ndmin=1)


def nan_unless(valid: Any, tree: PyTree) -> PyTree:
    """The tree, or NaN in its values and derivatives if not `valid`.

    No NaN is made for a valid tree, so `jax_debug_nans` stays quiet.
    """

    def leaf(x: Any) -> jax.Array:
        one = jnp.asarray(valid, x.dtype)
        return x * (one / one)

    return jax.tree.map(leaf, tree)


def like(tree: PyTree, template: PyTree) -> PyTree:
    """The tree with each leaf in the dtype of the template's."""
    return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), tree, template)


def as_pytree(function: Any) -> Any:
    """A callable that `jax.jit` accepts as an argument. Modules already are."""
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function
