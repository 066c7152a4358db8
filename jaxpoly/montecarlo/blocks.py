"""Sharing paths out over blocks that fit the cache, and over devices."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree, UInt32

T = TypeVar("T")

_ALIGNMENT = 64  # whole vectors, and whole antithetic pairs in every batch


class Blocks(eqx.Module):
    """A plan for `paths` paths, in blocks of at most the given sizes."""

    paths: int = eqx.field(static=True)
    on_cpu: int = eqx.field(static=True)
    elsewhere: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def _layout(self, limit: int) -> tuple[int, int]:
        """The number of blocks, the same on every device, and their one size."""
        devices = 1 if self.mesh is None else self.mesh.size
        count = devices * math.ceil(self.paths / (devices * limit))
        return count, _ALIGNMENT * math.ceil(self.paths / (count * _ALIGNMENT))

    def map(
        self,
        block: Callable[[UInt32[Array, " size"]], PyTree],
        gather: Callable[[PyTree], T],
    ) -> T:
        """`gather` of the stacked results of `block` on each block of path indices.

        The last indices may run past `paths`.
        """

        def run(count: int, size: int) -> T:
            def one(start: Array) -> PyTree:
                return block(start + jnp.arange(size, dtype=jnp.uint32))

            def each(starts: Array) -> PyTree:
                if len(starts) == 1:
                    return jax.tree.map(lambda x: x[None], one(starts[0]))
                return lax.map(jax.checkpoint(one, prevent_cse=False), starts)

            starts = jnp.arange(count, dtype=jnp.uint32) * size
            return gather(self._sharded(each)(starts))

        def for_platform() -> T:
            cpu, other = self._layout(self.on_cpu), self._layout(self.elsewhere)
            if cpu == other:
                return run(*cpu)
            return lax.platform_dependent(
                cpu=lambda: run(*cpu), default=lambda: run(*other)
            )

        if self.mesh is not None and jax.sharding.get_abstract_mesh().explicit_axes:
            # Explicit sharding cannot trim the padding from unevenly shared paths.
            automatic: Any = jax.sharding.auto_axes(out_sharding=PartitionSpec())
            return automatic(for_platform)()
        return for_platform()

    def _sharded(self, function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        if self.mesh is None:
            return function
        mesh = Mesh(self.mesh.devices, self.mesh.axis_names)  # with automatic axes
        spec = PartitionSpec(mesh.axis_names)
        return jax.shard_map(
            function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
