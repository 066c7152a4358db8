"""The loop over a block of paths: draw, step, track, save."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._kernel.blocks import Block
from .._kernel.lanes import Lanes
from .._kernel.loop import checkpointed_loop, loop_length
from .._trees import repeat
from ..brownian.areas import Areas
from ..brownian.halving import scaled
from ..solvers.fields import State
from .batch import Batch
from .grid import Grid
from .scheme import step_fields
from .start import PerPath
from .tracking import Step

Carried = tuple[State, PyTree]  # the state, and what the trackers carry

# An idle step is thrown away. It is this short so that it stays in the fields' domain,
# and no shorter so that a formula may divide by h.
_IDLE = 2.0**-20


def starts(batch: Batch, block: Block) -> Carried:
    """What each path of the block carries before its first step."""
    if isinstance(batch.y0, PerPath):
        y0 = jax.tree.map(lambda y: jnp.asarray(y)[block.index], batch.y0.y0s)
    else:
        y0 = repeat(batch.y0, len(block.index))
    return y0, jax.vmap(lambda y: batch.tracking.start(batch.times.t0, y))(y0)


def track(
    batch: Batch,
    carried: PyTree,
    t: Array,
    h: Array,
    y0: State,
    y1: State,
    areas: Areas,
) -> PyTree:
    """What the trackers carry after one step of one path."""

    def step() -> Step:
        fields = step_fields(batch.scheme.fields, batch.times.t0, t, h, y0)
        return Step(fields, t, h, y0, y1, areas)

    return batch.tracking.update(carried, step)


def move(batch: Batch, t: Array, h: Array, state: Carried, areas: Areas) -> Carried:
    """One step of one path."""
    y0, carried = state
    y1 = batch.scheme.advance(t, h, y0, areas)
    return y1, track(batch, carried, t, h, y0, y1, areas)


def march(batch: Batch, block: Block) -> Carried:
    """What the block's paths carry at each saved time."""
    plan, scheme, grid = block.plan, batch.scheme, Grid(batch.times, batch.steps)
    sampler: Any = batch.sampler
    noise = sampler(
        batch.key, block.index, scheme.noise_shape, grid, batch.blocks.paths
    )
    rounds = grid.rounds(plan.stride)
    # The loop's length is static, so whole rounds may be idle, or some of their steps.
    idles = not grid.uniform or loop_length(rounds) > rounds
    ragged = plan.stride > 1 and (not grid.uniform or batch.steps % plan.stride > 0)
    masks = ragged or (idles and not plan.branches)

    @jax.jit  # so that a round's second step is not traced again
    def draw(k: Array, h: Array, state: Any, memory: Any) -> tuple[tuple, Any]:
        pair, memory = noise.draw(k, h, memory, keep := plan.keep(state))
        return (*pair, noise.draw_K(k, h, keep) if scheme.uses_K else None), memory

    def step(cell: tuple, state: Carried, normals: tuple) -> Carried:
        t, h, live = cell
        moved = move(batch, batch.times.t0 + t, h, state, scaled(normals, h))
        if not masks:
            return moved
        return jax.tree.map(lambda new, old: jnp.where(live, new, old), moved, state)

    def one_round(carry: tuple, i: Array) -> tuple:
        first, live, t, h, edge = grid.round(i, plan.stride)

        def advance(carry: tuple) -> tuple:
            (state, memory), draws = carry, []
            for j in range(plan.stride):
                normals, memory = draw(first + j, h, state, memory)
                draws.append(normals)
            for j, normals in enumerate(plan.overlapped(draws)):
                real = j < live if masks else True
                cell = (
                    t + jnp.where(real, j * h, 0),
                    jnp.where(real, h, h * _IDLE),
                    real,
                )
                state = lanes(cell, state, normals)
            return state, memory

        carry, saved = carry
        carry = plan.unless_idle(live == 0, advance, carry) if idles else advance(carry)
        if saved is not None:  # each round overwrites the row that it is heading for
            saved = jax.tree.map(lambda rows, y: rows.at[edge].set(y), saved, carry[0])
        return carry, saved

    start, time = starts(batch, block), batch.times.span
    normals = scheme.areas(time)[1:4]
    lanes = Lanes(
        step, (time, time, True), jax.tree.map(lambda x: x[0], start), normals
    )
    state = lanes.enter(start)
    saved = None if len(grid.saved) == 1 else repeat(state, len(grid.edges))
    carry = (state, noise.start()), saved
    (state, _), saved = checkpointed_loop(one_round, carry, rounds)
    saved = (
        repeat(state, 1)
        if saved is None
        else jax.tree.map(lambda x: x[grid.saved], saved)
    )
    return jax.vmap(lanes.leave, out_axes=1)(saved)
