"""Sources of W and H for a block of paths, one step after another."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._xla import stored
from ..brownian import sobol
from ..brownian.halving import Pair, fraction, split, wavelets
from ..brownian.stream import box_muller, seeds, threefry
from .grid import Grid

Keep = Callable[[Pair], Pair]

BATCHES = 32  # with this many scramblings, ±2 standard errors cover 94.6%
_SOBOL_CELLS = 64  # finer cells than these hold too little variance to gain from Sobol
# The first dimension is ∫W dt = h (W/2 + H), which drives bonds and averages.
_LEAD = [[math.sqrt(3) / 2, 1 / 2], [-1 / 2, math.sqrt(3) / 2]]


class Random(eqx.Module):
    """Path i takes the pair at place (i, k) of the stream for step k."""

    seed: UInt32[Array, "*noise 2"]
    index: UInt32[Array, " block"]

    def __init__(
        self, key: PRNGKeyArray, index: Array, shape: tuple[int, ...], *_: Any
    ) -> None:
        self.seed, self.index = seeds(key, shape), index

    def start(self) -> None:
        """What `draw` carries from step to step."""

    def draw(self, k: Array, h: Array, carry: None, keep: Keep) -> tuple[Pair, None]:
        """Step k's normals, with `keep` applied to what is costly to compute twice."""
        step = k.astype(jnp.uint32)
        words = jax.vmap(lambda i: threefry(self.seed, i, step))(self.index)
        return keep(box_muller(*keep(words), h.dtype)), None


class Antithetic(eqx.Module):
    """Path 2i is `Random`'s path i, and path 2i + 1 its mirror image."""

    random: Random
    mirrored: Array

    def __init__(
        self, key: PRNGKeyArray, index: Array, shape: tuple[int, ...], *_: Any
    ) -> None:
        self.random = Random(key, index // 2, shape)
        self.mirrored = jnp.expand_dims(index % 2 == 1, range(1, 1 + len(shape)))

    def start(self) -> None:
        """What `draw` carries from step to step."""

    def draw(self, k: Array, h: Array, carry: None, keep: Keep) -> tuple[Pair, None]:
        (W, H), _ = self.random.draw(k, h, carry, keep)
        return (jnp.where(self.mirrored, -W, W), jnp.where(self.mirrored, -H, H)), None


class Sobol(eqx.Module):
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

    def __init__(
        self,
        key: PRNGKeyArray,
        index: Array,
        shape: tuple[int, ...],
        grid: Grid,
        paths: int,
    ) -> None:
        size, dtype = math.prod(shape), grid.edges.dtype
        if 2 * size > sobol.MAX_DIMENSIONS:
            raise ValueError(
                f"Sobol points have {sobol.MAX_DIMENSIONS} dimensions, too few for "
                f'noise of shape {shape}: use sampler="random" or "antithetic"'
            )
        affordable = 2 ** math.floor(math.log2(sobol.MAX_DIMENSIONS / (2 * size)))
        count = min(_SOBOL_CELLS, affordable, 2 ** math.ceil(math.log2(grid.bound)))
        stream_key, scramble_key = jax.random.split(key)
        self.random, self.grid = Random(stream_key, index, shape), grid

        steps = grid.reached[-1]
        edges = jnp.arange(count + 1, dtype=steps.dtype)
        self.firsts = edges * (steps // count) + edges * (steps % count) // count
        self.times = jax.vmap(lambda k: grid.cell(k)[0])(self.firsts)
        self.one_step_each = grid.bound <= count

        dimensions = 2 * count * size
        points = sobol.points(
            index[::BATCHES] // BATCHES, dimensions, paths // BATCHES + 1
        )
        words = sobol.scramble(
            points[..., None], seeds(scramble_key, (dimensions, 1, BATCHES))
        )
        normals = sobol.to_normal(words, dtype).reshape(2 * count, -1)
        basis = wavelets(self.times).reshape(2 * count, -1)
        basis = basis.at[:2].set(jnp.asarray(_LEAD, dtype) @ basis[:2])
        cells = jnp.dot(basis.T, normals, precision="highest")
        self.cells = cells.reshape(count, 2, *shape, -1)

    def start(self) -> Pair:
        """What remains of the current cell."""
        return self._cell(0)

    def _cell(self, cell: Any) -> Pair:
        W, H = jnp.moveaxis(self.cells[cell], -1, 1)
        return W, H

    def draw(self, k: Array, h: Array, carry: Pair, keep: Keep) -> tuple[Pair, Pair]:
        cell = jnp.sum(self.firsts[1:-1] <= k)
        if self.one_step_each:
            return self._cell(cell), carry
        begins, ends = k == self.firsts[cell], k + 1 == self.firsts[cell + 1]
        whole = jax.tree.map(lambda *x: jnp.where(begins, *x), self._cell(cell), carry)
        share = fraction(h, self.times[cell + 1] - self.grid.cell(k)[0])
        fresh, _ = self.random.draw(k, h, None, stored)
        step, rest = split(whole, jnp.where(ends, 1, share), fresh)
        return keep(step), rest


SAMPLERS = {"random": Random, "antithetic": Antithetic, "sobol": Sobol}
