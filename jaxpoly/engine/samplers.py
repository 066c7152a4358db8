"""Where the loop's noise comes from: the caller, the stream, or Sobol points.

A source gives a block's noise one step after another, with the paths along the last
axis. Each optional part has its own region of the stream, so that asking for one never
changes W and H.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._compiler import fusion_barrier, only_if
from ..brownian import sobol
from ..brownian.halving import Pair, expanded, fraction, split, wavelets
from ..brownian.parts import AbstractPart
from ..brownian.stream import box_muller, seeds, threefry
from .grid import Grid
from .noise import Noise, named_seeds

Barrier = Callable[[Any], Any]  # to apply to what is costly to compute twice

BATCHES = 32  # with this many scramblings, ±2 standard errors cover 94.6%
_SOBOL_CELLS = 64  # finer cells than these hold too little variance to gain from Sobol
# The first dimension is ∫W dt = h (W/2 + H), which drives bonds and averages.
_LEAD = [[math.sqrt(3) / 2, 1 / 2], [-1 / 2, math.sqrt(3) / 2]]
_K_REGION = 2**31  # what K adds to the step's number, which is less, in the stream


class AbstractSource(eqx.Module):
    """Where the loop gets its noise."""

    def start(self) -> Any:
        """The memory that `draw` carries from step to step, before the first."""

    @abc.abstractmethod
    def draw(
        self, k: Array, h: Array, memory: Any, barrier: Barrier
    ) -> tuple[Noise, Any]:
        """Step k's noise for the whole block, and the next memory."""


class Given(AbstractSource):
    """The caller's own noise, with the steps along its first axis."""

    noise: Noise

    def draw(
        self, k: Array, h: Array, memory: None, barrier: Barrier
    ) -> tuple[Noise, None]:
        return jax.tree.map(lambda x: x[k], self.noise), None


class AbstractSampler(AbstractSource):
    """Noise from the counter-based stream, for the paths with some numbers.

    Attributes:
        together: How many consecutive paths make one independent sample.
        independent: Whether those samples are independent, or only their batches.
        memory: How many steps' worth of noise it holds at once.
    """

    together: ClassVar[int] = 1
    independent: ClassVar[bool] = True
    memory: ClassVar[int] = 1

    @classmethod
    @abc.abstractmethod
    def of(
        cls, key: PRNGKeyArray, index: Array, like: Noise, grid: Grid, paths: int
    ) -> Self:
        """For the paths in `index`, out of `paths`, each with noise like `like`."""


class Random(AbstractSampler):
    """Path i takes the normals at place (i, k) of the stream for step k."""

    seed: UInt32[Array, "*noise 2"]
    index: UInt32[Array, " block"]
    part_seeds: dict[AbstractPart, UInt32[Array, "... 2"]]
    has_K: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, key: PRNGKeyArray, index: Array, like: Noise, grid: Grid, paths: int
    ) -> Self:
        parts = {x: named_seeds(key, x.name, z.shape) for x, z in like.parts.items()}
        return cls(seeds(key, like.W.shape), index, parts, like.K is not None)

    def _words(self, seed: Array, k: Array, region: int = 0) -> Pair:
        index = jnp.expand_dims(self.index, range(seed.ndim - 1))
        place = k.astype(jnp.uint32) + jnp.uint32(region)
        return threefry(seed[..., None, :], index, place)

    def pair(self, k: Array, h: Array, barrier: Barrier) -> Pair:
        """Step k's W and H."""
        radial, angular = barrier(self._words(self.seed, k))
        return barrier(box_muller(radial, angular, h.dtype))

    def optional(self, k: Array, h: Array, barrier: Barrier) -> dict[str, Any]:
        """Step k's K and other parts."""

        def normals(seed: Array, region: int = 0) -> Array:
            return barrier(box_muller(*self._words(seed, k, region), h.dtype)[0])

        def part(seed: Array) -> Array:
            """Rows like W, if even in number, take both normals of each pair."""
            if seed.ndim <= self.seed.ndim or len(seed) % 2:
                return normals(seed)
            radial, angular = barrier(self._words(seed[: len(seed) // 2], k))
            return jnp.concatenate(barrier(box_muller(radial, angular, h.dtype)))

        K = normals(self.seed, _K_REGION) if self.has_K else None
        return {"K": K, "parts": jax.tree.map(part, self.part_seeds)}

    def draw(
        self, k: Array, h: Array, memory: None, barrier: Barrier
    ) -> tuple[Noise, None]:
        return Noise(*self.pair(k, h, barrier), **self.optional(k, h, barrier)), None


class Antithetic(AbstractSampler):
    """Path 2i is `Random`'s path i, and path 2i + 1 its mirror image."""

    random: Random
    mirrored: Bool[Array, " block"]

    together: ClassVar[int] = 2

    @classmethod
    def of(
        cls, key: PRNGKeyArray, index: Array, like: Noise, grid: Grid, paths: int
    ) -> Self:
        return cls(Random.of(key, index // 2, like, grid, paths), index % 2 == 1)

    def draw(
        self, k: Array, h: Array, memory: None, barrier: Barrier
    ) -> tuple[Noise, None]:
        noise, _ = self.random.draw(k, h, None, barrier)

        def mirror(z: Array) -> Array:
            return jnp.where(jnp.broadcast_to(self.mirrored, z.shape), -z, z)

        return jax.tree.map(mirror, noise), None


class Sobol(AbstractSampler):
    """Randomised quasi-Monte Carlo, with a Brownian bridge construction of parabolas.

    Sobol points go to the whole interval's parabola first, then to each halving. After
    six halvings the stream takes over: each step is split off what remains of its cell.
    So any number of steps needs 128 dimensions per noise, and the law is exact. Path i
    is point i // BATCHES of scrambling i % BATCHES.

    Attributes:
        cells: Each cell's W and H.
        firsts: The first step of each cell, then the number of steps.
        times: The times at those steps.
    """

    random: Random
    cells: Float[Array, "cells 2 *noise block"]
    firsts: Array
    times: Array
    grid: Grid

    independent: ClassVar[bool] = False
    memory: ClassVar[int] = _SOBOL_CELLS

    @classmethod
    def of(
        cls, key: PRNGKeyArray, index: Array, like: Noise, grid: Grid, paths: int
    ) -> Self:
        count = _cell_count(like.W.shape, grid)
        stream_key, scramble_key = jax.random.split(jax.random.clone(key))
        steps = grid.reached[-1]
        edges = jnp.arange(count + 1, dtype=steps.dtype)
        firsts = edges * (steps // count) + edges * (steps % count) // count
        times = fusion_barrier(jax.vmap(lambda k: grid.step(k)[0])(firsts))

        words = _sobol_words(scramble_key, index, 2 * count * like.W.size, paths)
        normals = fusion_barrier(sobol.to_normal(words, times.dtype))
        basis = wavelets(times)
        lead = jnp.tensordot(jnp.asarray(_LEAD, times.dtype), basis[0], 1)
        cells = expanded(basis.at[0].set(lead), normals.reshape(count, 2, -1))
        cells = cells.reshape(count, 2, *like.W.shape, -1)
        random = Random.of(stream_key, index, like, grid, paths)
        return cls(random, cells, firsts, times, grid)

    def start(self) -> Pair:
        """What remains of the current cell."""
        return self._cell(0)

    def _cell(self, cell: Any) -> Pair:
        # Fused into the step, this look-up would keep it out of vector code.
        W, H = fusion_barrier(self.cells[cell])
        return W, H

    def draw(
        self, k: Array, h: Array, memory: Pair, barrier: Barrier
    ) -> tuple[Noise, Pair]:
        cell = jnp.sum(self.firsts[1:-1] <= k)
        whole, optional = self._cell(cell), self.random.optional(k, h, barrier)
        if self.grid.bound is not None and self.grid.bound <= len(self.cells):
            return Noise(*whole, **optional), memory  # no cell holds two steps
        begins, ends = k == self.firsts[cell], k + 1 == self.firsts[cell + 1]
        whole = jax.tree.map(lambda *x: jnp.where(begins, *x), whole, memory)

        def split_off() -> tuple[Pair, Pair]:
            share = fraction(h, self.times[cell + 1] - self.grid.step(k)[0])
            fresh = self.random.pair(k, h, fusion_barrier)
            return split(whole, jnp.where(ends, 1, share), fresh)

        # The last step of a cell is all that remains of it, and needs no fresh pair.
        step, rest = only_if(~ends, split_off, (whole, whole))
        return Noise(*step, **optional), rest


def _cell_count(shape: tuple[int, ...], grid: Grid) -> int:
    """A power of two: a cell for each step, as far as that pays and dimensions last."""
    dimensions = 2 * math.prod(shape)  # for each cell
    if dimensions > sobol.MAX_DIMENSIONS:
        raise ValueError(
            f"Sobol points have {sobol.MAX_DIMENSIONS} dimensions, too few for "
            f'noise of shape {shape}: use sampler="random" or "antithetic"'
        )
    affordable = 2 ** math.floor(math.log2(sobol.MAX_DIMENSIONS / dimensions))
    # Cells cost the same however few the steps are, and where their number is traced,
    # as in a multilevel sum, most paths take few. Two to a segment are then enough.
    unknown = 16 if len(grid.edges) - 1 <= 8 else _SOBOL_CELLS
    wanted = 2 ** math.ceil(math.log2(grid.bound or unknown))
    return min(_SOBOL_CELLS, affordable, wanted)


def _sobol_words(
    key: PRNGKeyArray, index: Array, dimensions: int, paths: int
) -> UInt32[Array, "dimensions points scramblings"]:
    count = (paths - 1) // BATCHES + 1
    points = sobol.points(index[::BATCHES] // BATCHES, dimensions, count)
    # A scrambling's two words are stored apart, so that each loads as a vector.
    apart = fusion_barrier(jnp.moveaxis(seeds(key, (dimensions, 1, BATCHES)), -1, 0))
    scramblings = jnp.moveaxis(apart, 0, -1)
    words = sobol.scramble(fusion_barrier(points)[..., None], scramblings)
    # Padding repeats path 0, wherever it stands among the scramblings.
    first = fusion_barrier(sobol.scramble(jnp.uint32(0), scramblings[:, :, :1]))
    return fusion_barrier(jnp.where(index.reshape(1, -1, BATCHES) == 0, first, words))


SAMPLERS: dict[str, type[AbstractSampler]] = {
    "random": Random,
    "antithetic": Antithetic,
    "sobol": Sobol,
}
