"""Barriers on a level, and how far a step's two ends are from each."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _checks, _trees
from .._math.special import root
from ..engine.times import Times
from ..engine.tracking import BuiltinTracker, Step, held_function
from ..solvers.clamping import margin
from ..solvers.fields import State
from .bridge import Distances
from .levels import Volatility, staged_level, staged_number, volatility

Barrier = ArrayLike | Callable[[Array], ArrayLike] | None

_FAR = 1e4  # a distance, in a step's standard deviations, that is as good as infinite
_CHECKED_TIMES = 257
# The noise's size at a barrier, as a multiple of that at the path, is held to this.
_RATIOS = 1e-9, 8.0
_JUMP = 0.01  # in a step's standard deviations: above rounding, and too small to matter


class Side(NamedTuple):
    """One step, as one barrier sees it."""

    gaps: Distances  # how far inside the barrier the two ends are
    units: Distances  # the step's standard deviation, by which to measure each gap
    jumped: Array  # whether the path or the barrier did, at the step's start

    def distances(self) -> Distances:
        """Each gap in its unit, and 0 for an end that is outside."""

        def distance(gap: Array, unit: Array) -> Array:
            far = gap > _FAR * unit
            return jnp.where(
                far, _FAR, _finite(gap) / jnp.where(far | (unit == 0), 1, unit)
            )

        return distance(self.gaps[0], self.units[0]), distance(
            self.gaps[1], self.units[1]
        )


class AbstractBarriers(BuiltinTracker):
    """A tracker of a level between a lower barrier and an upper one."""

    lower: Any
    upper: Any
    of: Callable[[Array, State], ArrayLike] | None

    def __init__(
        self,
        lower: Barrier = None,
        upper: Barrier = None,
        of: Callable[[Array, State], ArrayLike] | None = None,
    ) -> None:
        name = type(self).__name__
        if lower is None and upper is None:
            raise ValueError(f"{name} needs a lower barrier, an upper one, or both")
        self.lower, self.upper = _held("lower", lower), _held("upper", upper)
        self.of = held_function(f"{name}'s of", of, "(t, y)")
        if eqx.is_array(self.lower) and eqx.is_array(self.upper):
            _check_order(self.lower, self.upper)

    def staged(self, times: Times, y0: State) -> Self:
        name, t0 = type(self).__name__, times.t0

        def staged(side: str, given: Any) -> Any:
            if callable(given):
                return staged_number(f"{name}'s {side}", given, t0)
            return None if given is None else _trees.as_array(given, t0.dtype)

        of = staged_level(name, self.of, t0, y0)
        lower, upper = staged("lower", self.lower), staged("upper", self.upper)
        if lower is not None and upper is not None:
            _check_corridor(lower, upper, times)
        return _trees.replaced(self, lower=lower, upper=upper, of=of)

    def _level(self, t: Array, y: State) -> Any:
        return y if self.of is None else self.of(t, y)

    def gaps(self, t: Array, y: State) -> dict[int, Array]:
        """How far inside each barrier the path is, by the sign of the way in."""
        level = self._level(t, y)
        barriers = {1: self.lower, -1: self.upper}
        gaps = {
            inward: inward * (level - _at(barrier, t))
            for inward, barrier in barriers.items()
            if barrier is not None
        }
        if len(gaps) == 1:
            return gaps
        crossed = _at(self.lower, t) > _at(self.upper, t)
        return _trees.nan_unless(~crossed, gaps)

    def watched(self, t: Array, y: State) -> tuple:
        return self._level(t, y), _at(self.lower, t), _at(self.upper, t)

    def nearest(self, t: Array, y: State) -> Array:
        """The least of the gaps."""
        return jnp.stack(list(self.gaps(t, y).values())).min()

    def sides(self, step: Step) -> tuple[dict[int, Side], list[Array]]:
        """The step as each barrier sees it, and the volatilities at its ends."""
        level, gaps = step.on_piece(self._level), step.on_piece(self.gaps)
        ends = (step.t, step.y0), (step.t + step.h, step.y1)
        noises = [volatility(level, step.fields, *end) for end in ends]
        first, last = (gaps(*end) for end in ends)
        rounding = margin(step.t, step.h, step.t0)
        earlier = step.t + jnp.where(step.t > step.t0, -rounding, rounding)
        sides = {}
        for inward, before in self.gaps(earlier, step.y0).items():
            pair = first[inward], last[inward]
            units = _units(pair, inward, noises, step.h)
            least = _JUMP * units[0]
            jumped = (before > pair[0] + least) | (before < pair[0] - least)
            jumped |= step.after_jump is not None and step.after_jump
            sides[inward] = Side(pair, units, jumped)
        return sides, [x.size for x in noises]


def _units(
    gaps: Distances, inward: int, noises: list[Volatility], h: Array
) -> Distances:
    """√h times the harmonic mean across each end's gap of a volatility linear in x."""
    first, last = (
        size * _logarithmic_mean(jnp.clip(1 - inward * slope * _finite(gap), *_RATIOS))
        for gap, (_, size, slope) in zip(gaps, noises, strict=True)
    )
    # Noise that vanishes at one end has not vanished over the whole step.
    first, last = jnp.maximum(first, last / 4), jnp.maximum(last, first / 4)
    return first * root(h), last * root(h)


def _finite(gap: Array) -> Array:
    return jnp.where(gap == jnp.inf, 0, jnp.maximum(gap, 0))


def _logarithmic_mean(ratio: Array) -> Array:
    """(ratio − 1) / log(ratio), the harmonic mean of a line from 1 to `ratio`."""
    x = ratio - 1
    near = abs(x) < 0.01
    series = 1 + x * (1 / 2 - x * (1 / 12 - x * (1 / 24 - x * 19 / 720)))
    return jnp.where(near, series, x / jnp.log(jnp.where(near, 2, ratio)))


def _at(barrier: Any, t: Array) -> Any:
    return barrier(t) if callable(barrier) else barrier


def _held(name: str, barrier: Barrier) -> Any:
    if barrier is None or callable(barrier):
        return held_function(name, barrier, "t")
    _checks.require(name, barrier, lambda x: x == x, "a number")
    _checks.scalar(name, barrier)
    return _trees.as_float(barrier)


def _check_order(lower: Any, upper: Any, ts: Any = None) -> None:
    if _checks.is_traced((lower, upper)):
        return
    lower, upper = np.broadcast_arrays(*np.atleast_1d(lower, upper))
    if (crossed := lower > upper).any():
        i = crossed.argmax()
        raise ValueError(
            f"The lower barrier must not be above the upper, got lower={lower[i]:g} "
            f"and upper={upper[i]:g}" + ("" if ts is None else f" at t={ts[i]:g}")
        )


def _check_corridor(lower: Any, upper: Any, times: Times) -> None:
    """Look for a crossing of barriers that move. One that this misses gives NaN."""
    if (callable(lower) or callable(upper)) and not _checks.is_traced(times):
        shares = (np.arange(_CHECKED_TIMES) + 0.5) / _CHECKED_TIMES
        ts = np.asarray(times.t0) + np.asarray(times.saved)[-1] * shares
        ts = ts.astype(times.t0.dtype)
        lower, upper = _sampled((lower, upper), ts)
        _check_order(lower, upper, ts)


@jax.jit
def _sampled(barriers: tuple, ts: Array) -> list[Array]:
    return jax.vmap(lambda t: [_at(barrier, t) for barrier in barriers])(ts)
