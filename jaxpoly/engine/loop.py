"""The time loop: draw the noise, take a step, save.

Every solve in the package runs here. The loop knows nothing of models, methods or
trackers. It has a source of noise, and a stepper whose state is a pytree with the paths
along its last axis.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._compiler import debugging, keep_threads
from .._trees import repeat
from .diagnostics import Probes, probe, probe_times
from .grid import Grid, Group
from .plan import Plan, nesting
from .samplers import AbstractSource
from .steppers import AbstractStepper, Interval

T = TypeVar("T")

# An idle step is thrown away. It is this short so that it stays in the fields' domain,
# and no shorter so that a formula may divide by h. Steps that share a group are a
# model's own, which are sound at full length, and so they share their scalars too.
_IDLE = 2.0**-20


class Loop(NamedTuple):
    """A grid, and a plan for going through it in groups of unrolled steps.

    Reverse mode needs a static length. That is a bound, so some steps may be idle.

    Attributes:
        every_step: Whether to save the start and each group, whatever the saved times.
    """

    grid: Grid
    plan: Plan
    every_step: bool = False

    @property
    def _groups(self) -> int | None:
        return self.grid.most_groups(self.plan.unroll)

    @property
    def _emits(self) -> bool:
        """Whether the state is kept after every group, as the scan's own output.

        Otherwise the saved states are written into an array that the scan carries.
        """
        each_saved = self.grid.exact and len(self.grid.saved) > 1
        return each_saved or self.every_step

    def _nesting(self, groups: int) -> tuple[int, int]:
        return (1, groups) if self._emits else nesting(groups)

    @property
    def _idles(self) -> bool:
        if self._groups is None:
            return False
        steps = math.prod(self._nesting(self._groups)) * self.plan.unroll
        return not (self.grid.exact and steps == self.grid.bound)

    @property
    def masks(self) -> bool:
        """Whether idle steps may be taken, so that the stepper must ignore them."""
        return self._idles and (self.plan.unroll > 1 or not self.plan.branches)

    def run(
        self, source: AbstractSource, stepper: AbstractStepper, probes: int = 0
    ) -> tuple[PyTree, Probes | None]:
        """What the paths carry at each saved time, as (paths, saves, ...).

        The first few paths, if there are `probes`, also give their state at one step.
        """
        grid, plan, start = self.grid, self.plan, stepper.start()
        passed = grid.groups_by_edge(plan.unroll)
        due = probe_times(probes, passed[-1])
        advance = self._advance(source, stepper)
        several, emits = len(grid.saved) > 1, self._emits

        def body(carry: tuple, i: Array) -> tuple[tuple, PyTree]:
            state, memory, rows, probed = carry
            group = grid.group(keep_threads(i) if plan.block > 1 else i, plan.unroll)
            state, memory = advance(group, state, memory)
            if rows is not None:
                rows = plan.save(rows, state, group.edge, group.arrives)
            probed = probe(due == i, state, probed)
            return (state, memory, rows, probed), state if emits else None

        rows = repeat(start, len(grid.edges)) if several and not emits else None
        carry = start, source.start(), rows, probe(due == 0, start, None)
        if self._groups is None:
            carry = lax.fori_loop(0, passed[-1], lambda i, x: body(x, i)[0], carry)
            emitted = None
        else:
            carry, emitted = _checkpointed_scan(
                body, carry, *self._nesting(self._groups)
            )
        end, _, rows, probed = carry

        if emits:
            counts = passed[grid.saved]
            counts = jnp.arange((self._groups or 0) + 1) if self.every_step else counts
            saved = jax.vmap(lambda n: _after(n, start, emitted))(counts)
        elif several:
            saved = jax.tree.map(lambda x: x[grid.saved], rows)
        else:
            saved = repeat(end, 1)
        saved = jax.vmap(stepper.carries, out_axes=1)(saved)
        if probed is None:
            return saved, None
        groups = jax.vmap(lambda i: grid.group(i, plan.unroll))(due)
        return saved, Probes(groups.t, groups.h, stepper.carries(probed))

    def _advance(self, source: AbstractSource, stepper: AbstractStepper) -> Callable:
        """The function that takes the state and the source's memory through a group."""
        plan = self.plan

        @jax.jit  # traced once, however many steps a group has
        def draw(k: Array, h: Array, memory: Any, state: PyTree) -> tuple:
            return source.draw(k, h, memory, plan.barrier(state))

        def advance(group: Group, state: PyTree, memory: Any) -> tuple[PyTree, Any]:
            noises = []
            for j in range(plan.unroll):
                noise, memory = draw(group.first + j, group.h, memory, state)
                noises.append(noise)
            for j, noise in enumerate(plan.overlapped(noises)):
                state = stepper(state, self._interval(group, j), noise)
            return state, memory

        if not (self._idles and plan.branches):
            return advance
        return lambda group, *x: lax.cond(
            group.live > 0, lambda: advance(group, *x), lambda: x
        )

    def _interval(self, group: Group, j: int) -> Interval:
        live = j < group.live if self.masks else True
        t, h = group.t + jnp.where(live, j * group.h, 0), group.h
        h = h if self.plan.unroll > 1 else jnp.where(live, h, h * _IDLE)
        return Interval(group.first + j, t, h, live)


def _after(groups: Array, start: PyTree, emitted: PyTree) -> PyTree:
    """The state after so many groups."""
    last = jnp.maximum(groups - 1, 0)
    return jax.tree.map(lambda x, xs: jnp.where(groups, xs[last], x), start, emitted)


def _checkpointed_scan(
    body: Callable[[T, Array], tuple[T, PyTree]], carry: T, outer: int, inner: int
) -> tuple[T, PyTree]:
    """`lax.scan` over the integers below `outer` × `inner`, as a loop of loops.

    Reverse mode then keeps only `outer` + `inner` carries, and recomputes the rest.
    """

    def scan(body: Callable, carry: T, length: int) -> tuple[T, PyTree]:
        body = body if debugging() else jax.checkpoint(body, prevent_cse=False)

        def counted(state: tuple[T, Array], _: None) -> tuple[tuple[T, Array], PyTree]:
            carry, output = body(*state)
            return (carry, state[1] + 1), output

        (carry, _), outputs = lax.scan(counted, (carry, jnp.int32(0)), length=length)
        return carry, outputs

    if outer == 1:
        return scan(body, carry, inner)

    def chunk(carry: T, i: Array) -> tuple[T, PyTree]:
        return scan(lambda carry, j: body(carry, i * inner + j), carry, inner)

    carry, outputs = scan(chunk, carry, outer)
    return carry, jax.tree.map(lambda x: lax.collapse(x, 0, 2), outputs)
