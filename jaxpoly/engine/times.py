"""The times of a solve, checked and counted from its start."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks, _trees
from .._warnings import warn_of

# Each float32 step may round the state by 2⁻²⁴, and with little noise all in one
# direction. These many steps may then lose 0.1% and 0.8%.
MANY_STEPS, TOO_MANY_STEPS = 2**14, 2**17
_USE_FLOAT64 = 'use dtype="float64", after jax.config.update("jax_enable_x64", True)'


class Times(eqx.Module):
    """Times since `t0`, which float32 can hold even if `t0` is a timestamp.

    Attributes:
        span: To the end.
        saves: To each saved time, or None to save at the end alone.
        discontinuities: To each time at which the fields jump, or None.
        traced: Whether the caller's times were, so that a derivative may be taken.
    """

    t0: Float[Array, ""]
    span: Float[Array, ""]
    saves: Float[Array, " saves"] | None
    discontinuities: Float[Array, " discontinuities"] | None
    traced: bool = eqx.field(default=False, static=True)

    @property
    def saved(self) -> Float[Array, " saves"]:
        return self.span[None] if self.saves is None else self.saves

    @property
    def stops(self) -> int:
        """How many times the steps must land on."""
        return len(self.saved) + (
            0 if self.discontinuities is None else len(self.discontinuities)
        )


def checked_times(
    t0: Any, t1: Any, save_at: Any, jump_ts: Any, dtype: np.dtype
) -> Times:
    """Bad times are an error if they are concrete, and else become NaN."""
    _checks.interval(t0, t1)
    span, saves, discontinuities = since(t0, t1, dtype), None, None
    if save_at is not None:
        _checks.times("save_at", save_at, repeats=True)
        _checks.within("save_at", save_at, t0, t1)
        saves = _within(since(t0, save_at, dtype), _trees.as_array(t0, dtype), span)
    if jump_ts is not None and np.size(jump_ts := _trees.as_times(jump_ts)):
        _checks.finite("jump_ts", jump_ts)
        if jump_ts.ndim != 1:
            raise ValueError(f"jump_ts must be a list, got shape {jump_ts.shape}")
        discontinuities = since(t0, jump_ts, dtype)
    if _checks.is_traced((t0, t1)):
        span = _trees.nan_unless(_survived_rounding(t0, t1), span)
    traced = _checks.is_traced((span, saves))
    return Times(_trees.as_array(t0, dtype), span, saves, discontinuities, traced)


def since(t0: Any, t: Any, dtype: np.dtype) -> Any:
    """t − t0, subtracted before it is rounded to `dtype`."""
    if not _checks.is_traced((t0, t)):
        return np.asarray(np.asarray(t, float) - np.asarray(t0, float), dtype)
    with jax.numpy_dtype_promotion("standard"):
        return (_trees.as_float(t) - _trees.as_float(t0)).astype(dtype)


def _within(saves: Array, t0: Array, span: Array) -> Array:
    """Times with rounding past either end undone, and NaN for those clearly outside."""
    if not _checks.is_traced((saves, t0, span)):
        return _trees.as_array(np.clip(saves, 0, span), span.dtype)
    rounded = jnp.where(saves < 0, 0, jnp.where(saves > span, span, saves))
    return _trees.nan_unless(~_checks.outside(t0 + saves, t0, t0 + span), rounded)


def _survived_rounding(t0: Any, t1: Any) -> Array:
    """Whether traced ends, which may have come as float32, still tell the length."""
    with jax.numpy_dtype_promotion("standard"):
        start = jax.lax.stop_gradient(_trees.as_float(t0))
        span = jax.lax.stop_gradient(_trees.as_float(t1)) - start
        rounding = float(jnp.finfo(span.dtype).eps) * abs(start)
        return (span >= 64 * rounding) | ((span == 0) & (rounding < 0.01))


def check_resolution(
    times: Times, steps: int, timed: Callable[[], bool], judged: bool = False
) -> Times:
    """Refuse steps that the dtype cannot resolve, in the state or, if `timed`, in t.

    If the state's rounding is to be `judged` along the paths, only t is checked here.
    """
    dtype = times.span.dtype
    if dtype == np.float32 and steps > MANY_STEPS and not judged:
        problem = (
            f"Over {steps:,} steps, rounding to float32 can move the state by "
            f"{steps * 2**-24:.1%}: take fewer steps, or {_USE_FLOAT64}"
        )
        if steps > TOO_MANY_STEPS:
            raise ValueError(problem)
        warn_of([problem])
    eps = float(jnp.finfo(dtype).eps)
    if not _checks.is_traced(times.t0) and times.t0 == 0 and steps * eps < 1:
        return times
    latest = abs(times.t0) + (times.span if steps > TOO_MANY_STEPS else 0)
    coarse = times.span / steps < eps * latest
    coarse &= times.span > 0
    if _checks.is_traced(coarse) and timed():
        return _trees.replaced(times, span=_trees.nan_unless(~coarse, times.span))
    if _checks.concrete(coarse) and timed():
        raise ValueError(
            f"The fields or trackers depend on t, and {dtype} cannot resolve steps of "
            f"{times.span / steps:.3g} from t0={times.t0:g}: count time from a nearer "
            "origin, or take fewer steps"
            + (f", or {_USE_FLOAT64}" if dtype == np.float32 else "")
        )
    return times
