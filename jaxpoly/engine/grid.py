"""The time grid: equal steps within each segment between one stop and the next.

A stop is a saved time, or a discontinuity of the fields. The stops are traced, so that
new times need no recompiling, and only a bound on the number of steps is static.
"""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._trees import nan_unless
from .times import Times

# A step may be this much longer than asked, as a fraction. Without the slack,
# rounding would add a step to stops that lie on the uniform grid.
_SLACK = 0.01


class Group(NamedTuple):
    """Consecutive steps of one length, which one pass of the loop takes unrolled.

    Attributes:
        first: The number of the first step.
        live: How many of them the grid has. The others are idle.
        t: The start of the first step.
        h: The length of each.
        edge: The index of the edge that they head for.
        arrives: Whether they reach it.
    """

    first: Array
    live: Array
    t: Array
    h: Array
    edge: Array
    arrives: Array


class Grid(eqx.Module):
    """Steps that land on every stop. Its times count from t0, and are NaN if invalid.

    Attributes:
        edges: Zero, then the stops.
        reached: The number of steps taken by each edge.
        saved: For each saved time, the first edge at that time.
        bound: A number that the steps never exceed, or None if that is traced too.
        exact: Whether there are just that many, so that none of them is idle.
    """

    edges: Float[Array, " stops+1"]
    reached: Int[Array, " stops+1"]
    saved: Int[Array, " saves"]
    bound: int | None = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    @classmethod
    def of(cls, times: Times, steps: Any, parts: Any = 1) -> Self:
        """Steps of at most span / `steps`, each then cut into equal `parts`."""
        stops, places = times.saved, jnp.arange(len(times.saved))
        valid = jnp.all(jnp.diff(stops, prepend=jnp.zeros_like(stops[:1])) >= 0)
        if (more := times.discontinuities) is not None:
            valid &= ~jnp.isnan(more).any()
            more = jnp.where(more < stops[-1], more, stops[-1])
            stops = jnp.append(stops, jnp.where(more > 0, more, 0))
            order = jnp.argsort(stops)
            stops, places = stops[order], jnp.argsort(order)[places]
        edges = jnp.append(jnp.zeros_like(stops[0]), stops)

        uniform = times.saves is None and times.discontinuities is None
        counts = jnp.array([steps]) if uniform else _counts(edges, times, steps)
        reached, bound = _totals(counts) * parts, None
        if isinstance(steps, int):  # each stop but the last can add one step
            bound = (steps + len(stops) - 1) * parts
            valid &= reached[-1] <= bound
        edges = nan_unless(valid & (times.span >= 0), edges)
        saved = _search(reached, reached[places + 1], "left")
        return cls(edges, reached, saved, bound, uniform and bound is not None)

    @classmethod
    def through(cls, times: Times) -> Self:
        """One step from each saved time to the next, where the first is t0."""
        valid = jnp.all(jnp.diff(times.saved) >= 0) & (times.span >= 0)
        numbers = jnp.arange(len(times.saved), dtype=jnp.int32)
        edges = nan_unless(valid, times.saved)
        return cls(edges, numbers, numbers, len(numbers) - 1, True)

    def step(self, k: Array) -> tuple[Array, Array]:
        """Step k's start and length."""
        return self._step(k, self._heading(self.reached, k))

    def to_nearest(self, t: Array) -> tuple[Array, Array]:
        """How far `t` is from an end of its step, and that step's length."""
        edge = self._heading(self.edges, t)
        start, h = self._step(self.reached[edge - 1], edge)
        return abs(t - start - h * jnp.round((t - start) / h)), h

    def most_groups(self, unroll: int) -> int | None:
        """The most groups of `unroll` steps that the grid can need, if it is bound."""
        if self.bound is None:
            return None
        part_filled = len(self.edges) - 2  # the last group before each stop may be
        return math.ceil((self.bound + part_filled * (unroll - 1)) / unroll)

    def groups_by_edge(self, unroll: int) -> Int[Array, " stops+1"]:
        """How many groups have been taken by each edge."""
        if unroll == 1:
            return self.reached
        return _totals(-(-jnp.diff(self.reached) // unroll))

    def group(self, i: Array, unroll: int) -> Group:
        """Group i. No group crosses an edge, and idle ones repeat the last step."""
        passed = self.groups_by_edge(unroll)
        if self.exact and self.bound == len(self.edges) - 1:  # a step for each segment
            edge = jnp.minimum(i + 1, len(self.edges) - 1)
        else:
            edge = self._heading(passed, i)
        return self._group(i, unroll, passed, edge)

    def steps_from(self, first: Array, count: int) -> Group:
        """So many consecutive steps as groups of one, along a leading axis.

        Their edges are found by bisecting between the first step's and the last's,
        which takes a round or none unless the stops are dense.
        """
        numbers = first + jnp.arange(count, dtype=first.dtype)
        if len(self.edges) == 2:
            return jax.vmap(lambda k: self.group(k, 1))(numbers)
        low, high = (self._heading(self.reached, k) for k in (first, numbers[-1]))

        def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            edges, width = bracket
            later = jnp.minimum(edges + (width + 1) // 2, high)
            return jnp.where(
                self.reached[later - 1] <= numbers, later, edges
            ), width // 2

        start = jnp.full(count, low), jnp.asarray(high - low)
        edges, _ = lax.while_loop(lambda bracket: bracket[1] > 0, narrow, start)
        return jax.vmap(lambda k, e: self._group(k, 1, self.reached, e))(numbers, edges)

    def _group(self, i: Array, unroll: int, passed: Array, edge: Array | int) -> Group:
        first = self.reached[edge - 1] + (i - passed[edge - 1]) * unroll
        live = jnp.clip(self.reached[edge] - first, 0, unroll)
        arrives = (live > 0) & (first + live == self.reached[edge])
        first = jnp.minimum(first, jnp.maximum(self.reached[-1] - 1, 0))
        return Group(first, live, *self._step(first, edge), jnp.asarray(edge), arrives)

    def _heading(self, totals: Array, count: Array) -> Array | int:
        return 1 if len(totals) == 2 else 1 + _search(totals[1:-1], count, "right")

    def _step(self, k: Array, edge: Array | int) -> tuple[Array, Array]:
        start, first = self.edges[edge - 1], self.reached[edge - 1]
        count = jnp.maximum(self.reached[edge] - first, 1).astype(start.dtype)
        h = (self.edges[edge] - start) / count
        return start + (k - first).astype(h.dtype) * h, h


def _counts(edges: Array, times: Times, steps: Any) -> Array:
    """The steps between each edge and the next."""
    edges, span = lax.stop_gradient((edges, times.span))
    lengths, eps = jnp.diff(edges), float(jnp.finfo(edges.dtype).eps)
    steps = jnp.asarray(steps, edges.dtype)
    wanted = lengths / jnp.where(span == 0, 1, span) * steps
    counts = jnp.fmax(1, jnp.ceil(wanted - jnp.maximum(_SLACK, 2 * steps * eps)))
    # A discontinuity and a saved time may be one time, rounded in two ways.
    rounding = 0 if times.discontinuities is None else 4 * eps * edges[1:]
    return jnp.where(abs(lengths) <= rounding, 0, counts)


def _totals(counts: Array) -> Array:
    return jnp.cumulative_sum(
        counts.astype(jnp.int32), dtype=jnp.int32, include_initial=True
    )


def _search(table: Array, values: Array, side: str) -> Array:
    return jnp.searchsorted(table, values, side=side, method="scan_unrolled")
