"""Finding discontinuities in time that fall inside a step, and bias it in silence.

The interval is cut into panels, and each is bisected towards its largest change. A
smooth function's change halves each time, and a discontinuous one's stays.
"""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .. import _checks
from .._compiler import debugging, inside_jit, is_smooth
from ..solvers.fields import Fields, State
from .grid import Grid
from .problem import Problem
from .times import Times
from .tracking import Tracking

_PANELS, _HALVINGS = 127, 13  # a prime, so that round times fall inside the panels
_NEGLIGIBLE = 1e-3  # a jump, as a share of the function's size
_NEAR = 0.01  # to a step's end, as a share of the step
_LISTED = 4


def missed_discontinuities(problem: Problem) -> Iterator[str]:
    """What to tell the user, unless the solve is traced.

    Only the first path's start is tried, and each panel's largest jump is found.
    """
    dynamics = problem.dynamics
    scheme, tracking, jumps = dynamics.scheme, dynamics.tracking, dynamics.jumps
    is_ours = scheme.closed and tracking.track is None and jumps is None
    if is_ours or debugging() or inside_jit():
        return
    inputs = (
        scheme.fields,
        tracking,
        jumps.rates if jumps else [],
        problem.first_start,
        problem.times,
        np.int32(problem.steps),
    )
    if _checks.is_traced(inputs):
        return
    if (times := _missed(*inputs)) is None:
        return
    times = np.asarray(times, float)
    if (times := times[~np.isnan(times)] + float(problem.times.t0)).size:
        listed = ", ".join(f"{t:.5g}" for t in times[:_LISTED])
        yield (
            f"The fields or trackers jump at about t = {listed}"
            f"{', …' if times.size > _LISTED else ''}, inside steps, and the error "
            "bars do not show the bias from that. Put the times of all jumps in "
            "save_at, or in an SDE's jump_ts."
        )


@eqx.filter_jit
def _missed(
    fields: Fields,
    tracking: Tracking,
    rates: list[Callable],
    y0: State,
    times: Times,
    steps: np.int32,
) -> Float[Array, " panels"] | None:
    """For each panel, the time of such a jump or NaN; or None if none can be."""

    def values(t: Array) -> Array:
        t = times.t0 + t
        own = fields.drift(t, y0), fields.noise(t, y0, fields.ones(y0))
        return ravel_pytree(
            (own, tracking.watched(t, y0), [rate(t, y0) for rate in rates])
        )[0]

    if is_smooth(values, times.span):
        return None
    t, found = _bisected(jax.vmap(values), times.saved[-1])
    grid, resolution = Grid.of(times, steps), times.saved[-1] / _PANELS / 2**_HALVINGS
    resolution += float(jnp.finfo(t.dtype).eps) * abs(times.t0)
    distance, h = jax.vmap(grid.to_nearest)(t)
    missed = found & (distance > jnp.maximum(_NEAR * h, 2 * resolution))
    return jnp.where(missed, t, jnp.nan)


def _bisected(values: Callable[[Array], Array], end: Array) -> tuple[Array, Array]:
    """Where each panel's change gathers, and whether halving leaves it as it is."""
    edges = jnp.linspace(0, end, _PANELS + 1)
    table = values(edges)
    sizes = jnp.where(jnp.isfinite(table), abs(table), 0).max(axis=0, keepdims=True)

    def change(start: Array, stop: Array) -> Array:
        gaps = abs(values(stop) - values(start)) / jnp.where(sizes > 0, sizes, 1)
        return jnp.nan_to_num(gaps, posinf=1).max(axis=1)

    def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple, Array]:
        (start, stop), middle = ends, (ends[0] + ends[1]) / 2
        left, right = change(start, middle), change(middle, stop)
        ends = (
            jnp.where(left > right, start, middle),
            jnp.where(left > right, middle, stop),
        )
        return ends, jnp.maximum(left, right)

    (start, stop), changes = lax.scan(halve, (edges[:-1], edges[1:]), length=_HALVINGS)
    stays = (changes[-1] > _NEGLIGIBLE) & (changes[-1] > 0.75 * changes[-4])
    return (start + stop) / 2, stays
