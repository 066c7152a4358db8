"""Sources of noise for a block of paths, one step after another.

Each draws standard normals of shape (*noise, block): the paths come last.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._compiler import fusion_barrier
from ..brownian import sobol
from ..brownian.halving import Pair, fraction, split, wavelets
from ..brownian.stream import box_muller, seeds, threefry
from .grid import Grid

Keep = Callable[[Any], Any]

BATCHES = 32  # with this many scramblings, ±2 standard errors cover 94.6%
_SOBOL_CELLS = 64  # finer cells than these hold too little variance to gain from Sobol
# The first dimension is ∫W dt = h (W/2 + H), which drives bonds and averages.
_LEAD = [[math.sqrt(3) / 2, 1 / 2], [-1 / 2, math.sqrt(3) / 2]]
_FOR_K = 2**31  # added to the step's number, to reach an unused part of the stream


class AbstractSampler(eqx.Module):
    """Made from (key, the paths' indices, the noise's shape, grid, all the paths).

    Attributes:
        together: How many consecutive paths make one independent sample.
        independent: Whether those samples are independent, or only their batches.
        memory: How many steps' worth of noise it holds at once.
    """

    together: ClassVar[int] = 1
    independent: ClassVar[bool] = True
    memory: ClassVar[int] = 1

    def start(self) -> Any:
        """What `draw` carries from step to step."""

    @abc.abstractmethod
    def draw(self, k: Array, h: Array, carry: Any, keep: Keep) -> tuple[Pair, Any]:
        """Step k's W and H, with `keep` applied to what is costly to compute twice."""

    @abc.abstractmethod
    def draw_K(self, k: Array, h: Array, keep: Keep) -> Array:
        """Step k's K, which is independent of every W and H."""

    def normals(
        self, k: Array, h: Array, carry: Any, keep: Keep, with_K: bool
    ) -> tuple[tuple[Array, Array, Array | None], Any]:
        """Step k's W, H and K or None, and the next carry."""
        pair, carry = self.draw(k, h, carry, keep)
        return (*pair, self.draw_K(k, h, keep) if with_K else None), carry


class Random(AbstractSampler):
    """Path i takes the pair at place (i, k) of the stream for step k."""

    seed: UInt32[Array, "*noise 2"]
    index: UInt32[Array, " block"]

    def __init__(
        self, key: PRNGKeyArray, index: Array, shape: tuple[int, ...], *_: Any
    ) -> None:
        self.seed, self.index = seeds(key, shape), index

    def _words(self, k: Array) -> Pair:
        index = jnp.expand_dims(self.index, range(self.seed.ndim - 1))
        return threefry(self.seed[..., None, :], index, k.astype(jnp.uint32))

    def draw(self, k: Array, h: Array, carry: None, keep: Keep) -> tuple[Pair, None]:
        radial, angular = keep(self._words(k))
        return keep(box_muller(radial, angular, h.dtype)), None

    def draw_K(self, k: Array, h: Array, keep: Keep) -> Array:
        radial, angular = self._words(k.astype(jnp.uint32) + jnp.uint32(_FOR_K))
        return keep(box_muller(radial, angular, h.dtype)[0])


class Antithetic(AbstractSampler):
    """Path 2i is `Random`'s path i, and path 2i + 1 its mirror image."""

    random: Random
    mirrored: Bool[Array, "... block"]

    together: ClassVar[int] = 2

    def __init__(
        self, key: PRNGKeyArray, index: Array, shape: tuple[int, ...], *_: Any
    ) -> None:
        self.random = Random(key, index // 2, shape)
        self.mirrored = jnp.expand_dims(index % 2 == 1, range(len(shape)))

    def _signed(self, z: Array) -> Array:
        return jnp.where(self.mirrored, -z, z)

    def draw(self, k: Array, h: Array, carry: None, keep: Keep) -> tuple[Pair, None]:
        return jax.tree.map(self._signed, self.random.draw(k, h, carry, keep))

    def draw_K(self, k: Array, h: Array, keep: Keep) -> Array:
        return self._signed(self.random.draw_K(k, h, keep))


class Sobol(AbstractSampler):
    """Sobol points on the whole interval's parabola first, then on each halving.

    After six halvings the stream takes over: each step is split off what remains
    of its cell. So any number of steps needs 128 dimensions per noise, and the law is
    exact. Path i is point i // BATCHES of scrambling i % BATCHES.
    """

    random: Random
    cells: Float[Array, "cells 2 *noise block"]
    firsts: Array  # the first step of each cell, then the number of steps
    times: Array  # the times at those steps
    grid: Grid
    one_step_each: bool = eqx.field(static=True)

    independent: ClassVar[bool] = False
    memory: ClassVar[int] = _SOBOL_CELLS

    def __init__(
        self,
        key: PRNGKeyArray,
        index: Array,
        shape: tuple[int, ...],
        grid: Grid,
        paths: int,
        most_cells: int = _SOBOL_CELLS,
    ) -> None:
        size, dtype = math.prod(shape), grid.edges.dtype
        if 2 * size > sobol.MAX_DIMENSIONS:
            raise ValueError(
                f"Sobol points have {sobol.MAX_DIMENSIONS} dimensions, too few for "
                f'noise of shape {shape}: use sampler="random" or "antithetic"'
            )
        affordable = 2 ** math.floor(math.log2(sobol.MAX_DIMENSIONS / (2 * size)))
        count = min(most_cells, affordable, 2 ** math.ceil(math.log2(grid.bound)))
        stream_key, scramble_key = jax.random.split(jax.random.clone(key))
        self.random, self.grid = Random(stream_key, index, shape), grid

        steps = grid.reached[-1]
        edges = jnp.arange(count + 1, dtype=steps.dtype)
        self.firsts = edges * (steps // count) + edges * (steps % count) // count
        self.times = fusion_barrier(jax.vmap(lambda k: grid.cell(k)[0])(self.firsts))
        self.one_step_each = grid.bound <= count

        dimensions = 2 * count * size
        points = sobol.points(
            index[::BATCHES] // BATCHES, dimensions, paths // BATCHES + 1
        )
        scramblings = seeds(scramble_key, (dimensions, 1, BATCHES))
        words = sobol.scramble(
            fusion_barrier(points)[..., None], fusion_barrier(scramblings)
        )
        first = sobol.scramble(jnp.uint32(0), scramblings[:, :, :1])  # padding's too
        words = jnp.where(
            index.reshape(1, -1, BATCHES) == 0, fusion_barrier(first), words
        )
        normals = sobol.to_normal(fusion_barrier(words.reshape(2 * count, -1)), dtype)
        basis = wavelets(self.times).reshape(2 * count, -1)
        basis = basis.at[:2].set(jnp.asarray(_LEAD, dtype) @ basis[:2])
        cells = jnp.dot(basis.T, normals, precision="highest")
        self.cells = cells.reshape(count, 2, *shape, -1)

    def start(self) -> Pair:
        """What remains of the current cell."""
        return self._cell(0)

    def _cell(self, cell: Any) -> Pair:
        W, H = fusion_barrier(self.cells[cell])
        return W, H

    def draw(self, k: Array, h: Array, carry: Pair, keep: Keep) -> tuple[Pair, Pair]:
        cell = jnp.sum(self.firsts[1:-1] <= k)
        if self.one_step_each:
            return self._cell(cell), carry
        begins, ends = k == self.firsts[cell], k + 1 == self.firsts[cell + 1]
        whole = jax.tree.map(lambda *x: jnp.where(begins, *x), self._cell(cell), carry)
        share = fraction(h, self.times[cell + 1] - self.grid.cell(k)[0])
        fresh, _ = self.random.draw(k, h, None, fusion_barrier)
        step, rest = split(whole, jnp.where(ends, 1, share), fresh)
        return keep(step), rest

    def draw_K(self, k: Array, h: Array, keep: Keep) -> Array:
        return self.random.draw_K(k, h, keep)


SAMPLERS: dict[str, type[AbstractSampler]] = {
    "random": Random,
    "antithetic": Antithetic,
    "sobol": Sobol,
}
