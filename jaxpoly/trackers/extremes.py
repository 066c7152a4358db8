"""The highest and lowest values of a level, over continuous time.

A Brownian bridge of variance v from a to b has the maximum
(a + b + √((b − a)² + 2vE)) / 2, for a unit exponential E. Each step draws one.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._math.special import exprel, logrel, ratio, root
from .._trees import replaced
from ..brownian.parts import AbstractPart, AreasWithParts
from ..engine.times import Times
from ..engine.tracking import BuiltinTracker, Step, held_function
from ..solvers.fields import State
from .levels import Volatility, staged_level, volatility

# E comes from a normal that has this correlation with the bridge's area H, as the
# maximum itself does. A step's maximum and minimum then have its square, and the true
# figure is 0.654. Each one's own law is exact whatever this is.
_WITH_AREA = 0.81
# The most that a volatility is taken to grow over a step's standard deviation, as a
# logarithm. Near zero, a square root's slope would otherwise have no bound.
_STEEPEST = 3.0
_SECOND_ORDER = (
    "Second and higher derivatives through {} miss a kink wherever a step sets a new "
    "record. Take differences of first derivatives, with the same key."
)


@dataclasses.dataclass(frozen=True)
class _Excursion(AbstractPart):
    """For each noise, what H leaves open of how far a bridge strays to one side."""

    def join(self, first: AreasWithParts, second: AreasWithParts) -> Array:
        share = first.h / (first.h + second.h)
        return root(share) * first.parts[self] + root(1 - share) * second.parts[self]


class _AbstractExtreme(BuiltinTracker):
    of: Callable[[Array, State], ArrayLike] | None

    _sign: ClassVar[int]

    def __init__(self, of: Callable[[Array, State], ArrayLike] | None = None) -> None:
        self.of = held_function(f"{type(self).__name__}'s of", of, "(t, y)")

    def staged(self, times: Times, y0: State) -> Self:
        return replaced(
            self, of=staged_level(type(self).__name__, self.of, times.t0, y0)
        )

    def limits(self, t0: Array, y0: State) -> Iterator[tuple[int, str]]:
        yield 2, _SECOND_ORDER.format(type(self).__name__)

    def watched(self, t: Array, y: State) -> Any:
        """The level, with its sign changed for a minimum."""
        return self._sign * (y if self.of is None else self.of(t, y))

    def start(self, t0: Array, y0: State) -> Array:
        return self.watched(t0, y0)

    def update(self, carried: Array, step: Step) -> Array:
        level, areas = step.on_piece(self.watched), step.areas
        ends = (step.t, step.y0), (step.t + step.h, step.y1)
        noises = [volatility(level, step.fields, *end) for end in ends]
        (own,) = (areas.parts[part] for part in self.parts)
        normals = _WITH_AREA * ratio(areas.H, root(step.h / 12))
        normals += math.sqrt(1 - _WITH_AREA**2) * own
        # Levels that share their noise then share their excursions too.
        along = noises[0].loadings + noises[1].loadings
        z = ratio(jnp.sum(along * normals), root(jnp.sum(along**2)))
        exponential = -jnp.log(lax.erfc(z / math.sqrt(2)) / 2)
        first, last = (level(*end) for end in ends)
        return jnp.maximum(carried, _peak(first, last, noises, step.h, exponential))

    def landed(self, carried: Array, t: Array, y: State) -> Array:
        return jnp.maximum(carried, self.watched(t, y))

    def value(self, carried: Array) -> Array:
        return self._sign * carried


class Maximum(_AbstractExtreme):
    """The tracker of the highest value of a level since t0, over continuous time.

    Between two steps it is drawn from a Brownian bridge, which is exact for GBM. It is
    a random draw, so a payoff may be any function of it.

    Attributes:
        of: The scalar function of (t, y) to watch. By default, y.

    >>> options = {"key": jax.random.key(0), "paths": 2**16, "steps": 1}
    >>> paths = jp.simulate(jp.GBM(0, 0.2), 100, 1, track=jp.Maximum(), **options)
    >>> print(f"{paths.tracked.mean():.0f}")
    117
    """

    _sign, parts = 1, frozenset([_Excursion("above")])


class Minimum(_AbstractExtreme):
    """The tracker of the lowest value of a level. It is otherwise as `Maximum`."""

    _sign, parts = -1, frozenset([_Excursion("below")])


def _peak(
    first: Array, last: Array, noises: list[Volatility], h: Array, exponential: Array
) -> Array:
    """A bridge's maximum, if the volatility is size · (1 + slope (x − centre))."""
    centre, half = (first + last) / 2, (last - first) / 2
    # Each end gives such a line, and this is their mean.
    (_, size0, slope0), (_, size1, slope1) = noises
    rises = size0 * slope0, size1 * slope1
    size = (size0 + size1 + (rises[0] - rises[1]) * half) / 2
    size = jnp.clip(size, jnp.minimum(size0, size1), jnp.maximum(size0, size1))
    slope = ratio((rises[0] + rises[1]) / 2, size)
    # The line must not be too steep, nor reach zero between the two ends.
    reach = jnp.maximum(size * root(h) / _STEEPEST, abs(half) / (1 - 1e-6))
    slope /= jnp.maximum(abs(slope) * reach, 1)
    a, b = (x * logrel(slope * x) for x in (-half, half))
    top = (a + b + root((b - a) ** 2 + 2 * size**2 * h * exponential)) / 2
    return centre + top * exprel(slope * top)
