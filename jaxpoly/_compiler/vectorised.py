"""One path's step, run on a whole block of paths."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .batch_last import across
from .unrolling import LARGEST_STATE, scalarise


class VectorisedStep:
    """`step(shared, state, noise)`, which gives one path's next state, for a block.

    The noise has its paths along the last axis, and so does the state while it is
    stepped. A small state is one array for each of its numbers, and its step is
    unrolled.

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

        unrolled = None
        if sum(x.size for x in jax.tree.leaves(state)) <= LARGEST_STATE:
            numbers = jax.eval_shape(_numbers, state)
            unrolled = scalarise(on_numbers, shared, (numbers, noise))
        self._split = unrolled is not None
        self._step = jax.jit(
            jax.vmap(unrolled, (None, -1))
            if unrolled
            else across(lambda shared, own: step(shared, *own))
        )

    def enter(self, states: PyTree) -> PyTree:
        """The inner form of states that have the paths along their first axis."""
        return jax.vmap(_numbers if self._split else _same, out_axes=-1)(states)

    def leave(self, lanes: PyTree) -> PyTree:
        """The inverse of `enter`."""
        return jax.vmap(self._assembled if self._split else _same, -1)(lanes)

    def __call__(self, shared: PyTree, lanes: PyTree, noise: PyTree) -> PyTree:
        return self._step(shared, (lanes, noise))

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
