"""Clamping t to the step, so that a step reads the fields on its own interval alone.

A coefficient that jumps at a knot has two values there, and rounding decides which a
stage at the end of a step would get. So every time is held just inside the step.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._compiler import at_probes, reads
from .fields import Fields, State

_BLOWN_UP = 8  # how many times a field may grow in the last quarter of a step


def depends_on_time(fields: Fields, t: Array, y: State) -> bool:
    return reads(fields.values, t, y)[0]


def margin(t: Array, h: Array, origin: Any = 0.0) -> Array:
    """How far rounding may have moved the ends of a step, on a grid from `origin`.

    That is a few roundings of the largest time, and a share of h a little above eps.
    """
    eps = float(jnp.finfo(t.dtype).eps)
    reach = jnp.maximum(abs(t), abs(t + h)) + abs(origin)
    return jnp.minimum(4 * eps * reach + eps ** (5 / 6) * h, h / 4)


def _clamped(function: Callable, start: Array, end: Array) -> Callable:
    """`function(t, ...)` with t held to [start, end], and its slopes in t intact."""

    def held(t: Array, *args: Any) -> Any:
        return function(t + lax.stop_gradient(jnp.clip(t, start, end) - t), *args)

    return held


def clamped_to_step(
    fields: Fields, t: Array, h: Array, y: State, origin: Any = 0.0
) -> Fields:
    """The fields for the step from t to t + h.

    If they blow up at an end, as a bridge's do, that half of the step sees its middle.
    """
    if not depends_on_time(fields, t, y):
        return fields
    t, h, origin = lax.stop_gradient((t, h, origin))
    gap = margin(t, h, origin)
    times = t + gap, t + h / 4, t + h / 2, t + 3 * h / 4, t + h - gap
    first, last = jnp.where(_blows_up(fields, times, y), h / 2, gap)
    return fields.map(lambda function: _clamped(function, t + first, t + (h - last)))


def _blows_up(fields: Fields, times: tuple, like: State) -> Bool[Array, " 2"]:
    """For each end. Judged at one arbitrary state, so that the paths share the work."""
    y = jax.tree.map(
        lambda y: jnp.asarray(
            np.linspace(0.57, 0.79, y.size).reshape(y.shape), y.dtype
        ),
        like,
    )

    @jax.jit
    def judge(times: Array) -> Array:
        values = at_probes(lambda t: fields.values(t, y), times)
        first, *inner, last = abs(lax.stop_gradient(values))
        limit = _BLOWN_UP * functools.reduce(jnp.maximum, inner)
        return jnp.stack([jnp.any(first > limit), jnp.any(last > limit)])

    with jax.debug_nans(False):
        return judge(jnp.stack(times))
