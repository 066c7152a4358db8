"""A block's saved states, what was tracked along them, and which paths failed."""

from typing import NamedTuple

import jax
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._kernel.blocks import Block
from ..solvers.fields import State
from .batch import Batch
from .ties import march_with_ties


class Solved(NamedTuple):
    """A block's paths. `ys` and `tracked` have leaves of shape (block, saves, ...)."""

    ys: State
    tracked: PyTree
    failed: Bool[Array, " block"]


def solve(batch: Batch, block: Block) -> Solved:
    """Step a block of paths, and say which overflowed or left the fields' domain."""
    ys, carried = march_with_ties(batch, block)
    elapsed = batch.times.saved[-1]
    last = jax.tree.map(lambda y: y[:, -1], ys)
    scheme, t, elapsed, last = lax.stop_gradient(
        (batch.scheme, batch.times.t0 + elapsed, elapsed, last)
    )
    failed = jax.vmap(lambda y: scheme.has_failed(t, elapsed, y))(last)
    values = jax.vmap(jax.vmap(lambda _, x: batch.tracking.value(x)))(ys, carried)
    return Solved(ys, values, failed)
