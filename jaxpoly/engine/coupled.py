"""Fine and coarse solves on one Brownian path, for errors and multilevel sums."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .noise import Noise
from .samplers import AbstractSource, Barrier
from .step import Carry
from .steppers import AbstractStepper, Interval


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
        fine: AbstractStepper,
        coarse: list[AbstractStepper],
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


class Twin(AbstractSource):
    """If `active`, the antithetic twin of a source that has no memory.

    The twin takes the increments within each pair of steps in the opposite order (Giles
    and Szpruch, 2014). It is a Brownian motion too, with the same W over the pair, and
    the opposite area between noises. So the error that a coarse step makes in that area
    cancels in the mean of the two.
    """

    source: AbstractSource
    active: Bool[Array, ""]

    def draw(
        self, k: Array, h: Array, memory: None, barrier: Barrier
    ) -> tuple[Noise, None]:
        own, _ = self.source.draw(jnp.where(self.active, k ^ 1, k), h, None, barrier)
        parts = {part: part.reversed(z) for part, z in own.parts.items()}
        twin = Noise(own.W, -own.H, own.K, parts, own.standard)
        return jax.tree.map(lambda *x: jnp.where(self.active, *x), twin, own), None
