"""One path from the caller's own noise."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .. import _checks, _trees
from .._compiler import debugging
from .._warnings import SimulationWarning, warn_of
from ..brownian.areas import Areas
from ..engine.diagnostics import REMEDIES, Doubts, Visits, examine, visiting
from ..engine.inputs import PerPath, checked_start, working_dtype
from ..engine.step import Scheme
from ..engine.times import Times, check_resolution, checked_times
from ..models.base import AbstractModel
from ..solvers.fields import State
from ..solvers.methods import Method


def integrate(
    model: AbstractModel,
    y0: Any,
    ts: Any,
    W: Any,
    H: Any,
    *,
    method: "Method | None" = None,
) -> PyTree[Float[Array, "times *state"]]:
    """Step a model along the given noise, and return its state at every time.

    Args:
        model: As in `simulate`. Its `jump_ts` must be among `ts`.
        y0: The state at `ts[0]`.
        ts: Strictly increasing times.
        W: The Brownian increment of each step, of shape (len(ts) − 1, *noise).
        H: The space-time Lévy area of each step, of the same shape.
        method: As in `simulate`.

    >>> jp.integrate(jp.IGBM(0, 0, 1), 1, [0, 1], W=[0.5], H=[0.0])
    Array([1., 1.], dtype=float64)
    """
    ts, W, H = map(_trees.plain, (ts, W, H))
    _checks.times("ts", ts, at_least=2)
    if isinstance(y0, PerPath):
        raise TypeError("integrate takes one path: use jax.vmap over y0, W and H")
    dtype = working_dtype(None, model, y0, W, H)
    times = checked_times(ts[0], ts[-1], ts, None, dtype)
    model, y0 = checked_start(model, y0, dtype)
    scheme = Scheme(model, method, times.t0, y0, has_K=False)
    times = check_resolution(times, len(ts) - 1, lambda: scheme.is_timed(times.t0, y0))
    y0 = scheme.checked_start(y0, y0, times)
    _checks.finite("W", W)
    _checks.finite("H", H)
    W, H = jnp.asarray(W, dtype), jnp.asarray(H, dtype)
    shape = (len(ts) - 1, *model.noise_shape)
    for name, noise in (("W", W), ("H", H)):
        if noise.shape != shape:
            raise ValueError(
                f"{name} must have shape (len(ts) - 1, *noise_shape) = {shape}, got "
                f"{noise.shape}; use jax.vmap for a batch of paths"
            )
    ys, failed, doubts = _integrate(scheme, y0, times, W, H)
    if _checks.concrete(failed):
        warnings.warn(
            "The path overflowed or left the domain of the drift or diffusion. "
            + REMEDIES,
            SimulationWarning,
            stacklevel=2,
        )
    warn_of(doubts.sentences(len(ts) - 1), stacklevel=3)
    return ys


@eqx.filter_jit
def _integrate(
    scheme: Scheme, y0: State, times: Times, W: Array, H: Array
) -> tuple[State, Array, Doubts]:
    def step(y: State, inputs: tuple[Array, Areas]) -> tuple[State, State]:
        t, areas = inputs
        y = scheme.advance(t, areas.h, y, areas)
        return y, y

    hs = jnp.diff(times.saved)
    areas = Areas(_trees.nan_unless((hs >= 0) & (times.span >= 0), hs), W, H)
    body = step if debugging() else jax.checkpoint(step, prevent_cse=False)
    last, ys = lax.scan(body, y0, (times.t0 + times.saved[:-1], areas))
    every = Visits(times.t0 + times.saved[:-1] + hs / 2, hs, ys)
    chosen = visiting(scheme, len(hs), len(hs))
    visits = jax.tree.map(lambda x: x[chosen], every) if len(chosen) else None
    doubts = examine(scheme, visits, times.span)
    ys = jax.tree.map(lambda y0, ys: jnp.concatenate([y0[None], ys]), y0, ys)
    return ys, scheme.has_failed(times.t0 + times.span, times.span, last), doubts
