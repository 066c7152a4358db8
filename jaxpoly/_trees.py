"""Arithmetic on pytrees of arrays."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree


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
    """The tree with its real floating-point leaves in `dtype`."""

    def is_real(x: Any) -> bool:
        is_array = eqx.is_array(x)
        return jnp.issubdtype(x.dtype, jnp.floating) if is_array else type(x) is float

    return jax.tree.map(lambda x: as_array(x, dtype) if is_real(x) else x, tree)


def like(tree: PyTree, template: PyTree) -> PyTree:
    """The tree with each leaf in the dtype of the template's."""
    return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), tree, template)


def as_pytree(function: Any) -> Any:
    """A callable that `jax.jit` accepts as an argument. Modules already are."""
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function
