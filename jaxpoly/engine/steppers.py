"""One step of a whole block of paths: alone, or with coarser solves beside it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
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
    """

    def __init__(
        self,
        dynamics: Dynamics,
        y0s: PyTree,
        own: list[Array],
        noise: Noise,
        masks: bool = False,
        scalarises: bool = True,
    ) -> None:
        def step(interval: Interval, carry: Carry, inputs: tuple) -> Carry:
            noise, own = inputs
            moved = dynamics.of_path(own).step(interval.t, interval.h, carry, noise)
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

    def __call__(self, state: PyTree, interval: Interval, noise: Noise) -> PyTree:
        return self._step(interval._replace(k=None), state, (noise, self._own))

    def carries(self, state: PyTree) -> Carry:
        return self._step.leave(state)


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

    def __init__(self, stepper: Stepper, silence: Noise) -> None:
        self._stepper, self._silence = stepper, silence

    def start(self) -> tuple:
        return self._stepper.start(), self._silence

    def __call__(self, state: tuple, interval: Interval, noise: Noise) -> tuple:
        return self._stepper(state[0], interval, noise), noise

    def carries(self, state: tuple) -> tuple[Carry, Noise]:
        noise = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), state[1])
        return self._stepper.carries(state[0]), noise


class Coupled(AbstractStepper):
    """A fine solve, and coarse ones on the same Brownian path.

    A coarse step is driven by the joined noise of `ratio` fine steps. The state is the
    fine solve's, the coarse ones', and the noise since the last coarse step.

    Args:
        silence: A block's noise that is zero, and not standard.
        active: Whether to take the coarse steps at all.
    """

    def __init__(
        self,
        fine: Stepper,
        coarse: list[Stepper],
        silence: Noise,
        ratio: Any,
        active: Any = True,
    ) -> None:
        self._fine, self._coarse, self._silence = fine, coarse, silence
        self._ratio, self._active = ratio, active

    def start(self) -> tuple:
        return self._fine.start(), [x.start() for x in self._coarse], self._silence

    def __call__(self, state: tuple, interval: Interval, noise: Noise) -> tuple:
        (fine, coarse, joined), (k, t, h, _) = state, interval
        noise, earlier = noise.over(h), k % self._ratio
        elapsed = earlier.astype(h.dtype) * h
        joined = jax.tree.map(lambda x: jnp.where(earlier, x, 0), joined)
        joined = joined.join(elapsed, noise, h)
        whole = Interval(k // self._ratio, t - elapsed, elapsed + h)

        def stepped() -> list:
            pairs = zip(self._coarse, coarse, strict=True)
            return [stepper(state, whole, joined) for stepper, state in pairs]

        due = self._active & (earlier == self._ratio - 1)
        coarse = lax.cond(due, stepped, lambda: coarse)
        return self._fine(fine, interval, noise), coarse, joined

    def carries(self, state: tuple) -> list[Carry]:
        """The fine solve's, then each coarse one's."""
        pairs = zip([self._fine, *self._coarse], [state[0], *state[1]], strict=True)
        return [stepper.carries(each) for stepper, each in pairs]
