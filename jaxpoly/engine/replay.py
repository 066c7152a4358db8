"""Running a user's trackers again, on the saved steps of a path.

A tracker whose update jumps is differentiated as part of the payoff, which therefore
needs every step at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .noise import Noise
from .step import Carry, Dynamics
from .stopping import chosen


class Schedule(NamedTuple):
    """The steps that all the paths share.

    Attributes:
        t: Each one's start, since t0.
        h: Its length.
        live: Whether it is taken, or None if all are.
        saved: The number of steps by each saved time.
    """

    t: Array
    h: Array
    live: Array | None
    saved: Array


class History(NamedTuple):
    """What a path carried at the start and after every step, and every step's noise."""

    carries: Carry
    noise: Noise


def replayed(
    dynamics: Dynamics, carried: PyTree, schedule: Schedule, history: History
) -> PyTree:
    """`carried` at the saved times, with the user's trackers run on the history."""

    def step(before: PyTree, inputs: tuple) -> tuple[PyTree, PyTree]:
        (t, h, live), path = inputs
        after = dynamics.user_updates((before, *path), t, h)
        after = after if live is None else chosen(live, after, before)
        return after, after

    ys, stopped = history.carries.y, _part(history.carries.stopped, np.s_[:-1])
    tracking = dynamics.tracking
    start = tracking.users.start(dynamics.t0, _part(ys, 0))
    path = _part(ys, np.s_[:-1]), _part(ys, np.s_[1:]), history.noise, stopped
    end, rows = lax.scan(step, start, (schedule[:3], path))
    if len(schedule.saved) == 1:
        return tracking.with_users(carried, _part(end, None))
    rows = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), start, rows)
    return tracking.with_users(carried, _part(rows, schedule.saved))


def _part(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda x: x[index], tree)
