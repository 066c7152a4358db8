"""What is worked out along a path as it goes, in memory that does not grow."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._kernel.staging import is_library_code, stage
from .._printing import Printed
from ..brownian.areas import Areas
from ..solvers.fields import Fields, State
from .scheme import Scheme, step_fields


class Step(NamedTuple):
    """One step of one path, from y0 at t to y1 at t + h, with Stratonovich fields."""

    fields: Fields
    t: Array
    h: Array
    y0: State
    y1: State
    areas: Areas


class AbstractTracker(Printed):
    """A running quantity along one path. A subclass defines `start` and `update`."""

    @abc.abstractmethod
    def start(self, t0: Array, y0: State) -> PyTree:
        """What is carried from step to step, before the first."""

    @abc.abstractmethod
    def update(self, carried: PyTree, step: Step) -> PyTree:
        """What is carried after one more step, in the same shapes.

        `step` has `.t`, `.h`, the states `.y0` and `.y1`, the `.areas` that drove it,
        and the `.fields` as `AbstractSolver.advance` gets them.
        """

    def value(self, carried: PyTree) -> PyTree:
        """What is reported at a saved time; by default, all that is carried."""
        return carried


class BuiltinTracker(AbstractTracker):
    """One of ours, in which only the user's functions need tracing at each call."""

    @abc.abstractmethod
    def staged(self, t: Array, y: State) -> Self:
        """The tracker with its functions checked and staged, for such arguments."""


class _StagedTracker(AbstractTracker):
    starts: Callable
    updates: Callable
    values: Callable

    def start(self, t0: Array, y0: State) -> PyTree:
        return self.starts(t0, y0)

    def update(self, carried: PyTree, step: Step) -> PyTree:
        return self.updates(carried, *step[1:])

    def value(self, carried: PyTree) -> PyTree:
        return self.values(carried)


def _is_tracker(node: Any) -> bool:
    return isinstance(node, AbstractTracker)


class Tracking(eqx.Module):
    """A pytree of trackers, acting as one. It is safe to pass to `jit`."""

    track: PyTree[AbstractTracker]

    def __init__(self, track: PyTree, scheme: Scheme, t0: Array, y0: State) -> None:
        self.track = jax.tree.map(
            lambda each: _staged(each, scheme, t0, y0), track, is_leaf=_is_tracker
        )

    def _map(self, function: Callable, *trees: PyTree) -> PyTree:
        return jax.tree.map(function, self.track, *trees, is_leaf=_is_tracker)

    def start(self, t0: Array, y0: State) -> PyTree:
        return self._map(lambda tracker: tracker.start(t0, y0))

    def update(self, carried: PyTree, step: Callable[[], Step]) -> PyTree:
        return self._map(lambda tracker, x: tracker.update(x, step()), carried)

    def value(self, carried: PyTree) -> PyTree:
        return self._map(lambda tracker, x: tracker.value(x), carried)


def _staged(tracker: Any, scheme: Scheme, t0: Array, y0: State) -> AbstractTracker:
    if not _is_tracker(tracker):
        raise TypeError(
            "track must be a tracker such as jaxpoly.Integral(), or a dict of them, "
            f"got {tracker!r}"
        )
    if isinstance(tracker, BuiltinTracker):
        tracker = tracker.staged(t0, y0)
    if is_library_code(tracker):
        return tracker

    def start(t0: Array, y0: State) -> PyTree:
        def leaf(x: Any) -> Array:
            return jnp.asarray(x, t0.dtype if isinstance(x, float) else None)

        return jax.tree.map(leaf, tracker.start(t0, y0))

    def update(carried: PyTree, t: Array, h: Array, y0: State, *rest: Any) -> PyTree:
        fields = step_fields(scheme.fields, t0, t, h, y0)
        following = tracker.update(carried, Step(fields, t, h, y0, *rest))
        before, after = (eqx.tree_pformat(x) for x in (carried, following))
        if jax.tree.map(jnp.shape, carried) != jax.tree.map(jnp.shape, following):
            raise ValueError(
                f"{type(tracker).__name__}.update must return the shapes that start "
                f"does, {before}; got {after}"
            )
        return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), following, carried)

    carried = jax.eval_shape(start, t0, y0)
    return _StagedTracker(
        stage(start, t0, y0),
        stage(update, carried, t0, t0, y0, y0, scheme.areas(t0)),
        stage(tracker.value, carried),
    )
