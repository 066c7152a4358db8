"""One step of one path: what the path carries, and how that moves."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._compiler import stage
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


def build_dynamics(
    model: AbstractModel,
    method: "Method | None",
    times: Times,
    y0: State,
    track: PyTree = None,
    has_K: bool = True,
) -> Dynamics:
    """Trace the user's functions, for a checked model and states like `y0`."""

    def build(own: list[Array]) -> Dynamics:
        scheme = Scheme(with_values(model, own), method, times.t0, y0, has_K)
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
