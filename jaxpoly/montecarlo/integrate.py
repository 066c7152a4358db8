"""One path from the caller's own noise."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .. import _checks
from ..models.base import AbstractModel
from ..solvers.fields import State
from .problem import checked_problem, has_failed


def integrate(
    model: AbstractModel, y0: Any, ts: Any, W: Any, H: Any, *, method: str = "log_ode"
) -> PyTree[Float[Array, "times *state"]]:
    """Step a model along the given noise, and return its state at every time.

    Args:
        model: An `IGBM` or an `SDE`.
        y0: The state at `ts[0]`.
        ts: Strictly increasing times.
        W: The Brownian increment of each step, of shape (len(ts) − 1, *noise).
        H: The space-time Lévy area of each step, of the same shape.
        method: As in `simulate`.

    >>> jp.integrate(jp.IGBM(0, 0, 1), 1, [0, 1], W=[0.5], H=[0.0])
    Array([1., 1.], dtype=float64)
    """
    _checks.times("ts", ts, at_least=2)
    dtype = _checks.float_dtype(None, model, y0, W, H)
    model, y0, _, _ = checked_problem(model, y0, ts[0], ts[-1], method, dtype)
    _checks.finite("W", W)
    _checks.finite("H", H)
    ts, W, H = (jnp.asarray(x, dtype) for x in (ts, W, H))
    shape = (len(ts) - 1, *model.noise_shape)
    for name, noise in (("W", W), ("H", H)):
        if noise.shape != shape:
            raise ValueError(
                f"{name} must have shape (len(ts) - 1, *noise_shape) = {shape}, got "
                f"{noise.shape}; use jax.vmap for a batch of paths"
            )
    ys, failed = _integrate(model, y0, ts, W, H, method)
    if _checks.concrete(failed):
        warnings.warn(
            "The path overflowed or left the domain of the drift or diffusion.",
            RuntimeWarning,
            stacklevel=2,
        )
    return ys


@eqx.filter_jit
def _integrate(
    model: AbstractModel, y0: State, ts: Array, W: Array, H: Array, method: str
) -> tuple[State, Array]:
    def step(y: State, inputs: tuple[Array, ...]) -> tuple[State, State]:
        t, h, W, H = inputs
        y = model._step(method, t, h, y, W, H)
        return y, y

    hs = jnp.where(jnp.diff(ts) >= 0, jnp.diff(ts), jnp.nan)
    last, ys = lax.scan(
        jax.checkpoint(step, prevent_cse=False), y0, (ts[:-1], hs, W, H)
    )
    ys = jax.tree.map(lambda y0, ys: jnp.concatenate([y0[None], ys]), y0, ys)
    return ys, has_failed(model, ts[-1], last)
