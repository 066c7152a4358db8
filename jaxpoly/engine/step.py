"""One step of one path: what the path carries, and how that moves."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._checks import is_traced
from .._compiler import stage, warn_if_differentiated
from ..models.base import AbstractModel
from ..models.per_path import per_path_arrays, with_values
from ..solvers.clamping import depends_on_time
from ..solvers.fields import State
from ..solvers.methods import Method
from .noise import Noise, noise_like
from .scheme import Scheme, step_fields
from .times import Times
from .tracking import Step, Tracking


class Carry(NamedTuple):
    """All that changes along a path. The loop treats it as an opaque pytree."""

    y: State
    tracked: PyTree


class Schedule(NamedTuple):
    """Every step's start since t0 and length, whether it is live (None if all are), and
    the number of steps by each saved time."""

    t: Array
    h: Array
    live: Array | None
    saved: Array


class History(NamedTuple):
    """A path's state at the start and after every step, and every step's noise."""

    ys: State
    noise: Noise


class Dynamics(eqx.Module):
    """A model, a method and trackers, as the map from one `Carry` to the next.

    It is safe to pass to `jit`. If the model has `PerPath` parameters, these are the
    first path's dynamics, and `of_path` gives any other's.
    """

    scheme: Scheme
    tracking: Tracking
    t0: Array
    _rebuild: Callable[[list[Array]], "_Flattened"] | None = None

    def of_path(self, own: list[Array]) -> "Dynamics":
        """Those of a path whose entries of the model's `per_path_arrays` are `own`."""
        return self if self._rebuild is None else self._rebuild(own).restored()

    @property
    def noise(self) -> Noise:
        """The shapes of the noise that a step needs."""
        return noise_like(self.scheme.like, self.scheme.parts | self.tracking.parts)

    def depends_on_time(self, y0: State) -> bool:
        """Whether the fields or a tracker read t."""
        return depends_on_time(
            self.scheme.fields, self.t0, y0
        ) or self.tracking.reads_time(self.scheme, self.t0, y0)

    def with_warnings(self, y0: State, *inputs: PyTree) -> tuple:
        """(self, *inputs), in which a derivative that the fields spoil will warn."""
        limits, scheme = [], self.scheme
        if is_traced((self, inputs)):
            limits += self.tracking.limits(self.t0, y0)
            if scheme.rough:
                limits += scheme.rough.limits(scheme.fields, self.t0, y0)
        return warn_if_differentiated((self, *inputs), limits)

    def start(self, y0: State) -> Carry:
        return Carry(y0, self.tracking.start(self.t0, y0))

    def step(self, elapsed: Array, h: Array, carry: Carry, noise: Noise) -> Carry:
        """The carry after a step of length h, from the time `elapsed` since t0."""
        areas = noise.areas(h, self.scheme.parts)
        y1 = self.scheme.advance(self.t0 + elapsed, h, carry.y, areas)
        return self.moved_to(y1, elapsed, h, carry, noise)

    def moved_to(
        self, y1: State, elapsed: Array, h: Array, carry: Carry, noise: Noise
    ) -> Carry:
        """The carry after a step that ends at `y1`."""
        if self.tracking.track is None:
            return Carry(y1, None)
        t, areas = self.t0 + elapsed, noise.areas(h)
        fields = step_fields(self.scheme.fields, self.t0, t, h, carry.y)
        step = Step(fields, t, h, carry.y, y1, areas, self.t0)
        return Carry(y1, self.tracking.update(carry.tracked, step))

    def user_inputs(self, y0: State) -> tuple:
        """An example of what `user_updates` takes."""
        noise = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self.noise)
        return self.tracking.users.start(self.t0, y0), y0, y0, noise

    def user_updates(self, inputs: tuple, elapsed: Any = 0, h: Any = None) -> PyTree:
        """What the user's trackers carry after a step of (carried, y0, y1, noise)."""
        (carried, y0, y1, noise), h = inputs, self.t0 if h is None else h
        fields: Any = None  # such trackers were traced with their own
        step = Step(fields, self.t0 + elapsed, h, y0, y1, noise.areas(h), self.t0)
        return self.tracking.users.update(carried, step)

    def replayed(self, carried: PyTree, schedule: Schedule, history: History) -> PyTree:
        """`carried` at the saved times, with the user's trackers run on the history."""

        def step(before: PyTree, inputs: tuple) -> tuple[PyTree, PyTree]:
            (t, h, live), path = inputs
            after = self.user_updates((before, *path), t, h)
            if live is not None:
                after = jax.tree.map(lambda *x: jnp.where(live, *x), after, before)
            return after, after

        def part(tree: PyTree, index: Any) -> PyTree:
            return jax.tree.map(lambda x: x[index], tree)

        ys, noise = history
        start = self.tracking.users.start(self.t0, part(ys, 0))
        path = part(ys, np.s_[:-1]), part(ys, np.s_[1:]), noise
        end, rows = lax.scan(step, start, (schedule[:3], path))
        if len(schedule.saved) == 1:
            return self.tracking.with_users(carried, part(end, None))
        rows = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), start, rows)
        return self.tracking.with_users(carried, part(rows, schedule.saved))


def build_dynamics(
    model: AbstractModel,
    method: "Method | None",
    times: Times,
    y0: State,
    track: PyTree = None,
    **options: bool,
) -> Dynamics:
    """Trace the user's functions, for a checked model and states like `y0`.

    The `options` are `Scheme`'s.
    """

    def build(own: list[Array]) -> Dynamics:
        scheme = Scheme(with_values(model, own), method, times.t0, y0, **options)
        return Dynamics(scheme, Tracking(track, scheme, times, y0), times.t0)

    if not (arrays := per_path_arrays(model)):
        return build([])
    # Traced functions hold their numbers as leaves. So one path's dynamics differ from
    # another's in their leaves alone, and finding those is one more traced function.
    first = [x[0, ...] for x in arrays]
    rebuild = stage(lambda own: _Flattened(build(own)), first)
    return dataclasses.replace(rebuild(first).restored(), _rebuild=rebuild)


class _Flattened(eqx.Module):
    """A pytree in a form that a traced function can return: only arrays are leaves."""

    arrays: list
    others: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays, others = eqx.partition(leaves, eqx.is_array)
        self.others = tuple(others)

    def restored(self) -> PyTree:
        return self.structure.unflatten(eqx.combine(self.arrays, list(self.others)))
