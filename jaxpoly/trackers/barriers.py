"""The chance that a path has touched no barrier."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _checks, _trees
from .._math.special import root
from ..engine.times import Times
from ..engine.tracking import BuiltinTracker, Step, held_function, staged_function
from ..solvers.fields import Field, Fields, State, derivative_along
from .bridge import Distances, stays_between, stays_clear

Barrier = ArrayLike | Callable[[Array], ArrayLike] | None

_FAR = 1e4  # a distance, in a step's standard deviations, that is as good as infinite
_CHECKED_TIMES = 257
# The noise's size at a barrier, as a multiple of that at the path, is held to this.
_RATIOS = 1e-9, 8.0


class Survival(BuiltinTracker):
    """The tracker of the chance that a path has stayed strictly between barriers.

    It is the chance given the path's states at the steps, so barriers are watched
    continuously. Multiply a payoff by it to knock the payoff out: the product has no
    jump, so its gradient is right. Each step is taken as a Brownian bridge, with
    distances in units of the diffusion, which is exact for GBM.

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
        level, gaps = step.on_piece(self._level), step.on_piece(self._gaps)
        ends = (step.t, step.y0), (step.t + step.h, step.y1)
        noises = [_noise_in(level, step.fields, *end) for end in ends]
        first, last = (gaps(*end) for end in ends)
        distances = [
            _distances((first[inward], last[inward]), inward, noises, step.h)
            for inward in first
        ]
        stays = stays_clear if len(distances) == 1 else stays_between
        touches = jnp.stack([d for pair in distances for d in pair]).min() == 0
        return carried * jnp.where(touches, 0, stays(*distances))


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


def _distances(gaps: Distances, inward: int, noises: list, h: Array) -> Distances:
    """∫ dx / (volatility · √h) across each end's gap, for a volatility linear in x."""
    finite = [jnp.where(gap == jnp.inf, 0, jnp.maximum(gap, 0)) for gap in gaps]
    means = [
        size * _logarithmic_mean(jnp.clip(1 - inward * slope * gap, *_RATIOS))
        for gap, (size, slope) in zip(finite, noises, strict=True)
    ]

    def distance(end: int) -> Array:
        # Noise that vanishes at one end has not vanished over the whole step.
        unit = jnp.maximum(means[end], means[1 - end] / 4) * root(h)
        far = gaps[end] > _FAR * unit
        return jnp.where(far, _FAR, finite[end] / jnp.where(far | (unit == 0), 1, unit))

    return distance(0), distance(1)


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
