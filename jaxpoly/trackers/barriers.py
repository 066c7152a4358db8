"""The chance that a path has touched no barrier."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .. import _checks, _trees
from .._compiler import debugging, is_smooth, warn_if_differentiated
from .._math.special import root
from ..engine.scheme import Scheme
from ..engine.times import Times
from ..engine.tracking import BuiltinTracker, Step, held_function, staged_function
from ..solvers.clamping import margin
from ..solvers.fields import Field, Fields, State, derivative_along
from .bridge import Distances, stays_between, stays_clear
from .crossings import is_differentiated, smoothly_clear, with_kinks

Barrier = ArrayLike | Callable[[Array], ArrayLike] | None

_FAR = 1e4  # a distance, in a step's standard deviations, that is as good as infinite
_CHECKED_TIMES = 257
# The noise's size at a barrier, as a multiple of that at the path, is held to this.
_RATIOS = 1e-9, 8.0
_JUMP = 0.01  # in a step's standard deviations: above rounding, and too small to matter
_STEADY = 1.1  # a volatility that changes less in a step is ten steps' moves from zero
_THIRD_ORDER = (
    "Third and higher derivatives through Survival are wrong, since they miss kinks at "
    "the barriers. Take differences of second derivatives, with the same key."
)


class _Side(NamedTuple):
    """One step, as one barrier sees it."""

    gaps: Distances  # how far inside the barrier the two ends are
    units: Distances  # the step's standard deviation, by which to measure each gap
    jumped: Array  # whether the barrier did, at the step's start


class Survival(BuiltinTracker):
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

    lower: Any
    upper: Any
    of: Callable[[Array, State], ArrayLike] | None

    def __init__(
        self,
        lower: Barrier = None,
        upper: Barrier = None,
        of: Callable[[Array, State], ArrayLike] | None = None,
    ) -> None:
        if lower is None and upper is None:
            raise ValueError("Survival needs a lower barrier, an upper one, or both")
        self.lower, self.upper = _held("lower", lower), _held("upper", upper)
        self.of = held_function("Survival's of", of, "(t, y)")
        if eqx.is_array(self.lower) and eqx.is_array(self.upper):
            _check_order(self.lower, self.upper)

    def staged(self, times: Times, y0: State) -> Self:
        t0 = times.t0
        if self.of is None and not _is_scalar(y0):
            raise ValueError(
                "Survival watches one number, but the state is "
                f"{eqx.tree_pformat(y0)}: say which, as in of=lambda t, y: y[0]"
            )

        def scalar(name: str, given: Any, *args: Any) -> Any:
            if not callable(given):
                return None if given is None else _trees.as_array(given, t0.dtype)
            function = staged_function(f"Survival's {name}", given, *args)
            if not _is_scalar(shape := jax.eval_shape(function.__call__, *args)):
                raise ValueError(
                    f"Survival's {name} must give one number, got "
                    f"{eqx.tree_pformat(shape)}: use a tracker for each"
                )
            return function

        lower, upper = scalar("lower", self.lower, t0), scalar("upper", self.upper, t0)
        if lower is not None and upper is not None:
            _check_corridor(lower, upper, times)
        return _trees.replaced(
            self, lower=lower, upper=upper, of=scalar("of", self.of, t0, y0)
        )

    def specialised(self, scheme: Scheme) -> "Survival":
        if type(self) is not Survival or (self.of is None and _keeps_noise(scheme)):
            return self
        return _SmoothedSurvival(self.lower, self.upper, self.of)

    def _level(self, t: Array, y: State) -> Any:
        return y if self.of is None else self.of(t, y)

    def _gaps(self, t: Array, y: State) -> dict[int, Array]:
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

    def start(self, t0: Array, y0: State) -> Array:
        nearest = jnp.stack(list(self._gaps(t0, y0).values())).min()
        return jnp.sign(jnp.maximum(nearest, 0))

    def update(self, carried: Array, step: Step) -> Array:
        sides, _ = self._sides(step)
        return carried * _stays(sides, jnp.where(carried < 1, -1.0, 0.0))

    def _sides(self, step: Step) -> tuple[list[_Side], list[Array]]:
        """The step as each barrier sees it, and the volatilities at its ends."""
        level, gaps = step.on_piece(self._level), step.on_piece(self._gaps)
        ends = (step.t, step.y0), (step.t + step.h, step.y1)
        noises = [_noise_in(level, step.fields, *end) for end in ends]
        first, last = (gaps(*end) for end in ends)
        rounding = margin(step.t, step.h, step.t0)
        earlier = step.t + jnp.where(step.t > step.t0, -rounding, rounding)
        sides = []
        for inward, before in self._gaps(earlier, step.y0).items():
            pair = first[inward], last[inward]
            units = _units(pair, inward, noises, step.h)
            least = _JUMP * units[0]
            jumped = (before > pair[0] + least) | (before < pair[0] - least)
            sides.append(_Side(pair, units, jumped))
        return sides, [size for size, _ in noises]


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
        sides, volatilities = self._sides(step)
        kinks = jnp.where(was_smoothed, 1.0, jnp.where(smoothed < 1, -1.0, 0.0))
        stays = _stays(sides, kinks)
        low, high = jnp.minimum(*volatilities), jnp.maximum(*volatilities)
        near_zero = (near_zero | (low == 0)) & (high > _STEADY * low)
        smooths = near_zero | (high == 0)
        smoothly = math.prod(smoothly_clear(x.gaps, x.units) for x in sides)
        smoothed *= jnp.where(smooths & is_differentiated(stays), smoothly, stays)
        flags = (x & is_differentiated(stays) for x in (smooths, near_zero))
        return chance * stays, smoothed, *flags

    def value(self, carried: Any) -> Array:
        chance, smoothed, *_ = carried
        zero = smoothed - lax.stop_gradient(smoothed)
        return lax.stop_gradient(chance) + jnp.where(is_differentiated(zero), zero, 0)


def _stays(sides: list[_Side], kinks: Array) -> Array:
    """The chance of touching no barrier, with so many `kinks` at the step's start.

    Each step adds the kink at its end. The next step vanishes there too, so their
    product has no kink, and it takes that one back: −1. It adds its own, +1, if the
    barrier has jumped or the last step was smoothed. The first step's start is no
    random point, and has 0.
    """
    pairs = [(_distance(side, 0), _distance(side, 1)) for side in sides]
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


def _noise_in(level: Field, fields: Fields, t: Array, y: State) -> tuple[Array, Array]:
    """The volatility of `level`, and its logarithm's slope as noise moves the level."""

    def loadings(y: State) -> Array:
        def along(w: Array) -> Array:
            return derivative_along(fields.along(w), level, t, y)

        return jax.grad(along)(fields.ones(y))

    def volatility(y: State) -> Array:
        return root(jnp.sum(loadings(y) ** 2))

    size = volatility(y)
    divisor = jnp.where(size > 0, size, 1)
    _, slope = jax.jvp(volatility, (y,), (fields.noise(t, y, loadings(y) / divisor),))
    return size, jnp.where(jnp.isfinite(slope), slope, 0) / divisor / divisor


def _units(gaps: Distances, inward: int, noises: list, h: Array) -> Distances:
    """√h times the harmonic mean across each end's gap of a volatility linear in x."""
    first, last = (
        size * _logarithmic_mean(jnp.clip(1 - inward * slope * _finite(gap), *_RATIOS))
        for gap, (size, slope) in zip(gaps, noises, strict=True)
    )
    # Noise that vanishes at one end has not vanished over the whole step.
    first, last = jnp.maximum(first, last / 4), jnp.maximum(last, first / 4)
    return first * root(h), last * root(h)


def _distance(side: _Side, end: int) -> Array:
    gap, unit = side.gaps[end], side.units[end]
    far = gap > _FAR * unit
    return jnp.where(far, _FAR, _finite(gap) / jnp.where(far | (unit == 0), 1, unit))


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


def _is_scalar(tree: Any) -> bool:
    return getattr(tree, "shape", None) == ()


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
