"""Arithmetic on pytrees of arrays."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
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


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """The tree with its floating-point leaves in `dtype`."""
    return jax.tree.map(
        lambda x: (
            jnp.asarray(x, dtype)
            if isinstance(x, float) or (eqx.is_inexact_array(x) and x.dtype.kind != "c")
            else x
        ),
        tree,
    )


def like(tree: PyTree, template: PyTree) -> PyTree:
    """The tree with each leaf in the dtype of the template's."""
    return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), tree, template)


def as_pytree(function: Any) -> Any:
    """A callable that `jax.jit` accepts as an argument. Modules already are."""
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function
