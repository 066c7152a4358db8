"""What the built-in models share: checks, and the arguments of their moments."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .. import _checks
from .base import AbstractModel
from .per_path import unwrapped

REAL, NON_NEGATIVE = (-math.inf, math.inf), (0, math.inf)


def check_number(model: AbstractModel, y0: Any) -> None:
    if not eqx.is_array(y0):
        raise TypeError(f"y0 of {type(model).__name__} must be a number, got {y0!r}")
    if y0.shape:
        raise ValueError(
            f"y0 must be a scalar, got shape {y0.shape}; use jaxpoly.PerPath(y0s) for "
            "a start for each path, or jax.vmap for a whole solve from each"
        )


def broadcast(
    model: AbstractModel, y0: ArrayLike, t: ArrayLike, *values: Any
) -> list[Array]:
    """`y0`, `t` and the values, checked, in one shape and dtype."""
    _checks.finite("y0", y0)
    _checks.non_negative("t", t)
    dtype = _checks.float_dtype(None, model, y0, t)
    return jnp.broadcast_arrays(
        *(jnp.asarray(x, dtype) for x in (y0, t, *unwrapped(values)))
    )


def time_scale(rate: Array | float) -> float:
    return 1 / float(rate) if rate else math.inf


def absorption(
    model: AbstractModel, speed: str, level: str, reaches_zero: Array
) -> dict[str, tuple[Array, str]]:
    """The rough edges of a drift that vanishes at zero.

    Paths stay there. A little drift would lift a few of them far, and move no others.
    """
    a, b = getattr(model, speed), getattr(model, level)
    return {
        name: ((x == 0) & (other > 0) & reaches_zero, f"{name} = 0, where zero absorbs")
        for name, x, other in [(speed, a, b), (level, b, a)]
    }


def unsound_at_zero(model: AbstractModel, method: Any, what: str) -> str:
    return (
        f"With these parameters {what} comes close to zero, where method={method!r} "
        "steps below it and is biased by more than the error bars show. Leave method "
        f"out, for {type(model).__name__}'s own {model.default_method!r}."
    )
