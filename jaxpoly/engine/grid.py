"""The time grid: equal steps between one stop and the next."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._trees import nan_unless
from .times import Times

# A step may be this much longer than asked, as a fraction. Without the slack,
# rounding would add a step to stops that lie on the uniform grid.
_SLACK = 0.01


class Round(NamedTuple):
    """Consecutive steps of one length, which the loop takes together.

    Attributes:
        first: The number of the first step.
        live: How many of them the grid has. The others are idle.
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
    """Steps of at most span / steps that land on every saved time and every jump.

    Its times count from t0. Only `bound`, which the number of steps never exceeds, is
    static, so new times need no recompiling. Times that are out of order give NaN.
    Each step is cut into `parts`. If `steps` is an array, there is no useful bound.
    """

    edges: Float[Array, " stops+1"]  # zero, then the stops
    reached: Int[Array, " stops+1"]  # the number of steps taken by each edge
    saved: Int[Array, " saves"]  # for each saved time, the first edge at that time
    bound: int = eqx.field(static=True)
    uniform: bool = eqx.field(static=True)

    def __init__(self, times: Times, steps: Any, parts: Any = 1) -> None:
        stops, places = times.saved, jnp.arange(len(times.saved))
        in_order = jnp.all(jnp.diff(stops, prepend=jnp.zeros_like(stops[:1])) >= 0)
        if times.jumps is not None:
            in_order &= ~jnp.isnan(times.jumps).any()
            jumps = jnp.where(times.jumps < stops[-1], times.jumps, stops[-1])
            stops = jnp.append(stops, jnp.where(jumps > 0, jumps, 0))
            order = jnp.argsort(stops)
            stops, places = stops[order], jnp.argsort(order)[places]
        edges = jnp.append(jnp.zeros_like(stops[0]), stops)

        self.uniform = times.saves is None and times.jumps is None
        known = isinstance(steps, int)
        self.bound = (steps + len(stops) - 1) * parts if known else 2**31 - 1
        counts = jnp.array([steps]) if self.uniform else _counts(edges, times, steps)
        self.reached = _totals(counts) * parts
        valid = in_order & (times.span >= 0) & (self.reached[-1] <= self.bound)
        self.edges = nan_unless(valid, edges)
        self.saved = _search(self.reached, self.reached[places + 1], "left")

    def cell(self, k: Array) -> tuple[Array, Array]:
        """Step k's start and length."""
        return self._cell(k, self._heading(self.reached, k))

    def to_nearest(self, t: Array) -> tuple[Array, Array]:
        """How far `t` is from an end of its step, and that step's length."""
        edge = self._heading(self.edges, t)
        start, h = self._cell(self.reached[edge - 1], edge)
        return abs(t - start - h * jnp.round((t - start) / h)), h

    def rounds(self, stride: int) -> int:
        """The most rounds of `stride` steps that the grid can need."""
        stops = len(self.edges) - 1
        return math.ceil((self.bound + (stops - 1) * (stride - 1)) / stride)

    def round(self, i: Array, stride: int) -> Round:
        """Round i. No round crosses an edge, and idle ones repeat the last step."""
        passed = self._passed(stride)
        edge = self._heading(passed, i)
        first = self.reached[edge - 1] + (i - passed[edge - 1]) * stride
        live = jnp.clip(self.reached[edge] - first, 0, stride)
        arrives = first + live == self.reached[edge]
        first = jnp.minimum(first, jnp.maximum(self.reached[-1] - 1, 0))
        return Round(first, live, *self._cell(first, edge), jnp.asarray(edge), arrives)

    def live_rounds(self, stride: int) -> Array:
        """How many rounds it does need."""
        return self._passed(stride)[-1]

    def _passed(self, stride: int) -> Array:
        return _totals(-(-jnp.diff(self.reached) // stride))

    def _heading(self, totals: Array, count: Array) -> Array | int:
        return 1 if len(totals) == 2 else 1 + _search(totals[1:-1], count, "right")

    def _cell(self, k: Array, edge: Array | int) -> tuple[Array, Array]:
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
    # A jump and a saved time may be one time, rounded in two ways.
    rounding = 0 if times.jumps is None else 4 * eps * edges[1:]
    return jnp.where(abs(lengths) <= rounding, 0, counts)


def _totals(counts: Array) -> Array:
    return jnp.cumulative_sum(
        counts.astype(jnp.int32), dtype=jnp.int32, include_initial=True
    )


def _search(table: Array, values: Array, side: str) -> Array:
    return jnp.searchsorted(table, values, side=side, method="scan_unrolled")
