"""Stopping a path: from then on its state and its trackers stand still.

A block steps all its paths alike, so a stopped one is still stepped, and the result
thrown away. It is stepped from its last sound state, since the fields may have no value
or no slope where it stopped, and reverse mode would turn that into NaN.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..solvers.fields import State
from .tracking import AbstractTracker, BuiltinTracker, Step, Tracking


class Stop(NamedTuple):
    """Whether a path has stopped, and the state from which it is next stepped."""

    stopped: Bool[Array, ""]
    source: State


class AbstractStopper(BuiltinTracker):
    """A tracker that stops its path. It is still updated afterwards."""

    @abc.abstractmethod
    def has_left(self, carried: PyTree) -> Bool[Array, ""]:
        """Whether the path should have stopped by now."""

    @abc.abstractmethod
    def follows(self, carried: PyTree) -> Bool[Array, ""]:
        """Whether its own derivatives need to see where the path would have gone."""

    @abc.abstractmethod
    def crossing(self, step: Step) -> State:
        """Where a path stops, if it has left in this step."""


def _stoppers(tracking: Tracking, tracked: PyTree) -> list[tuple[AbstractStopper, Any]]:
    return [x for x in tracking.pairs(tracked) if isinstance(x[0], AbstractStopper)]


def stop_at(
    tracking: Tracking, tracked: PyTree, y: State, source: State
) -> Stop | None:
    """For a path that starts or lands at `y`, and was last sound at `source`."""
    if not (stoppers := _stoppers(tracking, tracked)):
        return None
    if len(stoppers) > 1:
        raise ValueError(
            "track can hold only one Exit, since that stops the path. For several "
            "boundaries, let its `of` be the distance to the nearest."
        )
    ((stopper, own),) = stoppers
    left = stopper.has_left(own)
    return Stop(left, chosen(left, source, y))


def stepped(
    tracking: Tracking, step: Step, y: State, tracked: PyTree, stop: Stop
) -> tuple[State, PyTree, Stop]:
    """The state, the trackers and the stop, after a step from `stop.source`."""
    ((stopper, own),) = _stoppers(tracking, tracked)
    own = stopper.update(own, step)
    left = stopper.has_left(own)
    y = chosen(stop.stopped, y, chosen(left, stopper.crossing(step), step.y1))
    seen = step._replace(y1=chosen(stop.stopped, step.y0, y))

    def update(tracker: AbstractTracker, carried: PyTree) -> PyTree:
        if tracker is stopper:
            return own
        return chosen(stop.stopped, carried, tracker.update(carried, seen))

    source = chosen(~left | stopper.follows(own), step.y1, step.y0)
    return y, tracking.map(update, tracked), Stop(stop.stopped | left, source)


def chosen(condition: Any, first: PyTree, second: PyTree) -> PyTree:
    """`jnp.where` on pytrees. A condition of None never holds."""
    if condition is None:
        return second
    return jax.tree.map(lambda *x: jnp.where(condition, *x), first, second)
