"""The chance that a path has touched no barrier."""

import math
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compiler import debugging, is_smooth, warn_if_differentiated
from ..engine.scheme import Scheme
from ..engine.tracking import Step
from ..solvers.fields import State
from .barriers import AbstractBarriers, Side
from .bridge import stays_between, stays_clear
from .crossings import is_differentiated, smoothly_clear, with_kinks
from .landings import AcrossJumps

_STEADY = 1.1  # a volatility that changes less in a step is ten steps' moves from zero
_THIRD_ORDER = (
    "Third and higher derivatives through Survival are wrong, since they miss kinks at "
    "the barriers. Take differences of second derivatives, with the same key."
)


class Survival(AbstractBarriers):
    """The tracker of the chance that a path has stayed strictly between barriers.

    It is the chance given the path's states at the steps, so barriers are watched
    continuously. Multiply a payoff by it to knock the payoff out: the mean then has
    the right first and second derivatives. Each step is taken as a Brownian bridge,
    with distances in units of the diffusion, which is exact for GBM.

    Attributes:
        lower: A number, a function of t, or None. It may be −∞ at some times.
        upper: Likewise.
        of: The scalar function of (t, y) that the barriers bound. By default, y.

    >>> model, key = jp.IGBM(a=0.1, b=0.04, sigma=0.6), jax.random.key(0)
    >>> options = {"key": key, "paths": 2**14, "steps": 8, "sampler": "sobol"}
    >>> track = jp.Survival(upper=0.1)
    >>> chance = jp.expectation(
    ...     lambda ys, alive: alive[-1], model, 0.06, 1, track=track, **options
    ... )
    >>> print(f"{chance.value:.2f}")
    0.72
    """

    def specialised(self, scheme: Scheme) -> "Survival":
        if type(self) is not Survival or (self.of is None and _keeps_noise(scheme)):
            return self
        return _SmoothedSurvival(self.lower, self.upper, self.of)

    def across_jumps(self) -> AcrossJumps:
        return AcrossJumps(self)

    def start(self, t0: Array, y0: State) -> Array:
        return jnp.sign(jnp.maximum(self.nearest(t0, y0), 0))

    def update(self, carried: Array, step: Step) -> Array:
        sides, _ = self.sides(step)
        return _times(
            carried, _stays(sides.values(), jnp.where(carried < 1, -1.0, 0.0))
        )

    def on_leaving(self, carried: Any, t: Array, y: State) -> Array:
        """The value, if a jump to `y` were to end outside."""
        return jnp.zeros_like(t)

    def reach(self, carried: Any) -> Array:
        """The chance as derivatives see it, which may outlast the true one."""
        return carried


class _SmoothedSurvival(Survival):
    """`Survival` of a level whose volatility may vanish, so that the chance may jump.

    Beside the chance it carries a smoothed one, whose derivatives it reports. A step is
    smoothed if an end has no volatility. If only one end has none, so are those that
    follow, until the volatility is steady. Otherwise the two chances are the same.
    """

    def start(self, t0: Array, y0: State) -> Any:
        chance, no = super().start(t0, y0), jnp.zeros((), bool)
        return chance, chance, no, no

    def update(self, carried: Any, step: Step) -> Any:
        chance, smoothed, was_smoothed, near_zero = carried
        sides, volatilities = self.sides(step)
        kinks = jnp.where(was_smoothed, 1.0, jnp.where(smoothed < 1, -1.0, 0.0))
        stays = _stays(sides.values(), kinks)
        low, high = jnp.minimum(*volatilities), jnp.maximum(*volatilities)
        near_zero = (near_zero | (low == 0)) & (high > _STEADY * low)
        smooths = near_zero | (high == 0)
        if step.after_jump is not None:  # a landing has its own kernel
            smooths &= ~step.after_jump
        smoothly = math.prod(smoothly_clear(x.gaps, x.units) for x in sides.values())
        smoothly = jnp.where(smooths & is_differentiated(stays), smoothly, stays)
        flags = (x & is_differentiated(stays) for x in (smooths, near_zero))
        return _times(chance, stays), _times(smoothed, smoothly), *flags

    def value(self, carried: Any) -> Array:
        chance, smoothed, *_ = carried
        zero = smoothed - lax.stop_gradient(smoothed)
        return lax.stop_gradient(chance) + jnp.where(is_differentiated(zero), zero, 0)

    def reach(self, carried: Any) -> Array:
        return carried[1]


def _times(chance: Array, stays: Array) -> Array:
    """A chance of 0 stays 0, even if the path goes on to overflow."""
    return jnp.where(chance == 0, 0, chance * stays)


def _stays(sides: Collection[Side], kinks: Array) -> Array:
    """The chance of touching no barrier, with so many `kinks` at the step's start.

    Each step adds the kink at its end. The next step vanishes there too, so their
    product has no kink, and it takes that one back: −1. It adds its own, +1, if the
    path or the barrier has jumped, or the last step was smoothed. The first step's
    start is no random point, and has 0.
    """
    pairs = [side.distances() for side in sides]
    stays = stays_clear if len(pairs) == 1 else stays_between
    touches = jnp.stack([x for pair in pairs for x in pair]).min() == 0
    chance = jnp.where(touches, 0, stays(*pairs))
    for (first, last), side in zip(pairs, sides, strict=True):
        chance = with_kinks(chance, first, jnp.where(side.jumped, 1, kinks))
        chance = with_kinks(chance, last, 1)
    return warn_if_differentiated(chance, [(3, _THIRD_ORDER)])


def _keeps_noise(scheme: Scheme) -> bool:
    """Whether a scalar state's noise is smooth, and so cannot stop for a while."""
    fields, x = scheme.fields, jax.ShapeDtypeStruct((), scheme.like.dtype)
    return scheme.closed or (
        not debugging()
        and is_smooth(lambda at: fields.along(fields.ones(at[1]))(*at), (x, x))
    )
