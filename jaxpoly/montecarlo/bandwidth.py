"""Choosing the window at each of a payoff's switches, from a pilot sample of paths.

It is a bandwidth choice, as in kernel density estimation: in proportion to the spread
of the switch's gap, and shrinking with the number of paths.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._compiler import TIE, Window

PILOT_AXIS = "pilot"
# A window's half-width is this many spreads, times paths^(−1/7). That is narrower than
# the least mean square error would have it, so that the bias stays below the error bar
# even with Sobol points. `benchmarks/derivatives.py` measures both.
_WIDTH = 4.5


class Measured:
    """The `Bandwidth` for a `vmap` over the pilot paths. It records its choices."""

    def __init__(self, paths: int, smoothing: Array) -> None:
        self._width = _WIDTH * smoothing * paths ** (-1 / 7)
        self.choices: list = []

    def unit(self, gap: Array, equality: bool) -> Array:
        gaps = lax.all_gather(gap, PILOT_AXIS)
        centre, spread = _location_and_scale(gaps)
        varies = spread > 64 * jnp.finfo(gap.dtype).eps * abs(centre)
        if equality:  # which never holds, unless the gap has an atom at zero
            varies &= (gaps == 0).any(axis=0)
        self.choices.append(jnp.where(varies, 1 / jnp.where(varies, spread, 1), 0))
        return self.choices[-1]

    def window(self, gap: Array, size: Array | None, is_kink: bool) -> Window:
        gaps = lax.all_gather(gap, PILOT_AXIS)
        width = jnp.fmin(self._width.astype(gap.dtype), _clearance(gaps))
        width = jnp.fmin(width, _clearance(-gaps))
        window = Window(1 / width)
        if not is_kink:
            # Paths that rest on the switch, or whose other branch is NaN, tell nothing
            # of the density or the jump on their side of it.
            unusable = abs(gaps) <= 2 * TIE
            if size is not None:
                sizes = lax.all_gather(size, PILOT_AXIS).astype(gap.dtype)
                unusable |= ~jnp.isfinite(sizes) & (abs(gaps) < width[None])
                window = window._replace(continuous=_is_power_law(sizes, gaps))
            above, below = ((unusable & x).any(axis=0) for x in (gaps > 0, gaps < 0))
            window = window._replace(
                side=below.astype(gap.dtype) - above.astype(gap.dtype)
            )
        self.choices.append(window)
        return window


class Replayed:
    """The `Bandwidth` that repeats the choices of a `Measured` one."""

    def __init__(self, choices: list) -> None:
        self._choices: Iterator = iter(choices)

    def unit(self, gap: Array, equality: bool) -> Array:
        return next(self._choices)

    def window(self, gap: Array, size: Array | None, is_kink: bool) -> Window:
        return next(self._choices)


def _mean(values: Array, counted: Array) -> Array:
    count = jnp.maximum(counted.sum(axis=0, keepdims=True, dtype=values.dtype), 1)
    return jnp.where(counted, values, 0).sum(axis=0, keepdims=True) / count


@jax.jit
def _location_and_scale(gaps: Array) -> tuple[Array, Array]:
    """A winsorised mean and deviation, which a heavy tail cannot inflate much.

    Quantiles would need a sort for each of perhaps a thousand strikes.
    """
    counted = jnp.isfinite(gaps) & (gaps != 0)
    centre = _mean(gaps, counted)
    deviation = _mean(abs(gaps - centre), counted)
    for _ in range(2):
        gaps = jnp.clip(gaps, centre - 3 * deviation, centre + 3 * deviation)
        centre = _mean(gaps, counted)
        deviation = _mean(abs(gaps - centre), counted)
    return centre[0], 1.25 * deviation[0]  # √(π/2), for a normal's standard deviation


@jax.jit
def _clearance(gaps: Array) -> Array:
    """How far a window may reach before the gaps' density ends abruptly above.

    It does so in a narrow corridor, whose gap is at most half its width. A tail that
    only thins out, as its largest few values show, sets no limit.
    """
    # XLA has a quick `top_k` for float32 alone.
    rows = jnp.moveaxis(jnp.nan_to_num(gaps, nan=-jnp.inf), 0, -1).astype(jnp.float32)
    largest = lax.top_k(rows, max(len(gaps) // 64, 2))[0].astype(gaps.dtype)
    end, thinning = largest[..., 0], largest[..., 0] - largest[..., -1]
    return jnp.where(abs(end) > 2 * TIE, jnp.maximum(abs(end), thinning), jnp.inf)


@jax.jit
def _is_power_law(sizes: Array, gaps: Array) -> Array:
    """Whether |size| is exactly c |gap|^p with p > 0, as in where(S > K, S − K, 0).

    The function is then continuous, and its pathwise derivative is right as it is.
    """
    counted = jnp.isfinite(sizes) & (sizes != 0) & (abs(gaps) > 2 * TIE)
    x, y = (jnp.log(abs(each)) for each in (gaps, sizes))
    x, y = x - _mean(x, counted), y - _mean(y, counted)
    power = _mean(x * y, counted) / jnp.maximum(_mean(x * x, counted), TIE)
    misfit = _mean(
        (y - power * x) ** 2, counted
    )  # what float32 rounding leaves is 1e-8
    return ((misfit < 1e-6) & (power > 0.1))[0] & (counted.sum(axis=0) >= 8)
