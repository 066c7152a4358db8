"""One path's step, run on a whole block of paths."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree


class Lanes:
    """`step(shared, state, noise)`, which gives one path's next state, for a block.

    The block's state is held in a form of this class's choosing, whose leaves all
    have the paths on one axis. The noise has its paths along the last axis.

    Args:
        step: The function.
        shared: An example of what is the same for every path.
        state: An example of one path's state.
        noise: An example of one path's noise.
    """

    def __init__(
        self, step: Callable, shared: PyTree, state: PyTree, noise: PyTree
    ) -> None:
        self._step = jax.jit(jax.vmap(step, (None, 0, -1)))

    def enter(self, states: PyTree) -> PyTree:
        """The inner form of states that have the paths along their first axis."""
        return states

    def leave(self, lanes: PyTree) -> PyTree:
        """The inverse of `enter`."""
        return lanes

    def __call__(self, shared: PyTree, lanes: PyTree, noise: PyTree) -> PyTree:
        return self._step(shared, lanes, noise)
