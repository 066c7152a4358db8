"""One step of a whole block of paths."""

import abc
import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._compiler import VectorisedStep
from .noise import Noise
from .step import Carry, Dynamics


class Interval(NamedTuple):
    """Step k, from t to t + h since t0. Unless it is `live`, it must change nothing."""

    k: Any
    t: Array
    h: Array
    live: Any = True


class AbstractStepper(abc.ABC):
    """What the loop steps. Its state is a pytree with the paths along the last axis."""

    @abc.abstractmethod
    def start(self) -> PyTree:
        """The state before the first step."""

    @abc.abstractmethod
    def __call__(self, state: PyTree, interval: Interval, noise: Noise) -> PyTree:
        """The state after one more step."""

    @abc.abstractmethod
    def carries(self, state: PyTree) -> PyTree[Carry]:
        """What the paths carry in that state, with the paths along the first axis."""


class Stepper(AbstractStepper):
    """One path's `Dynamics`, vectorised over a block.

    Args:
        y0s: Each path's start.
        own: Each path's own parameters.
        noise: The shapes of one path's noise.
        masks: Whether some steps will not be live.
        scalarises: Whether to rewrite the step for vectors, which one path cannot fill.
        move: What to do in place of `Dynamics.step`, with any pytree as its noise.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        y0s: PyTree,
        own: list[Array],
        noise: Noise,
        masks: bool = False,
        scalarises: bool = True,
        move: Callable[..., Carry] = Dynamics.step,
    ) -> None:
        def step(interval: Interval, carry: Carry, inputs: tuple) -> Carry:
            noise, own = inputs
            moved = move(dynamics.of_path(own), interval.t, interval.h, carry, noise)
            if not masks:
                return moved
            return jax.tree.map(lambda *x: jnp.where(interval.live, *x), moved, carry)

        self._start = jax.vmap(lambda y0, own: dynamics.of_path(own).start(y0))(
            y0s, own
        )
        # A path's own parameters never change, so they go in beside its noise.
        self._own = [jnp.moveaxis(x, 0, -1) for x in own]
        carry, own = jax.tree.map(_one_path, (self._start, own))
        time = Interval(None, dynamics.t0, dynamics.t0)
        self._step = (
            VectorisedStep(step, time, carry, (noise, own))
            if scalarises
            else _Mapped(step)
        )

    def start(self) -> PyTree:
        return self._step.enter(self._start)

    def __call__(self, state: PyTree, interval: Interval, noise: PyTree) -> PyTree:
        return self._step(interval._replace(k=None), state, (noise, self._own))

    def carries(self, state: PyTree) -> Carry:
        return self._step.leave(state)

    def of_paths(self, places: Array) -> "Stepper":
        """The stepper for just these of the block's paths."""
        some = copy.copy(self)
        some._own = [x[..., places] for x in self._own]
        return some

    def adopted(self, state: PyTree, other: "Stepper") -> PyTree:
        """Another's state, in the form that this one steps."""
        if jax.tree.structure(state) == jax.tree.structure(self.start()):
            return state
        return self._step.enter(other.carries(state))


class _Mapped:
    """The interface of `VectorisedStep`, by a plain `vmap`."""

    def __init__(self, step: Callable) -> None:
        self._step = jax.vmap(step, (None, -1, -1), -1)

    def __call__(self, *args: PyTree) -> Carry:
        return self._step(*args)

    enter = staticmethod(jax.vmap(lambda carry: carry, 0, -1))
    leave = staticmethod(jax.vmap(lambda carry: carry, -1, 0))


def _one_path(x: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape[1:], x.dtype)


class Recording(AbstractStepper):
    """A stepper whose state also holds the noise of its last step."""

    def __init__(self, stepper: AbstractStepper, silence: Noise) -> None:
        self._stepper, self._silence = stepper, silence

    def start(self) -> tuple:
        return self._stepper.start(), self._silence

    def __call__(self, state: tuple, interval: Interval, noise: Noise) -> tuple:
        return self._stepper(state[0], interval, noise), noise

    def carries(self, state: tuple) -> tuple[Carry, Noise]:
        noise = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), state[1])
        return self._stepper.carries(state[0]), noise
