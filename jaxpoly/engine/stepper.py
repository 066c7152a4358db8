"""One round of the loop: a few steps of a block, taken together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._compiler import VectorisedStep
from .checkpointing import loop_length
from .plan import Plan

# An idle step is thrown away. It is this short so that it stays in the fields' domain,
# and no shorter so that a formula may divide by h. Steps that share a round are a
# model's own, which are sound at full length, and so they share their scalars too.
_IDLE = 2.0**-20


class Rounds(NamedTuple):
    """The loop's length is static, so rounds may be idle, or some of their steps.

    Attributes:
        most: The most rounds that can be needed.
        steps: The number of steps, or 0 if it is not known yet.
    """

    plan: Plan
    most: int
    steps: int

    @property
    def skips(self) -> bool:
        """Whether there may be idle rounds to jump over."""
        return self.plan.branches and self._has_idle_steps

    @property
    def masks(self) -> bool:
        """Whether there may be idle steps that are taken, and must be ignored."""
        return self._has_idle_steps and (self.plan.stride > 1 or not self.skips)

    @property
    def _has_idle_steps(self) -> bool:
        return loop_length(self.most) * self.plan.stride != self.steps


class Stepper:
    """Takes a block through a round.

    Args:
        draw: Maps (k, h, memory, keep) to the block's noise for step k, and a memory.
        step: Maps (t, h, state, noise) to one path's next state.
        time: An example of a time.
        states: An example of the block's states, with the paths first.
        noise: An example of one path's noise.

    Attributes:
        lanes: Converts the states to and from the form in which they are stepped.
    """

    def __init__(
        self,
        rounds: Rounds,
        draw: Callable,
        step: Callable,
        time: Array,
        states: PyTree,
        noise: PyTree,
    ) -> None:
        def masked(cell: tuple, state: PyTree, noise: PyTree) -> PyTree:
            t, h, live = cell
            moved = step(t, h, state, noise)
            if not rounds.masks:
                return moved
            return jax.tree.map(
                lambda new, old: jnp.where(live, new, old), moved, state
            )

        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), states)
        self.lanes = VectorisedStep(masked, (time, time, True), one, noise)
        self._rounds = rounds
        # Each of these is traced once, however many steps a round has.
        self._draw = jax.jit(lambda *x, state: draw(*x, rounds.plan.keep(state)))

    def __call__(
        self, state: PyTree, memory: Any, first: Array, live: Array, t: Array, h: Array
    ) -> tuple[PyTree, Any]:
        """The state and the memory after `live` steps, from step `first` at t."""
        plan = self._rounds.plan

        def advance(state: PyTree, memory: Any) -> tuple[PyTree, Any]:
            draws = []
            for j in range(plan.stride):
                noise, memory = self._draw(first + j, h, memory, state=state)
                draws.append(noise)
            for j, noise in enumerate(plan.overlapped(draws)):
                real = j < live if self._rounds.masks else True
                start = t + jnp.where(real, j * h, 0)
                length = h if plan.stride > 1 else jnp.where(real, h, h * _IDLE)
                state = self.lanes((start, length, real), state, noise)
            return state, memory

        if not self._rounds.skips:
            return advance(state, memory)
        return jax.lax.cond(live > 0, advance, lambda *x: x, state, memory)
