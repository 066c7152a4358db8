"""Sharing paths out over blocks that fit the cache, and over devices."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, PyTree, UInt32

from .._compiler import debugging
from .plan import Plan, Work, on_platform

T = TypeVar("T")

_ALIGNMENT = 64  # whole vectors, and whole antithetic pairs in every batch


class Block(eqx.Module):
    """Some paths, and how to step them.

    Attributes:
        index: Each path's number. Padding repeats path 0, so that it cannot put a NaN
            into a gradient that the real paths leave finite.
        real: Which paths are not padding.
    """

    index: UInt32[Array, " size"]
    real: Bool[Array, " size"]
    plan: Plan = eqx.field(static=True)


class Blocks(eqx.Module):
    """The blocks that `paths` paths fall into."""

    paths: int = eqx.field(static=True)
    work: Work = eqx.field(static=True)
    block_size: int | None = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    platform: str | None = eqx.field(static=True)

    def _layout(self, plan: Plan) -> tuple[int, int]:
        """The number of blocks, the same on every device, and their one size."""
        devices = 1 if self.mesh is None else self.mesh.size
        count = devices * math.ceil(
            self.paths / (devices * max(plan.block, _ALIGNMENT))
        )
        vectors = math.ceil(self.paths / (count * _ALIGNMENT))
        # Arrays that lie a multiple of 4 KB apart evict each other from the cache.
        staggered = plan.staggers and vectors >= 64
        return count, _ALIGNMENT * (vectors | 1 if staggered else vectors)

    def map(
        self,
        solve: Callable[..., PyTree],
        gather: Callable[[PyTree], T],
        *inputs: PyTree,
    ) -> T:
        """`gather` of the stacked results of `solve(block, *inputs)` on each block.

        On a mesh, JAX can differentiate `inputs`, but not always a closure.
        """
        arrays, rest = eqx.partition(inputs, eqx.is_array)

        def run(plan: Plan) -> T:
            count, size = self._layout(plan)

            def one(arrays: PyTree, start: Array) -> PyTree:
                index = start + jnp.arange(size, dtype=jnp.uint32)
                real = index < self.paths
                padded = count * size > self.paths
                index = jnp.where(real, index, 0) if padded else index
                return solve(Block(index, real, plan), *eqx.combine(arrays, rest))

            def each(arrays: PyTree, starts: Array) -> PyTree:
                if len(starts) == 1:
                    return jax.tree.map(lambda x: x[None], one(arrays, starts[0]))
                body = one if debugging() else jax.checkpoint(one, prevent_cse=False)
                return lax.map(lambda start: body(arrays, start), starts)

            starts = jnp.arange(count, dtype=jnp.uint32) * size
            return gather(self._sharded(each)(arrays, starts))

        return on_platform(self.platform, self.work, self.block_size, run)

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
