"""Sharing paths out over blocks that fit the cache, and over devices."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, PyTree, UInt32

from .._compiler import debugging
from .plan import Plan, Work, for_few_paths, on_platform, plan_for

T = TypeVar("T")

_ALIGNMENT = 64  # whole vectors, and whole antithetic pairs in every batch
# Steps of one number in about a second on a CPU: by a short formula, and by a method.
_LIGHT_PART, _HEAVY_PART = 2**27, 2**24


class Block(eqx.Module):
    """Some paths, and how to step them.

    Attributes:
        index: Each path's number. Padding repeats path 0, so that it cannot put a NaN
            into a gradient that the real paths leave finite.
        real: Which paths are not padding.
        total: A number above every path's, in this block or any other.
    """

    index: UInt32[Array, " size"]
    real: Bool[Array, " size"]
    total: int = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)


class Blocks(eqx.Module):
    """The blocks that hold `paths` paths from number `first` on, but below `total`."""

    first: Any
    paths: int = eqx.field(static=True)
    total: int = eqx.field(static=True)
    work: Work = eqx.field(static=True)
    block_size: int | None = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    platform: str | None = eqx.field(static=True)

    @classmethod
    def of(cls, paths: int, work: Work, *placement: Any) -> Self:
        """Those of a whole problem."""
        return cls(np.uint32(0), paths, paths, work, *placement)

    @property
    def _devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def split(self, steps: int) -> list[Self]:
        """Parts of one size, which hold whole blocks and take about a second each."""
        work = self.work
        budget = _LIGHT_PART if work.light else _HEAVY_PART // work.numbers
        block = plan_for(self.platform or "cpu", work, self.block_size).block
        count = self.paths // (self._devices * max(budget // steps, block, _ALIGNMENT))
        if count < 2:
            return [self]
        size = _ALIGNMENT * math.ceil(self.paths / (count * _ALIGNMENT))
        firsts = np.arange(0, self.paths, size, dtype=np.uint32)
        return [dataclasses.replace(self, first=x, paths=size) for x in firsts]

    def _layout(self, platform: str, exact: bool) -> tuple[Plan, int, int]:
        """The plan, the number of blocks, the same on every device, and their size."""
        plan = plan_for(platform, self.work, self.block_size)
        each = self._devices * max(plan.block, _ALIGNMENT)
        count = self._devices * math.ceil(self.paths / each)
        vectors = math.ceil(self.paths / (count * _ALIGNMENT))
        # Arrays that lie a multiple of 4 KB apart evict each other from the cache.
        staggered = plan.staggers and vectors >= 64
        size = _ALIGNMENT * (vectors | 1 if staggered else vectors)
        if exact and count == self._devices and not staggered:
            size = math.ceil(self.paths / count)
        few = for_few_paths(self.work, size) if platform == "cpu" else None
        return few or plan, count, size

    def map(
        self,
        solve: Callable[..., PyTree],
        gather: Callable[[PyTree], T],
        *inputs: PyTree,
        aligned: bool = True,
    ) -> T:
        """`gather` of the stacked results of `solve(block, *inputs)` on each block.

        On a mesh, JAX can differentiate `inputs`, but not always a closure. Unless
        they must be `aligned` with the batches, a single short block is not padded.
        """
        arrays, rest = eqx.partition((self.first, inputs), eqx.is_array)

        def run(platform: str) -> T:
            plan, count, size = self._layout(platform, not aligned)
            padded = count * size > self.paths or self.total % self.paths

            def one(arrays: PyTree, start: Array) -> PyTree:
                first, inputs = eqx.combine(arrays, rest)
                place = start + jnp.arange(size, dtype=jnp.uint32)
                index = first + place
                real = (place < self.paths) & (index < np.uint32(self.total))
                index = jnp.where(real, index, 0) if padded else index
                return solve(Block(index, real, self.total, plan), *inputs)

            def each(arrays: PyTree, starts: Array) -> PyTree:
                if len(starts) == 1:
                    return jax.tree.map(lambda x: x[None], one(arrays, starts[0]))
                body = one if debugging() else jax.checkpoint(one, prevent_cse=False)
                return lax.map(lambda start: body(arrays, start), starts)

            starts = jnp.arange(count, dtype=jnp.uint32) * size
            return gather(self._sharded(each)(arrays, starts))

        return on_platform(self.platform, run)

    def _sharded(self, function: Callable) -> Callable:
        if self.mesh is None:
            return function
        mesh = Mesh(self.mesh.devices, self.mesh.axis_names)  # with automatic axes
        spec = PartitionSpec(mesh.axis_names)
        return jax.shard_map(
            function,
            mesh=mesh,
            in_specs=(PartitionSpec(), spec),
            out_specs=spec,
            check_vma=False,
        )
