"""Values that differ from path to path, and taking them out of a pytree."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import _checks, _trees
from .._printing import Printed


class PerPath(Printed):
    """A value for each path, along the leading axis of an array or a pytree of them.

    It may stand for the start value, any part of an `SDE`'s `args`, or any parameter
    of a model, and gradients reach it. Each path has its own noise. With `jax.vmap`
    over a solve, all would share one.

    >>> model = jp.IGBM(a=jp.PerPath(jnp.linspace(0, 1, 8)), b=0.04, sigma=0.6)
    >>> y0s = jp.PerPath(jnp.linspace(0.01, 0.1, 8))
    >>> jp.simulate(model, y0s, 1, key=jax.random.key(0), paths=8, steps=4).ys.shape
    (8, 1)
    """

    values: PyTree

    def __init__(self, y0s: Any) -> None:
        values = stacked(y0s) if is_list_of_numbers(y0s) else y0s
        self.values = jax.tree.map(_trees.plain, values)
        # A network's activation functions are leaves too, and all the paths share them.
        leaves = (x for x in jax.tree.leaves(self.values) if not callable(x))
        lengths = {np.shape(x)[:1] for x in leaves}
        if len(lengths) != 1 or () in lengths:
            raise ValueError(
                "PerPath needs arrays that all have the paths along their first axis, "
                f"got {eqx.tree_pformat(self.values)}"
            )

    @property
    def y0s(self) -> PyTree:
        return self.values

    def __len__(self) -> int:
        return len(per_path_arrays(self)[0])


def _is_per_path(node: Any) -> bool:
    return isinstance(node, PerPath)


def per_path_arrays(tree: PyTree) -> list[Array]:
    """The arrays inside every `PerPath` of a pytree."""
    nodes = list(filter(_is_per_path, jax.tree.leaves(tree, is_leaf=_is_per_path)))
    return list(filter(eqx.is_array, jax.tree.leaves(nodes)))


def with_values(tree: PyTree, arrays: list) -> PyTree:
    """The pytree with no `PerPath`, and `arrays` in place of `per_path_arrays`."""
    if not arrays:
        return tree
    supply = iter(arrays)

    def replaced(node: Any) -> Any:
        if not _is_per_path(node):
            return node
        return jax.tree.map(
            lambda x: next(supply) if eqx.is_array(x) else x, node.values
        )

    return jax.tree.map(replaced, tree, is_leaf=_is_per_path)


def unwrapped(tree: PyTree) -> PyTree:
    """The pytree with each `PerPath` as its plain values, for all paths at once."""
    return with_values(tree, per_path_arrays(tree))


def of_path(tree: PyTree, index: int = 0) -> PyTree:
    """The pytree as one path sees it. What is concrete stays so inside a `jit`."""
    arrays = per_path_arrays(tree)
    if not _checks.is_traced(arrays):
        return with_values(tree, [np.asarray(x)[index, ...] for x in arrays])
    with jax.ensure_compile_time_eval():
        return with_values(tree, [x[index, ...] for x in arrays])


def is_list_of_numbers(value: Any) -> bool:
    """Whether it is a list, perhaps of lists, that could be read as an array."""

    def is_number(x: Any) -> bool:
        return np.isscalar(x) or getattr(x, "ndim", None) == 0

    return isinstance(value, list) and all(
        is_number(x) or is_list_of_numbers(x) for x in value
    )


def stacked(numbers: list) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return (jnp if _checks.is_traced(numbers) else np).asarray(numbers)
