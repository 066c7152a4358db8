"""Batches of paths."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .. import _checks
from .._trees import size
from ..models.base import AbstractModel
from .batch import Batch
from .compiled import compiled


class Paths(eqx.Module):
    """The result of `simulate`.

    Attributes:
        ts: The saved times.
        ys: The states, of shape (paths, saves, *state).
        failed: How many paths overflowed or left the domain of the fields.
    """

    ts: Float[Array, " saves"]
    ys: PyTree[Float[Array, "paths saves *state"]]
    failed: Int[Array, ""]


def simulate(
    model: AbstractModel,
    y0: Any,
    t1: ArrayLike,
    *,
    key: PRNGKeyArray,
    paths: int,
    steps: int,
    method: str = "log_ode",
    t0: ArrayLike = 0.0,
    save_at: Any = None,
    dtype: DTypeLike | None = None,
    mesh: Mesh | None = None,
    block_size: int | None = None,
) -> Paths:
    """Simulate independent paths of a model from `y0` at `t0`.

    Path i depends on the key and i alone. New parameters, start values, times and
    keys reuse the compiled code. Paths that fail are kept as they are, counted in
    `failed` and, outside `jit`, reported by a warning.

    Args:
        model: An `IGBM` or an `SDE`.
        y0: The start value: a number, or for an `SDE` an array or a pytree.
        t1: The end time.
        key: A JAX random key.
        paths: The number of paths.
        steps: The number of steps from `t0` to `t1`. A saved time that falls
            between two of them adds at most one more.
        method: "log_ode", "parabola_ode", "linear", "milstein" or "euler".
        t0: The start time.
        save_at: Increasing times in [t0, t1], each stepped to exactly. By default,
            `t1` alone.
        dtype: float32 or float64. By default that of the arrays in `model` and
            `y0`, or JAX's default if they hold Python numbers only.
        mesh: Devices to share the paths over.
        block_size: About how many paths to step at once. Lower it if a large
            model's gradient runs out of memory. It does not change the result.

    >>> model = jp.IGBM(a=0.1, b=0.04, sigma=0.6)
    >>> key = jax.random.key(0)
    >>> jp.simulate(model, 0.06, 5, key=key, paths=9, steps=10, save_at=[1, 5]).ys.shape
    (9, 2)
    """
    batch = Batch(
        model,
        y0,
        t1,
        key=key,
        paths=paths,
        steps=steps,
        method=method,
        t0=t0,
        save_at=save_at,
        dtype=dtype,
        mesh=mesh,
        block_size=block_size,
    )
    check_memory(batch)
    result = paths_from(batch, np.uint32(0))
    if failed := _checks.concrete(result.failed):
        warnings.warn(
            f"{failed} of {paths} paths overflowed or left the domain of the drift or "
            "diffusion. They are kept as they are, most as NaN.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


@functools.cache
def _memory(mesh: Mesh | None) -> int:
    """Bytes of memory behind the default device, or behind all of a mesh."""
    device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit * (1 if mesh is None else mesh.size)
    return psutil.virtual_memory().total * (1 if mesh is None else jax.process_count())


def check_memory(batch: Batch) -> None:
    """Refuse an output that cannot fit beside the copy that assembling it takes."""
    paths, memory = batch.blocks.paths, _memory(batch.blocks.mesh)
    needed = 2 * paths * batch.saves * size(batch.y0) * batch.t0.dtype.itemsize
    if needed > memory:
        raise ValueError(
            f"paths={paths} with {batch.saves} saved times needs {needed / 1e9:.1f} "
            f"GB, and memory holds {memory / 1e9:.1f} GB: lower paths, shorten "
            "save_at, or use expectation, which keeps no paths"
        )


@compiled
def paths_from(batch: Batch, first: ArrayLike) -> Paths:
    """The batch's number of paths, starting with path `first`."""
    paths = batch.blocks.paths

    def block(index: Array) -> tuple[PyTree, Array]:
        ys = batch.solve(jnp.minimum(index, paths - 1) + first)
        return ys, jnp.sum(batch.failed(ys) & (index < paths))

    def gather(blocks: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        ys = jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:paths], blocks[0])
        return ys, blocks[1].sum()

    ys, failed = batch.blocks.map(block, gather)
    return Paths(batch.t1[None] if batch.save_at is None else batch.save_at, ys, failed)
