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
        _checks.times("The shift's times", times)
        _checks.positive("The shift's times", times)
        _checks.finite("The shift's values", values)
        self.times, self.values = _trees.as_times(times), _trees.as_times(values)
        if self.times.shape != self.values.shape:
            raise ValueError(
                f"The shift has {len(self.times)} times and {len(self.values)} values"
            )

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
