"""One step of one path: what the path carries, and how that moves."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._checks import is_traced
from .._compiler import reads, stage, warn_if_differentiated, warn_of_shared_draws
from ..models.base import AbstractModel
from ..models.jump_diffusion import layers
from ..models.per_path import per_path_arrays, with_values
from ..solvers.clamping import depends_on_time
from ..solvers.fields import State
from ..solvers.methods import Method
from .noise import Noise, noise_like
from .poisson import Clock, Jumps
from .scheme import Scheme, step_fields
from .stopping import Stop, chosen, stepped, stop_at
from .times import Times
from .tracking import Step, Tracking


class Carry(NamedTuple):
    """All that changes along a path. The loop treats it as an opaque pytree.

    Attributes:
        stop: Whether it has stopped, if a tracker can stop it.
        clock: Its place among its jumps, and its weight, if the model jumps.
        before: Its state at the step's start and whether it had stopped, if a user's
            tracker must see the step whole, with its jumps.
    """

    y: State
    tracked: PyTree
    stop: Stop | None = None
    clock: Any = None
    before: Any = None

    @property
    def source(self) -> State:
        """The state from which the next step is taken."""
        return self.y if self.stop is None else self.stop.source

    @property
    def stopped(self) -> Array | None:
        return None if self.stop is None else self.stop.stopped


class Dynamics(eqx.Module):
    """A model, a method and trackers, as the map from one `Carry` to the next.

    It is safe to pass to `jit`. If the model has `PerPath` parameters, these are the
    first path's dynamics, and `of_path` gives any other's.
    """

    scheme: Scheme
    tracking: Tracking
    t0: Array
    jumps: Jumps | None = None
    _rebuild: Callable[[list[Array]], "_Flattened"] | None = None

    def of_path(self, own: list[Array]) -> "Dynamics":
        """Those of a path whose entries of the model's `per_path_arrays` are `own`."""
        return self if self._rebuild is None else self._rebuild(own).restored()

    @property
    def noise(self) -> Noise:
        """The shapes of the noise that a step needs."""
        return noise_like(self.scheme.like, self.scheme.parts | self.tracking.parts)

    @property
    def accumulates(self) -> bool:
        """Whether a tracker or a clock may sum over steps that the state forgets."""
        return self.tracking.track is not None or self.jumps is not None

    def depends_on_time(self, y0: State) -> bool:
        """Whether the fields or a tracker read t."""
        return (
            depends_on_time(self.scheme.fields, self.t0, y0)
            or self.tracking.reads_time(self.scheme, self.t0, y0)
            or (self.jumps is not None and reads(self.jumps.values, self.t0, y0)[0])
        )

    def with_warnings(self, y0: State, *inputs: PyTree) -> tuple:
        """(self, *inputs), in which a derivative that the fields spoil will warn."""
        limits, scheme = [], self.scheme
        if self._rebuild is None:  # or else each path may have been given its own key
            warn_of_shared_draws("The model or a tracker", self, self._user_values, y0)
        if is_traced((self, inputs)):
            limits += self.tracking.limits(self.t0, y0)
            if scheme.rough:
                limits += scheme.rough.limits(scheme.fields, self.t0, y0)
            if self.jumps:
                limits += self.jumps.limits(self.t0, y0)
        return warn_if_differentiated((self, *inputs), limits)

    def _user_values(self, y: State) -> PyTree:
        """What each of the user's functions gives at a state."""
        t, (carried, *_, noise, _) = self.t0, self.user_inputs(y)
        return (
            self.scheme.fields.values(t, y),
            self.tracking.watched(t, y),
            self.user_updates((carried, y, y, noise, None)),
            self.jumps and self.jumps.values(t, y),
        )

    def start(self, y0: State) -> Carry:
        tracked = self.tracking.start(self.t0, y0)
        carry = Carry(y0, tracked, stop_at(self.tracking, tracked, y0, y0))
        if self.jumps is None:
            return carry
        before = (y0, carry.stopped) if self.tracking.has_users else None
        return carry._replace(clock=Clock.unwound(self.t0.dtype), before=before)

    def step(self, elapsed: Array, h: Array, carry: Carry, noise: Noise) -> Carry:
        """The carry after a step of length h, from the time `elapsed` since t0.

        It takes no jumps: `Jumping` puts those on either side of it.
        """
        areas = noise.areas(h, self.scheme.parts)
        y1 = self.scheme.advance(self.t0 + elapsed, h, carry.source, areas)
        return self.moved_to(y1, elapsed, h, carry, noise)

    def moved_to(
        self, y1: State, elapsed: Array, h: Array, carry: Carry, noise: Noise
    ) -> Carry:
        """The carry after a step that ends at `y1`."""
        if self.tracking.track is None:
            return carry._replace(y=y1)
        tracking = self.tracking.without_users if self.jumps else self.tracking
        t, areas = self.t0 + elapsed, noise.areas(h, {"K", *tracking.parts})
        fields = step_fields(self.scheme.fields, self.t0, t, h, carry.source)
        step = Step(fields, t, h, carry.source, y1, areas, self.t0)
        if carry.stop is None:
            return carry._replace(y=y1, tracked=tracking.update(carry.tracked, step))
        y, tracked, stop = stepped(tracking, step, carry.y, carry.tracked, carry.stop)
        return carry._replace(y=y, tracked=tracked, stop=stop)

    def landed(self, t: Array, y: State, carry: Carry) -> Carry:
        """The carry after a jump to `y`."""
        tracked = self.tracking.landed(carry.tracked, t, y)
        stop = stop_at(self.tracking, tracked, y, carry.source)
        return carry._replace(y=y, tracked=tracked, stop=stop)

    def has_failed(self, elapsed: Array, last: Carry) -> Array:
        """Whether a path that ends so has overflowed or left the fields' domain."""
        # The fields need not have a value where a path stops.
        failed = self.scheme.has_failed(self.t0, elapsed, last.source)
        if last.stop is not None:
            finite = [jnp.isfinite(x).all() for x in jax.tree.leaves(last.y)]
            failed = jnp.where(last.stop.stopped, ~jnp.stack(finite).all(), failed)
        if last.clock is not None:
            failed |= last.clock.bad_rate | last.clock.overran
        return failed

    def user_inputs(self, y0: State) -> tuple:
        """An example of what `user_updates` takes."""
        noise = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self.noise)
        return self.tracking.users.start(self.t0, y0), y0, y0, noise, None

    def user_updates(self, inputs: tuple, elapsed: Any = 0, h: Any = None) -> PyTree:
        """What the user's trackers carry after a step.

        The inputs are (carried, y0, y1, noise, whether the path had stopped).
        """
        (carried, y0, y1, noise, stopped), h = inputs, self.t0 if h is None else h
        fields: Any = None  # such trackers were traced with their own
        step = Step(fields, self.t0 + elapsed, h, y0, y1, noise.areas(h), self.t0)
        return chosen(stopped, carried, self.tracking.users.update(carried, step))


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
        continuous, kinds = layers(with_values(model, own))
        scheme = Scheme(continuous, method, times.t0, y0, **options)
        tracking = Tracking(track, scheme, times, y0, jumps=bool(kinds))
        jumps = Jumps(kinds, times.t0, y0) if kinds else None
        return Dynamics(scheme, tracking, times.t0, jumps)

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
