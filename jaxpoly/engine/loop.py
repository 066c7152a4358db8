"""The time loop: draw the noise, take a step, save.

Every solve in the package runs here. The loop knows nothing of models, methods or
trackers. It has a source of noise, and a stepper whose state is a pytree with the paths
along its last axis.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._compiler import debugging, fusion_barrier, keep_threads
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


class _Progress(NamedTuple):
    """What the loop carries: the stepper's state, the source's memory, and those of
    the saved and the probed states that it has reached."""

    state: PyTree
    memory: Any
    rows: PyTree
    probed: PyTree


Pass = Callable[[_Progress, Array], tuple[_Progress, PyTree]]


class Loop(NamedTuple):
    """A grid, and a plan for going through it in passes of several steps.

    A pass is one group of unrolled steps. For few paths it is a long run of single
    steps, whose times and noise are found beforehand, as vectors along time.

    Reverse mode needs a static length. That is a bound, so some steps may be idle.

    Attributes:
        every_step: Whether to save the start and each group, whatever the saved times.
    """

    grid: Grid
    plan: Plan
    every_step: bool = False

    @property
    def _passes(self) -> int | None:
        groups = self.grid.most_groups(self.plan.unroll)
        return groups and math.ceil(groups / self.plan.ahead)

    @property
    def _emits(self) -> bool:
        """Whether the state is kept after every group, as the scan's own output.

        Otherwise the saved states are written into an array that the scan carries.
        """
        each_saved = self.grid.exact and len(self.grid.saved) > 1
        return each_saved or self.every_step

    def _nesting(self, passes: int) -> tuple[int, int]:
        return (1, passes) if self._emits else nesting(passes)

    @property
    def _idles(self) -> bool:
        if self._passes is None:
            return False
        steps = math.prod(self._nesting(self._passes)) * self.plan.steps
        return not (self.grid.exact and steps == self.grid.bound)

    @property
    def masks(self) -> bool:
        """Whether idle steps may be taken, so that the stepper must ignore them."""
        return self._idles and (self.plan.steps > 1 or not self.plan.branches)

    def run(
        self, source: AbstractSource, stepper: AbstractStepper, probes: int = 0
    ) -> tuple[PyTree, Probes | None]:
        """What the paths carry at each saved time, as (paths, saves, ...).

        Each of the `probes` is one path's state at one step. They take the paths in
        turn, so that few paths are probed at several steps each.
        """
        grid, plan, start = self.grid, self.plan, stepper.start()
        passed = grid.groups_by_edge(plan.unroll)
        due = probe_times(probes, passed[-1])
        take = self._run_of_steps if plan.ahead > 1 else self._group
        body = take(source, stepper, due)
        several, emits = len(grid.saved) > 1, self._emits

        rows = _blank_rows(start, len(grid.edges)) if several and not emits else None
        probed = probe(due == 0, _watched(start, probes), None)
        carry = _Progress(start, source.start(), rows, probed)
        if self._passes is None:
            carry = lax.fori_loop(0, passed[-1], lambda i, x: body(x, i)[0], carry)
            emitted = None
        else:
            nested = self._nesting(self._passes)
            carry, emitted = _checkpointed_scan(body, carry, *nested)

        if emits:
            counts = passed[grid.saved]
            counts = jnp.arange((self._passes or 0) + 1) if self.every_step else counts
            saved = jax.vmap(lambda n: _after(n, start, emitted))(counts)
        elif several:
            saved = jax.tree.map(lambda x: x[grid.saved], carry.rows)
        else:
            saved = repeat(carry.state, 1)
        saved = jax.vmap(stepper.carries, out_axes=1)(saved)
        if carry.probed is None:
            return saved, None
        groups = jax.vmap(lambda i: grid.group(i, plan.unroll))(due)
        return saved, Probes(groups.t, groups.h, stepper.carries(carry.probed))

    def _group(
        self, source: AbstractSource, stepper: AbstractStepper, due: Array
    ) -> Pass:
        """A pass that draws and takes one group of steps."""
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

        def body(carry: _Progress, i: Array) -> tuple[_Progress, PyTree]:
            state, memory, rows, probed = carry
            k = keep_threads(i) if plan.block > 1 else i
            group = self.grid.group(k, plan.unroll)
            state, memory = self._unless_idle(group.live, advance, group, state, memory)
            if rows is not None:
                rows = _saved(plan.save, rows, state, group.edge, group.arrives)
            probed = probe(due == i, _watched(state, len(due)), probed)
            emitted = state if self._emits else None
            return _Progress(state, memory, rows, probed), emitted

        return body

    def _run_of_steps(
        self, source: AbstractSource, stepper: AbstractStepper, due: Array
    ) -> Pass:
        """A pass that draws many steps' noise, then takes them, then saves.

        A kernel over a few paths costs more to start than to run. Here the inner loop
        holds nothing but the step, and XLA compiles so small a loop into one kernel.
        """
        length = self.plan.ahead

        def step(state: PyTree, inputs: tuple) -> tuple[PyTree, PyTree]:
            state = stepper(state, *inputs)
            return state, state

        def inputs(group: Group) -> tuple[Interval, PyTree]:
            noise, _ = source.draw(group.first, group.h, None, fusion_barrier)
            return self._interval(group, 0), noise

        def advance(groups: Group, state: PyTree, states: PyTree) -> tuple:
            return lax.scan(_checkpointed(step), state, jax.vmap(inputs)(groups))

        def body(carry: _Progress, i: Array) -> tuple[_Progress, None]:
            state, memory, rows, probed = carry
            groups = self.grid.steps_from(i * length, length)
            state, states = self._unless_idle(
                groups.live[0], advance, groups, state, repeat(state, length)
            )
            if rows is not None:
                rows = _saved(_scattered, rows, states, groups.edge, groups.arrives)
            turn = due - i * length

            def at_turn(x: Array) -> Array:
                paths = np.arange(len(due)) % x.shape[-1]
                return jnp.moveaxis(x[turn.clip(0, length - 1), ..., paths], 0, -1)

            now = (turn >= 0) & (turn < length)
            probed = probe(now, jax.tree.map(at_turn, states), probed)
            return _Progress(state, memory, rows, probed), None

        return body

    def _unless_idle(
        self, live: Array, advance: Callable, group: Group, *x: Any
    ) -> Any:
        """`advance(group, *x)`, or `x` if the plan jumps over a pass that is idle."""
        if not (self._idles and self.plan.branches):
            return advance(group, *x)
        return lax.cond(live > 0, lambda: advance(group, *x), lambda: x)

    def _interval(self, group: Group, j: int) -> Interval:
        live = j < group.live if self.masks else True
        t, h = group.t + jnp.where(live, j * group.h, 0), group.h
        h = h if self.plan.unroll > 1 else jnp.where(live, h, h * _IDLE)
        return Interval(group.first + j, t, h, live)


def _watched(state: PyTree, probes: int) -> PyTree:
    """The state with its paths repeated in turn, if there are fewer than probes."""

    def leaf(x: Array) -> Array:
        paths = x.shape[-1]
        return x if paths >= probes else x[..., np.arange(probes) % paths]

    return jax.tree.map(leaf, state)


def _blank_rows(start: PyTree, count: int) -> PyTree:
    """A row for each edge. All but the first have no derivative, as `_saved` needs."""
    rows = repeat(lax.stop_gradient(start), count)
    return jax.tree.map(lambda rows, x: rows.at[0].set(x), rows, start)


def _scattered(rows: PyTree, states: PyTree, edges: Array, due: Array) -> PyTree:
    return jax.tree.map(
        lambda rows, x: rows.at[jnp.where(due, edges, len(rows))].set(x, mode="drop"),
        rows,
        states,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _saved(
    write: Callable, rows: PyTree, state: PyTree, edge: Array, due: Array
) -> PyTree:
    """`rows`, with `state` written at `edge` if it is `due`, which each is just once.

    The tangent is added to the row's, which is still zero, and not written over it. The
    transpose of writing clears the row, for which XLA copies them all, so reverse mode
    would be quadratic in the saved times. The transpose of adding only reads.
    """
    return write(rows, state, edge, due)


@_saved.defjvp
def _saved_jvp(write: Callable, primals: tuple, tangents: tuple) -> tuple:
    edge, due = primals[2:]

    def added(rows: Array, x: Array) -> Array:
        if rows.dtype == jax.dtypes.float0:
            return rows
        return rows.at[jnp.where(due, edge, len(rows))].add(x, mode="drop")

    return _saved(write, *primals), jax.tree.map(added, *tangents[:2])


def _checkpointed(body: Callable) -> Callable:
    return body if debugging() else jax.checkpoint(body, prevent_cse=False)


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
        body = _checkpointed(body)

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
