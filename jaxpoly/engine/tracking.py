"""Trackers: path functionals that are updated at each step, in constant memory.

This file has their interface, and joins any pytree of them into one. The built-in
trackers are in the folder `trackers`.
"""

import abc
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import _trees
from .._compiler import is_library_code, reads, stage
from .._printing import Printed
from ..brownian.areas import Areas
from ..brownian.parts import AbstractPart
from ..solvers.clamping import clamped_to_step
from ..solvers.fields import Fields, State
from .inputs import as_real, check_arguments
from .noise import Parts, noise_like
from .scheme import Scheme, step_fields
from .times import Times

T = TypeVar("T")


class Step(NamedTuple):
    """One step of one path, from y0 at t to y1 at t + h, with Stratonovich fields."""

    fields: Fields
    t: Array
    h: Array
    y0: State
    y1: State
    areas: Any  # `Areas`, or `AreasWithParts` for a tracker that asked for parts
    t0: Any = 0.0
    after_jump: Any = None  # whether one led to y0, for a built-in tracker

    def on_piece(self, f: Callable[[Array, State], T]) -> Callable[[Array, State], T]:
        """f(t, y) with t held inside the step, since f may jump at either end."""
        integral = Fields(f, lambda t, y, w: (), (), "ito")  # whose drift is f
        return clamped_to_step(integral, self.t, self.h, self.y0, self.t0).drift


class AbstractTracker(Printed):
    """A running quantity along one path. A subclass defines `start` and `update`.

    Its attributes are its parameters. Pass an instance as `track` to `simulate` or
    `expectation`.
    """

    @abc.abstractmethod
    def start(self, t0: Array, y0: State) -> PyTree:
        """What is carried from step to step, before the first."""

    @abc.abstractmethod
    def update(self, carried: PyTree, step: Step) -> PyTree:
        """What is carried after one more step, in the same shapes.

        `step` has `.t`, `.h`, the states `.y0` and `.y1`, the `.areas` that drove it,
        and the Stratonovich `.fields`, as a solver gets them. `step.on_piece(f)` is
        f(t, y) with t held inside the step, for an f that jumps at the step's ends.
        The result must be finite for any h, down to 0.
        """

    def value(self, carried: PyTree) -> PyTree:
        """What is reported at a saved time; by default, all that is carried."""
        return carried


class BuiltinTracker(AbstractTracker):
    """One of ours, in which only the user's functions need tracing at each call.

    Attributes:
        parts: The optional parts of the noise that it wants in `step.areas`.
    """

    parts: ClassVar[frozenset[AbstractPart | str]] = frozenset()

    def staged(self, times: Times, y0: State) -> Self:
        """The tracker with its functions checked and staged, for such a solve."""
        return self

    def specialised(self, scheme: Scheme) -> AbstractTracker:
        """An equivalent that uses the scheme's own formulas, if it has any."""
        return self

    def across_jumps(self) -> "BuiltinTracker":
        """An equivalent for a model that jumps."""
        return self

    def landed(self, carried: PyTree, t: Array, y: State) -> PyTree:
        """What is carried after a jump to `y`. Its `update` sees the steps between."""
        return carried

    def limits(self, t0: Array, y0: State) -> Iterable[tuple[int, str]]:
        """The orders of derivative that it spoils, and what to say of each."""
        return ()

    @abc.abstractmethod
    def watched(self, t: Array, y: State) -> PyTree:
        """The values of the user's functions, which must not jump within a step."""


def held_function(name: str, function: Any, arguments: str) -> Any:
    """A user's function or None, in a form that can go into `jit`."""
    if function is not None and not callable(function):
        raise TypeError(f"{name} must be a function of {arguments}, got {function!r}")
    return None if function is None else _trees.as_pytree(function)


def staged_function(name: str, function: Callable, t: Array, *y: State) -> Callable:
    """A user's function of t or of (t, y), staged, with values in the dtype of t."""
    check_arguments(name, function, *("t", "y")[: 1 + len(y)])
    return stage(lambda t, *y: as_real(name, function(t, *y), t.dtype), t, *y)


class _StagedTracker(AbstractTracker):
    starts: Callable
    updates: Callable
    values: Callable
    has_K: bool = eqx.field(static=True)  # whether it was traced with that area

    def start(self, t0: Array, y0: State) -> PyTree:
        return self.starts(t0, y0)

    def update(self, carried: PyTree, step: Step) -> PyTree:
        areas = Areas(*step.areas[: 4 if self.has_K else 3])
        return self.updates(carried, step._replace(fields=None, areas=areas))

    def value(self, carried: PyTree) -> PyTree:
        return self.values(carried)


class _Idle(AbstractTracker):
    """In place of a tracker that is updated elsewhere."""

    def start(self, t0: Array, y0: State) -> None:
        return None

    def update(self, carried: PyTree, step: Step) -> PyTree:
        return carried


def _is_tracker(node: Any) -> bool:
    return isinstance(node, AbstractTracker)


class Tracking(eqx.Module):
    """A pytree of trackers, acting as one. It is safe to pass to `jit`."""

    track: PyTree[AbstractTracker]

    def __init__(
        self, track: PyTree, scheme: Scheme, times: Times, y0: State, jumps: bool
    ) -> None:
        def staged(tracker: Any) -> AbstractTracker:
            tracker = _staged(tracker, scheme, times, y0)
            adapts = jumps and isinstance(tracker, BuiltinTracker)
            return tracker.across_jumps() if adapts else tracker

        self.track = jax.tree.map(staged, track, is_leaf=_is_tracker)

    def map(self, function: Callable, *trees: PyTree) -> PyTree:
        """`function` of each tracker, and of its part of each pytree."""
        return jax.tree.map(function, self.track, *trees, is_leaf=_is_tracker)

    def pairs(self, carried: PyTree) -> list[tuple[Any, PyTree]]:
        """Each tracker, with its part of `carried`."""
        trackers, structure = jax.tree.flatten(self.track, is_leaf=_is_tracker)
        return list(zip(trackers, structure.flatten_up_to(carried), strict=True))

    def _of_kind(self, kind: type[T]) -> list[T]:
        trackers = jax.tree.leaves(self.track, is_leaf=_is_tracker)
        return [x for x in trackers if isinstance(x, kind)]

    @property
    def parts(self) -> frozenset[AbstractPart | str]:
        return frozenset().union(*(x.parts for x in self._of_kind(BuiltinTracker)))

    @property
    def has_users(self) -> bool:
        return bool(self._of_kind(_StagedTracker))

    @property
    def users(self) -> "Tracking":
        """With None in place of each built-in tracker."""
        return _trees.replaced(self, track=self.of_users(self.track))

    @property
    def without_users(self) -> "Tracking":
        """One that leaves alone what the user's trackers carry."""
        idle = self.map(lambda x: _Idle() if isinstance(x, _StagedTracker) else x)
        return _trees.replaced(self, track=idle)

    def of_users(self, tree: PyTree) -> PyTree:
        """Their parts of a pytree like `track`."""
        return self.map(
            lambda x, part: part if isinstance(x, _StagedTracker) else None, tree
        )

    def with_users(self, carried: PyTree, users: PyTree) -> PyTree:
        """`carried`, with what `self.users` carry in place of its own parts."""
        return self.map(lambda _, old, new: old if new is None else new, carried, users)

    def start(self, t0: Array, y0: State) -> PyTree:
        return self.map(lambda tracker: tracker.start(t0, y0))

    def update(self, carried: PyTree, step: Step) -> PyTree:
        return self.map(lambda tracker, x: tracker.update(x, step), carried)

    def landed(self, carried: PyTree, t: Array, y: State) -> PyTree:
        def landed(tracker: AbstractTracker, x: PyTree) -> PyTree:
            return tracker.landed(x, t, y) if isinstance(tracker, BuiltinTracker) else x

        return self.map(landed, carried)

    def value(self, carried: PyTree) -> PyTree:
        return self.map(lambda tracker, x: tracker.value(x), carried)

    def watched(self, t: Array, y: State) -> PyTree:
        return self.map(
            lambda x: x.watched(t, y) if isinstance(x, BuiltinTracker) else None
        )

    def limits(self, t0: Array, y0: State) -> list[tuple[int, str]]:
        builtin = self._of_kind(BuiltinTracker)
        return [limit for x in builtin for limit in x.limits(t0, y0)]

    def shapes(self, t0: Array, y0: State) -> PyTree:
        """The shapes of one path's values at one time."""
        if self.track is None:
            return None
        return jax.eval_shape(_first_values, self, t0, y0)

    def reads_time(self, scheme: Scheme, t0: Array, y0: State) -> bool:
        def update(t: Array, step: Step) -> PyTree:
            step = step._replace(fields=scheme.fields, t=t)
            return self.update(self.start(t0, y0), step)

        return reads(update, t0, _example(scheme, t0, y0, self.parts))[0]


def _first_values(tracking: Tracking, t0: Array, y0: State) -> PyTree:
    return tracking.value(tracking.start(t0, y0))


def _example(scheme: Scheme, t0: Array, y0: State, parts: Parts = ()) -> Step:
    """The shapes of a step, less its fields, for trackers that want these parts."""
    fields: Any = None
    noise = noise_like(scheme.like, {*scheme.parts, *parts}, standard=False)
    return Step(fields, t0, t0, y0, y0, noise.areas(t0, {"K", *parts}), t0)


def _staged(tracker: Any, scheme: Scheme, times: Times, y0: State) -> AbstractTracker:
    if not _is_tracker(tracker):
        raise TypeError(
            "track must be a tracker such as jaxpoly.Integral(), or a dict of them, "
            f"got {tracker!r}"
        )
    if isinstance(tracker, BuiltinTracker):
        tracker = tracker.staged(times, y0).specialised(scheme)
    if is_library_code(tracker):
        return tracker
    t0 = times.t0
    tracker = _trees.cast(tracker, t0.dtype)

    def arrays(tree: PyTree) -> PyTree:
        return _trees.cast(jax.tree.map(jnp.asarray, tree), t0.dtype)

    def start(t0: Array, y0: State) -> PyTree:
        return arrays(tracker.start(t0, y0))

    def update(carried: PyTree, step: Step) -> PyTree:
        fields = step_fields(scheme.fields, step.t0, step.t, step.h, step.y0)
        following = arrays(tracker.update(carried, step._replace(fields=fields)))
        _check_carried(type(tracker).__name__, carried, following)
        return _trees.like(following, carried)

    carried = jax.eval_shape(start, t0, y0)
    return _StagedTracker(
        stage(start, t0, y0),
        stage(update, carried, _example(scheme, t0, y0)),
        stage(lambda carried: arrays(tracker.value(carried)), carried),
        "K" in scheme.parts,
    )


def _check_carried(name: str, before: PyTree, after: PyTree) -> None:
    """Refuse what would change shape, or be rounded, on its way to the next step."""

    def fits(x: Array, y: Array) -> bool:
        return x.shape == y.shape and np.can_cast(y.dtype, x.dtype, "same_kind")

    alike = jax.tree.structure(before) == jax.tree.structure(after)
    if not (alike and jax.tree.all(jax.tree.map(fits, before, after))):
        raise ValueError(
            f"{name}.update must return the shapes and kinds of number that start "
            f"does, {eqx.tree_pformat(before)}; got {eqx.tree_pformat(after)}. For a "
            "real number, start from 0.0 and not from 0."
        )
