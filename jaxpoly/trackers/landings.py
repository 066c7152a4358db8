"""Barriers for a model that jumps, where a path may leave by landing outside.

If noise moves the level next, the chance of survival falls continuously to zero as a
landing nears the barrier, and pathwise derivatives are right. Otherwise it drops there
at once. So the nearest such landing is carried, and compared with the barrier only in
`value`, where `expectation` sees the comparison and gives it a derivative.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..engine.stopping import AbstractStopper, chosen
from ..engine.tracking import BuiltinTracker, Step
from ..solvers.fields import State


class _Landing(NamedTuple):
    """How far inside the barriers it was, and what to report if that is zero.

    Every landing outside has a gap of exactly zero. The kernel then takes only the
    paths inside, and need not know how the others would have gone on.
    """

    gap: Array
    reported: PyTree


class _Carried(NamedTuple):
    between: PyTree
    nearest: _Landing
    earlier: _Landing  # the nearest before the last
    just_landed: Array


class AcrossJumps(BuiltinTracker):
    """A tracker of barriers, which `between` follows from each jump to the next."""

    between: Any

    def start(self, t0: Array, y0: State) -> _Carried:
        between = self.between.start(t0, y0)
        none = _Landing(jnp.full_like(t0, jnp.inf), self.between.value(between))
        return _Carried(between, none, none, jnp.zeros((), bool))

    def landed(self, carried: _Carried, t: Array, y: State) -> _Carried:
        between, earlier = carried.between, carried.nearest
        gap = jnp.maximum(self.between.nearest(t, y), 0)
        landing = _Landing(gap, self.between.on_leaving(between, t, y))
        nearest = chosen(gap < earlier.gap, landing, earlier)
        return _Carried(between, nearest, earlier, jnp.ones((), bool))

    def update(self, carried: _Carried, step: Step) -> _Carried:
        between, nearest, earlier, just_landed = carried
        between = self.between.update(between, step._replace(after_jump=just_landed))
        _, (noise, _) = self.between.sides(step)
        nearest = chosen((noise > 0) & (nearest.gap > 0), earlier, nearest)
        return _Carried(between, nearest, nearest, jnp.zeros((), bool))

    def value(self, carried: _Carried) -> PyTree:
        gap, reported = carried.nearest
        return chosen(gap > 0, self.between.value(carried.between), reported)

    def watched(self, t: Array, y: State) -> PyTree:
        return self.between.watched(t, y)


class StoppingAcrossJumps(AcrossJumps, AbstractStopper):
    """The same for one that stops the path."""

    def has_left(self, carried: _Carried) -> Array:
        return (carried.nearest.gap == 0) | self.between.has_left(carried.between)

    def follows(self, carried: _Carried) -> Array:
        return (carried.nearest.gap > 0) & self.between.follows(carried.between)

    def crossing(self, step: Step) -> State:
        return self.between.crossing(step)
