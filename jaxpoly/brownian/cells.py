"""A Brownian motion made of unit cells, with its areas over any span in O(1).

Each cell holds a parabola, or a cubic when K is wanted, drawn once from the stream and
kept. A span is a piece of its first cell, a run of whole cells and a piece of its
last. Runs come from running totals. Subtracting totals over n cells costs a factor
of up to n^2.5 in accuracy, so the totals restart every `radix`, `radix`², … cells,
and a run reads the shortest kind that it fits in.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .areas import contribution
from .stream import normal_pair, seeds

Triple = tuple[Array, Array, Array | None]  # W, H and K


def _add(*parts: Triple) -> Triple:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *parts)


def _restrict(lo: Array, hi: Array, W: Array, H: Array, K: Array | None) -> Triple:
    """The areas of a unit cell's polynomial over [lo, hi]."""
    width, v = hi - lo, (lo + hi - 1) / 2
    # About the middle of the cell the slope is W − 12 H v + 720 K (v²/2 − 1/24).
    if K is None:
        return width * (W - 12 * v * H), width**2 * H, None
    mean_slope = W - 12 * v * H + 30 * (12 * v**2 + width**2 - 1) * K
    return width * mean_slope, width**2 * (H - 60 * v * K), width**3 * K


class Cells(eqx.Module):
    """`count` cells of length 1, each holding an array of the given shape."""

    draws: Triple  # each (count, *shape)
    totals: Triple  # each (count, levels, *shape), in the frame of a whole block
    blocks: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, key: PRNGKeyArray, count: int, like: jax.ShapeDtypeStruct, with_K: bool
    ) -> None:
        radix = 16 if like.dtype == np.float32 else 256
        levels = max(1, math.ceil(math.log(count, radix)))
        self.blocks = (*(radix**level for level in range(1, levels)), count)
        seed = seeds(key, like.shape)
        self.draws, self.totals = _tables(seed, self.blocks, like.dtype, with_K)

    def areas(self, lo: Float[Array, ""], hi: Float[Array, ""]) -> Triple:
        """W, H and K over [lo, hi], for 0 ≤ lo ≤ hi ≤ count."""
        dtype, count = lo.dtype, self.blocks[-1]
        length = jnp.where(hi - lo > jnp.finfo(dtype).eps, hi - lo, 1)

        def place(start: Array, width: Array, part: Triple) -> Triple:
            offset = (start - lo + width / 2) / length - 0.5
            return contribution(width / length, offset, *part)

        def piece(cell: Array, start: Array, end: Array) -> Triple:
            whole = jax.tree.map(lambda draws: draws[cell], self.draws)
            origin = cell.astype(dtype)
            part = _restrict(start - origin, end - origin, *whole)
            return place(start, end - start, part)

        first = jnp.minimum(lo.astype(jnp.int32), count - 1)
        last = jnp.clip(jnp.ceil(hi).astype(jnp.int32) - 1, first, count - 1)
        several = last > first
        ends = _add(
            piece(first, lo, jnp.where(several, (first + 1).astype(dtype), hi)),
            piece(last, jnp.where(several, last.astype(dtype), hi), hi),
        )

        # The run is empty for a short span. Skipping it by `lax.cond` would be slower:
        # under `vmap`, XLA then transposes the whole table at every query.
        blocks = jnp.array(self.blocks, jnp.int32)
        level = jnp.sum(blocks < last - first - 1)
        size = blocks[level]
        start = first - first % size
        turn = jnp.maximum(jnp.minimum(start + size, last) - 1, first)
        before, head, tail = (
            jax.tree.map(lambda totals, cell=cell: totals[cell, level], self.totals)
            for cell in (first, turn, last - 1)
        )
        head = jax.tree.map(jnp.subtract, head, before)
        tail = jax.tree.map(lambda x: jnp.where(turn < last - 1, x, 0), tail)
        start, size = start.astype(dtype), size.astype(dtype)
        return _add(ends, place(start, size, head), place(start + size, size, tail))


def _draw(seed: Array, cell: Array, dtype: np.dtype, with_K: bool) -> Triple:
    W, H = normal_pair(seed, cell, 0, dtype)
    K = normal_pair(seed, cell, 1, dtype)[0] / math.sqrt(720) if with_K else None
    return W, H / math.sqrt(12), K


@eqx.filter_jit
def _tables(
    seed: Array, blocks: tuple[int, ...], dtype: np.dtype, with_K: bool
) -> tuple[Triple, Triple]:
    """Each cell's areas, and the running totals."""

    def add_cell(totals: Triple, drawn: tuple) -> tuple[Triple, tuple[Triple, Triple]]:
        cell, areas = drawn

        def add_at_level(total: Triple, size: Array) -> Triple:
            position, width = (cell % size).astype(dtype), 1 / size.astype(dtype)
            kept = jax.tree.map(lambda x: jnp.where(position > 0, x, 0), total)
            return _add(
                kept, contribution(width, (position + 0.5) * width - 0.5, *areas)
            )

        totals = jax.vmap(add_at_level)(totals, jnp.array(blocks, jnp.int32))
        return totals, (areas, totals)

    zero = jnp.zeros((len(blocks), *seed.shape[:-1]), dtype)
    start = zero, zero, zero if with_K else None
    cells = jnp.arange(blocks[-1], dtype=jnp.int32)
    draws = jax.vmap(lambda cell: _draw(seed, cell, dtype, with_K))(cells)
    return lax.scan(add_cell, start, (cells, draws))[1]
