"""Derivatives in a saved time that repeats, or that lies at the start.

No step leads to such a time, so none can stretch when it moves. The grid moves with the
mean of each set of tied times. A value then also moves with its own time's offset from
that mean, at the slope that stretching the whole solve gives it.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._trees import combine
from .blocks import Block
from .diagnostics import Visits
from .loop import Carried, march, starts, track
from .problem import Batch


def march_with_ties(batch: Batch, block: Block) -> tuple[Carried, Visits | None]:
    """`march`, with the same values."""
    shared, offsets = _shared(batch.times.saved)
    batch = _at(batch, shared)
    saved, visits = march(batch, block)
    return _offset(offsets, saved, batch, block), visits


def _at(batch: Batch, times: Array) -> Batch:
    if batch.times.saves is None:
        return eqx.tree_at(lambda batch: batch.times.span, batch, times[0])
    return eqx.tree_at(lambda batch: batch.times.saves, batch, times)


@jax.custom_jvp
def _shared(times: Array) -> tuple[Array, Array]:
    return times, jnp.zeros_like(times)


@_shared.defjvp
def _shared_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (times,), (change,) = primals, tangents
    group = jnp.searchsorted(times, times)
    counts = jnp.zeros_like(times).at[group].add(1)[group]
    mean = jnp.where(
        times == 0, 0, jnp.zeros_like(change).at[group].add(change)[group] / counts
    )
    return _shared(times), (mean, change - mean)


@eqx.filter_custom_jvp
def _offset(offsets: Array, saved: Carried, batch: Batch, block: Block) -> Carried:
    return saved


@_offset.def_jvp
def _offset_jvp(primals: tuple, tangents: tuple) -> tuple[Carried, Carried]:
    (_, saved, batch, block), (offsets, changes, *_) = primals, tangents
    if offsets is None:
        return saved, changes
    times = batch.times.saved
    tied = jnp.append(False, jnp.diff(times) == 0)
    tied = (tied | jnp.roll(tied, -1)) & (times > 0)

    def leaf(x: Array, change: Array | None, first: Array, later: Array) -> Any:
        def by_time(y: Array) -> Array:
            return y.reshape(1, -1, *[1] * (x.ndim - 2))

        if not eqx.is_inexact_array(x):
            return None
        later = jnp.where(by_time(tied), later / by_time(jnp.where(tied, times, 1)), 0)
        slope = jnp.where(by_time(times == 0), first[:, None], later)
        return slope * by_time(offsets) + (0 if change is None else change)

    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(saved, eqx.is_inexact_array))
    stretched = zeros
    if len(times) > 1:
        stretched = lax.cond(
            tied.any(),
            lambda: _slope(lambda x: march(_at(batch, x), block)[0], times, times),
            lambda: zeros,
        )
    leaves, structure = jax.tree.flatten(saved)
    trees = changes, _at_start(batch, block), stretched
    parts = map(leaf, leaves, *map(structure.flatten_up_to, trees))
    return saved, structure.unflatten(parts)


def _slope(function: Callable, x: Array, direction: Array) -> PyTree:
    return eqx.filter(jax.jvp(function, (x,), (direction,))[1], eqx.is_inexact_array)


def _at_start(batch: Batch, block: Block) -> Carried:
    """The slopes at t0, where the state moves with its Itô drift."""
    t0, scheme = batch.times.t0, batch.scheme
    still = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), scheme.areas(t0))

    def one(y0: Any, carried: PyTree) -> Carried:
        drift = scheme.fields.to("ito").drift(t0, y0)

        def moved(h: Array) -> Carried:
            y1 = combine((1, y0), (h, drift))
            return y1, track(batch, carried, t0, h, y0, y1, still._replace(h=h))

        return _slope(moved, jnp.zeros_like(t0), jnp.ones_like(t0))

    return jax.vmap(one)(*starts(batch, block))
