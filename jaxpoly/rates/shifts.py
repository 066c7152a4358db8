"""What is taken off a model's state to give the short rate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _checks, _trees
from .._printing import Printed

ShiftLike = ArrayLike | Callable[[Any], Any]

_PANELS = 4096  # of Gauss's two-point rule, for a shift that is any function
_NODES = (np.arange(_PANELS)[:, None] + [0.5 - 12**-0.5, 0.5 + 12**-0.5]) / _PANELS


class Shift(Printed):
    """A function of time that is `values[i]` up to and at `times[i]`.

    The last value holds for ever. It is what `fit_curve(exact=True)` finds.
    """

    times: Float[Array, " knots"]
    values: Float[Array, " knots"]

    def __init__(self, times: Any, values: Any) -> None:
        self.times, self.values = _trees.as_times(times), _trees.as_times(values)

    def _like(self, t: Any) -> list[Array]:
        dtype = _checks.float_dtype(None, t)
        return [jnp.asarray(x, dtype) for x in (t, self.times, self.values)]

    def __call__(self, t: ArrayLike) -> Array:
        t, times, values = self._like(t)
        return values[jnp.searchsorted(times[:-1], t)]

    def integral(self, t: ArrayLike) -> Array:
        """From 0 to `t`. A path's discount is exp(this − ∫ y dt)."""
        return _integral(*self._like(t))


@jax.jit
def _integral(t: Array, times: Array, values: Array) -> Array:
    starts = jnp.append(jnp.zeros_like(times[0]), times[:-1])
    before = jnp.cumulative_sum(values * (times - starts), include_initial=True)
    piece = jnp.searchsorted(times[:-1], t)
    return before[piece] + values[piece] * (t - starts[piece])


def bootstrap(dates: np.ndarray, ends: np.ndarray, flows: Any, prices: Array) -> Shift:
    """The shift, with a piece up to each of `ends`, at which each bond is worth 1.

    Row i of `flows` is what the bond to `ends[i]` pays on the `dates`. A shift only
    scales the model's `prices` for those dates, so nothing is simulated again.
    """
    lengths = np.diff(ends, prepend=0)[:, None]
    spent = (dates - (ends[:, None] - lengths)).clip(0, lengths)
    values = _bootstrapped(spent, flows, prices)
    known = _checks.concrete(jax.lax.stop_gradient(values))
    if known is not None and not np.isfinite(known).all():
        end = ends[~np.isfinite(known)][0]
        raise ValueError(
            f"No positive bond prices give the yield at {end:g} years after the "
            "shorter quotes: check that quote"
        )
    return Shift(ends, values)


@jax.jit
def _bootstrapped(spent: Array, flows: Array, prices: Array) -> Array:
    def piece(prices: Array, bond: tuple[Array, Array]) -> tuple[Array, Array]:
        spent, worth = bond[0], bond[1] * prices
        rest = 1 - jnp.sum(worth, where=spent == 0)

        def newton(_: Array, value: Array) -> Array:  # on a nearly linear logarithm
            grown = jnp.where(spent > 0, worth * jnp.exp(value * spent), 0)
            return value - jnp.log(grown.sum() / rest) * grown.sum() / (grown @ spent)

        value = jax.lax.fori_loop(0, 8, newton, 0 * rest)
        return prices * jnp.exp(value * spent), value

    return jax.lax.scan(piece, prices.astype(float), (spent, flows))[1]


def integrated(shift: ShiftLike, t: Array) -> Array:
    """∫ shift from 0 to each time, after checking that the shift is one."""
    if isinstance(shift, Shift):
        return shift.integral(t)
    if not callable(shift):
        _checks.scalar("shift", shift)
        _checks.finite("shift", shift)
        return jnp.asarray(shift, t.dtype) * t

    def rate(t: Array) -> Array:
        value = jnp.asarray(shift(t), t.dtype)
        if value.shape:
            raise ValueError(f"shift(t) must be a scalar, got shape {value.shape}")
        return value

    nodes = jnp.outer(t, jnp.asarray(_NODES, t.dtype))
    total = t * jax.vmap(jax.vmap(rate))(nodes).mean(axis=1).reshape(t.shape)
    _checks.finite("The integral of shift", total)
    return total
