"""A block's saved states, what was tracked along them, and which paths failed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..solvers.fields import State
from .blocks import Block
from .diagnostics import Doubts, Visits, examine
from .loop import Carried
from .problem import Batch
from .repeated_times import march_with_ties


class Faults(NamedTuple):
    """Which of a block's paths failed, and what was found where some of them went."""

    failed: Bool[Array, " block"] | Int[Array, ""]
    doubts: Doubts

    def counted(self, block: Block) -> "Faults":
        """With a count in place of the flags."""
        return Faults(jnp.sum(self.failed & block.real), self.doubts)

    def pooled(self) -> "Faults":
        """The counted faults of all the blocks along the leading axis."""
        return Faults(self.failed.sum(), self.doubts.pooled())


class Solved(NamedTuple):
    """A block's paths. `ys` and `tracked` have leaves of shape (block, saves, ...)."""

    ys: State
    tracked: PyTree
    faults: Faults


def solve(batch: Batch, block: Block) -> Solved:
    """Step a block of paths, and say which overflowed or left the fields' domain."""
    return finished(batch, *march_with_ties(batch, block))


def finished(batch: Batch, saved: Carried, visits: Visits | None) -> Solved:
    """The outcome of paths that carried `saved` at the saved times."""
    ys, carried = saved
    elapsed = batch.times.saved[-1]
    last = jax.tree.map(lambda y: y[:, -1], ys)
    scheme, t, elapsed, last = lax.stop_gradient(
        (batch.scheme, batch.times.t0 + elapsed, elapsed, last)
    )
    failed = jax.vmap(lambda y: scheme.has_failed(t, elapsed, y))(last)
    values = jax.vmap(jax.vmap(lambda _, x: batch.tracking.value(x)))(ys, carried)
    for leaf in jax.tree.leaves(values):
        failed |= jnp.isnan(leaf).reshape(len(failed), -1).any(axis=1)
    return Solved(
        ys, values, Faults(failed, examine(batch.scheme, visits, batch.times.span))
    )
