"""The loop over a block of paths: draw, step, track, save."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._trees import repeat
from ..brownian.areas import Areas
from ..brownian.halving import scaled
from ..solvers.fields import State
from .blocks import Block
from .checkpointing import checkpointed_loop
from .diagnostics import Visits, noted, visiting
from .grid import Grid
from .inputs import PerPath, first_start
from .problem import Batch
from .step import step_fields
from .stepper import Rounds, Stepper
from .tracking import Step

Carried = tuple[State, PyTree]  # the state, and what the trackers carry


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
        return Step(fields, t, h, y0, y1, areas, batch.times.t0)

    return batch.tracking.update(carried, step)


def move(batch: Batch, t: Array, h: Array, state: Carried, areas: Areas) -> Carried:
    """One step of one path."""
    y0, carried = state
    y1 = batch.scheme.advance(t, h, y0, areas)
    return y1, track(batch, carried, t, h, y0, y1, areas)


def march(batch: Batch, block: Block) -> tuple[Carried, Visits | None]:
    """What the block's paths carry at each saved time, and some states to examine."""
    scheme, grid, h = batch.scheme, Grid(batch.times, batch.steps), batch.times.span
    known, y0 = batch.steps if grid.uniform else 0, first_start(batch.y0)
    plan = block.plan.for_step(known, scheme.advance, h, h, y0, scheme.areas(h))
    sampler: Any = batch.sampler
    noise = sampler(
        batch.key, block.index, scheme.noise_shape, grid, batch.blocks.paths
    )
    rounds = Rounds(plan, grid.rounds(plan.stride), known)

    draw = functools.partial(noise.normals, with_K=scheme.uses_K)

    def step(t: Array, h: Array, state: Carried, normals: tuple) -> Carried:
        return move(batch, batch.times.t0 + t, h, state, scaled(normals, h))

    start = starts(batch, block)
    steps = Stepper(rounds, draw, step, h, start, scheme.areas(h)[1:4])
    visits = visiting(scheme, len(block.index), grid.live_rounds(plan.stride))

    def one_round(carry: tuple, i: Array) -> tuple:
        state, memory, saved, seen = carry
        *cells, edge, arrives = grid.round(i, plan.stride)
        state, memory = steps(state, memory, *cells)
        if saved is not None:
            saved = plan.save(saved, state, edge, arrives)
        return state, memory, saved, noted(visits == i, state, seen)

    state = steps.lanes.enter(start)
    saved = None if len(grid.saved) == 1 else repeat(state, len(grid.edges))
    carry = state, noise.start(), saved, noted(visits == 0, state, None)
    state, _, saved, seen = checkpointed_loop(one_round, carry, rounds.most)

    saved = (
        repeat(state, 1)
        if saved is None
        else jax.tree.map(lambda x: x[grid.saved], saved)
    )
    saved = jax.vmap(steps.lanes.leave, out_axes=1)(saved)
    if seen is None:
        return saved, None
    _, _, t, h, *_ = jax.vmap(lambda i: grid.round(i, plan.stride))(visits)
    return saved, Visits(batch.times.t0 + t + h / 2, h, steps.lanes.leave(seen)[0])
