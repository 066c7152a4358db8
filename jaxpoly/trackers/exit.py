"""First exit from between two barriers: by which side, and after how long."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._math.special import ratio
from .._trees import combine, replaced
from ..engine.scheme import Scheme
from ..engine.stopping import AbstractStopper, chosen
from ..engine.tracking import Step
from ..solvers.fields import State
from .barriers import AbstractBarriers
from .bridge import leaves_by
from .landings import StoppingAcrossJumps
from .survival import Survival

_NEGLIGIBLE = 1e-6  # a smoothed chance of survival, which then no derivative needs


class Exits(NamedTuple):
    """What `Exit` tracks. The first three are chances, and add up to 1."""

    lower: Array
    upper: Array
    inside: Array
    time: Array


class Exit(AbstractBarriers, AbstractStopper):
    """The tracker of first exit from between barriers. It stops the path.

    It tracks `.lower` and `.upper`, the chance of having left by each barrier;
    `.inside`, that of neither; and `.time`, the mean time spent inside. As in
    `Survival`, they are given the path's states at the steps, so the barriers are
    watched continuously, and their means have the right derivatives.

    The path stops on the barrier when a step ends outside, or where a jump lands
    outside, and so do its other trackers. One that may have left between two steps
    goes on, so multiply by `.inside` whatever you read from `ys`.

    Attributes:
        lower: A number, a function of t, or None.
        upper: Likewise.
        of: The scalar function of (t, y) that the barriers bound. By default, y.

    >>> options = {"key": jax.random.key(0), "paths": 2**14, "steps": 8}
    >>> paths = jp.simulate(jp.GBM(0, 1), 1, 8, track=jp.Exit(0.5, 2), **options)
    >>> print(f"{paths.tracked.upper.mean():.2f}")
    0.33
    """

    _survival: Any = eqx.field(default=None, repr=False)

    def specialised(self, scheme: Scheme) -> Self:
        survival = Survival(self.lower, self.upper, self.of).specialised(scheme)
        return replaced(self, _survival=survival)

    def across_jumps(self) -> StoppingAcrossJumps:
        return StoppingAcrossJumps(self)

    def start(self, t0: Array, y0: State) -> tuple[Any, Exits]:
        survival, zero = self._survival.start(t0, y0), jnp.zeros_like(t0)
        left = 1 - self._survival.value(survival)
        return survival, _moved(
            Exits(zero, zero, zero + 1, zero), left, self._nears_upper(t0, y0)
        )

    def value(self, carried: tuple[Any, Exits]) -> Exits:
        return carried[1]

    def update(self, carried: tuple[Any, Exits], step: Step) -> tuple[Any, Exits]:
        survival, before = self._survival.update(carried[0], step), carried[1]
        inside = self._survival.value(survival)
        # The mean of `inside` is the survival function, so this is the trapezium rule.
        exits = before._replace(
            time=before.time + step.h * (before.inside + inside) / 2
        )
        nears_upper = self.lower is None
        if self.lower is not None and self.upper is not None:
            sides, _ = self.sides(step)
            lower, upper = sides[1].distances(), sides[-1].distances()
            nears_upper = upper[1] < lower[1]
            start, end = chosen(nears_upper, lower, upper)
            by_far = leaves_by(start, end, lower[0] + upper[0])
            by_far = jnp.where(before.inside == 0, 0, before.inside * by_far)
            exits = _moved(
                exits, jnp.clip(by_far, 0, before.inside - inside), ~nears_upper
            )
        exits = _moved(exits, exits.inside - inside, nears_upper)
        return survival, exits._replace(inside=inside)

    def on_leaving(self, carried: tuple[Any, Exits], t: Array, y: State) -> Exits:
        """The value, if a jump to `y` were to end outside."""
        return _moved(carried[1], carried[1].inside, self._nears_upper(t, y))

    def _nears_upper(self, t: Array, y: State) -> Any:
        gaps = self.gaps(t, y)
        return gaps[-1] < gaps[1] if len(gaps) == 2 else self.lower is None

    def has_left(self, carried: tuple) -> Array:
        return self._survival.value(carried[0]) == 0

    def follows(self, carried: tuple) -> Array:
        return self._survival.reach(carried[0]) > _NEGLIGIBLE

    def crossing(self, step: Step) -> State:
        """Where the line between the step's ends meets the barrier."""
        gaps, end = step.on_piece(self.gaps), step.t + step.h
        if self.of is None:
            _, lower, upper = step.on_piece(self.watched)(end, step.y1)
            return jnp.clip(step.y1, lower, upper)
        share = jnp.ones_like(end)
        for inward, first in gaps(step.t, step.y0).items():
            last = gaps(end, step.y1)[inward]
            first, last = chosen(last <= 0, (jnp.maximum(first, 0), last), (1.0, 0.0))
            share = jnp.minimum(share, ratio(first, first - last))
        return chosen(
            share > 0, combine((1 - share, step.y0), (share, step.y1)), step.y0
        )


def _moved(exits: Exits, chance: Array, upper: Any) -> Exits:
    """With that much of the chance of being inside gone to one side."""
    return exits._replace(
        lower=exits.lower + jnp.where(upper, 0, chance),
        upper=exits.upper + jnp.where(upper, chance, 0),
        inside=exits.inside - chance,
    )
