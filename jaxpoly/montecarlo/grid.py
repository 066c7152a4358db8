"""The time grid: equal steps between one saved time and the next."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# A step may be this much longer than asked, as a fraction. Without the slack,
# rounding would add a step to saved times that lie on the uniform grid.
_SLACK = 0.01


class Grid(eqx.Module):
    """Steps of at most (t1 − t0) / steps that land on every saved time.

    Only `bound`, which the number of steps never exceeds, is static, so new times
    need no recompiling. Times that are out of order give NaN.
    """

    edges: Float[Array, " saves+1"]  # t0, then the saved times
    reached: Int[Array, " saves+1"]  # the number of steps taken by each edge
    bound: int = eqx.field(static=True)

    def __init__(
        self, t0: Array, t1: Array, save_at: Float[Array, " saves"] | None, steps: int
    ) -> None:
        edges = jnp.append(t0, t1 if save_at is None else save_at)
        lengths = jax.lax.stop_gradient(jnp.diff(edges))
        if save_at is None:
            counts = jnp.array([steps])
        else:
            wanted = jax.lax.stop_gradient(lengths / (t1 - t0) * steps)
            slack = max(_SLACK, 2 * steps * float(jnp.finfo(edges.dtype).eps))
            counts = jnp.where(lengths == 0, 0, jnp.fmax(1, jnp.ceil(wanted - slack)))
        self.bound = steps + len(lengths) - 1
        self.reached = jnp.cumulative_sum(
            counts.astype(jnp.int32), dtype=jnp.int32, include_initial=True
        )
        valid = jnp.all(lengths >= 0) & (self.reached[-1] <= self.bound)
        self.edges = jnp.where(valid, edges, jnp.nan)

    @property
    def saves(self) -> int:
        return len(self.edges) - 1

    def cell(self, k: Array) -> tuple[Array, Array, Array]:
        """Step k's start and length, and the index of the edge that it heads for."""
        ahead = 1
        if self.saves > 1:
            ahead += jnp.searchsorted(
                self.reached[1:-1], k, side="right", method="scan_unrolled"
            )
        start, first = self.edges[ahead - 1], self.reached[ahead - 1]
        count = jnp.maximum(self.reached[ahead] - first, 1).astype(start.dtype)
        h = (self.edges[ahead] - start) / count
        return start + (k - first).astype(h.dtype) * h, h, jnp.asarray(ahead)

    def sources(self) -> Int[Array, " saves"]:
        """For each saved time, the first edge at the same time."""
        return jnp.searchsorted(self.reached, self.reached[1:], method="scan_unrolled")
