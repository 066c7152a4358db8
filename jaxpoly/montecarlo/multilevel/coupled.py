"""A solve beside one with half its steps, on the same Brownian path.

The numbers of steps and paths are traced, so one compiled program serves a whole search
for them. It has no derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._compiler import VectorisedStep, compiled, fusion_barrier
from ...brownian.areas import Areas
from ...brownian.halving import scaled
from ...engine.blocks import Block
from ...engine.checkpointing import counted_loop
from ...engine.diagnostics import Visits, noted, visiting
from ...engine.grid import Grid
from ...engine.loop import Carried, move, starts
from ...engine.problem import Batch
from ...engine.solve import Faults, finished
from ..estimates import Moments, batch_moments, pool

_FEW_CELLS = 16  # Sobol's cells cost the same however few the steps are


class Chunks(NamedTuple):
    """Some multiple of a batch's paths, on its grid with every step halved often.

    Attributes:
        steps: The steps before halving, as in `simulate`.
        halvings: How often. It also picks the noise.
        coupled: Whether to solve with one halving fewer as well.
        first: The number of the first path.
        count: The multiple.
    """

    steps: Any
    halvings: Any
    coupled: Any
    first: Any
    count: Any


@compiled
def values_and_gaps(
    payoff: Callable, batch: Batch, chunks: Chunks, most_paths: int
) -> tuple[Moments, Faults]:
    """Moments of the flattened payoff, stacked: fine, fine less coarse, and coarse."""

    def sample(block: Block, payoff: Callable, batch: Batch, chunks: Chunks) -> tuple:
        block = Block(block.index + chunks.first, block.real, block.plan)
        (fine, coarse), visits = _march(batch, block, chunks, most_paths)
        fine, coarse = finished(batch, fine, visits), finished(batch, coarse, None)
        flat = jax.vmap(lambda *x: ravel_pytree(payoff(*x))[0])
        value = flat(fine.ys, fine.tracked)
        gap = jnp.where(chunks.coupled, value - flat(coarse.ys, coarse.tracked), 0)
        failed = fine.faults.failed | (chunks.coupled & coarse.faults.failed)
        columns = jnp.stack([value, gap, value - gap], axis=1)
        return columns, Faults(failed, fine.faults.doubts)

    @jax.jit  # traced once
    def chunk(i: Array) -> tuple[Moments, Faults]:
        first = chunks.first + i * batch.blocks.paths
        return batch_moments(batch, sample, payoff, batch, chunks._replace(first=first))

    def add(total: tuple[Moments, Faults], i: Array) -> tuple[Moments, Faults]:
        moments, faults = jax.tree.map(lambda *x: jnp.stack(x), total, chunk(i))
        return pool(*moments), faults.pooled()

    nothing = jax.tree.map(jnp.zeros_like, chunk.eval_shape(chunks.count))
    return counted_loop(add, nothing, chunks.count)


def _march(
    batch: Batch, block: Block, chunks: Chunks, most_paths: int
) -> tuple[tuple[Carried, Carried], Visits | None]:
    """What the fine and the coarse paths carry at each saved time."""
    scheme, times = batch.scheme, batch.times
    grid = Grid(times, chunks.steps, 1 << chunks.halvings)
    key = jax.random.fold_in(batch.key, chunks.halvings)
    cells = _FEW_CELLS * (1 if 2 * times.stops <= _FEW_CELLS else 4)
    sampler: Any = batch.sampler
    noise = sampler(key, block.index, scheme.noise_shape, grid, most_paths, cells)
    visits = visiting(scheme, len(block.index), grid.reached[-1])

    def step(cell: tuple[Array, Array], state: Carried, areas: tuple) -> Carried:
        t, h = cell
        return move(batch, times.t0 + t, h, state, Areas(h, *areas))

    start = starts(batch, block)
    one = jax.tree.map(lambda x: x[0], start)
    lanes = VectorisedStep(
        step, (times.span, times.span), one, scheme.areas(times.span)[1:4]
    )

    def fine_step(carry: tuple, k: Array) -> tuple:
        fine, coarse, before, memory, seen = carry
        t, h = grid.cell(k)
        normals, memory = noise.normals(k, h, memory, fusion_barrier, scheme.uses_K)
        areas = scaled(normals, h)
        fine = lanes((t, h), fine, areas[1:4])
        coarse = lax.cond(
            chunks.coupled & (k % 2 == 1),
            lambda: lanes((t - h, 2 * h), coarse, before.join(areas)[1:4]),
            lambda: coarse,
        )
        return fine, coarse, areas, memory, noted(visits == k, fine, seen)

    def stretch(carry: tuple, ends: tuple[Array, Array]) -> tuple[tuple, tuple]:
        first, last = ends
        carry = counted_loop(lambda x, j: fine_step(x, first + j), carry, last - first)
        return carry, carry[:2]

    state = lanes.enter(start)
    zero = jnp.zeros((*scheme.noise_shape, len(block.index)), times.span.dtype)
    still = Areas(times.span, zero, zero, zero if scheme.uses_K else None)
    carry = state, state, still, noise.start(), noted(visits == 0, state, None)
    firsts = jnp.append(grid.reached[0], grid.reached[:-1])  # none lead to edge 0
    (*_, seen), at_edges = lax.scan(stretch, carry, (firsts, grid.reached))

    fine, coarse = (
        jax.vmap(lanes.leave, out_axes=1)(jax.tree.map(lambda x: x[grid.saved], each))
        for each in at_edges
    )
    if seen is None:
        return (fine, coarse), None
    t, h = jax.vmap(grid.cell)(visits)
    return (fine, coarse), Visits(times.t0 + t + h / 2, h, lanes.leave(seen)[0])
