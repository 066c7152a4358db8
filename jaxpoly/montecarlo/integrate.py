"""One path from the caller's own noise."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .. import _checks, _trees
from .._warnings import warn_of
from ..engine.inputs import checked_start, working_dtype
from ..engine.noise import Noise
from ..engine.problem import start_if_commuting
from ..engine.solution import solve_given
from ..engine.step import build_dynamics
from ..engine.times import check_resolution, checked_times
from ..models.base import AbstractModel
from ..models.per_path import per_path_arrays
from ..solvers.methods import Method


def integrate(
    model: AbstractModel,
    y0: Any,
    ts: Any,
    W: Any,
    H: Any,
    K: Any = None,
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
        K: The space-time-time area, likewise, for a method that can use it. `simulate`
            draws it for "splitting" with one noise, so replaying such a path needs it.
        method: As in `simulate`.

    >>> jp.integrate(jp.IGBM(0, 0, 1), 1, [0, 1], W=[0.5], H=[0.0])
    Array([1., 1.], dtype=float64)
    """
    given = {"W": W, "H": H} | ({} if K is None else {"K": K})
    ts, given = _trees.plain(ts), {k: _trees.plain(v) for k, v in given.items()}
    _checks.times("ts", ts, at_least=2)
    if per_path_arrays((model, y0)):
        raise TypeError("integrate takes one path: use jax.vmap in place of PerPath")
    dtype = working_dtype(None, model, y0, given)
    times = checked_times(ts[0], ts[-1], ts, None, dtype)
    model, y0 = checked_start(model, y0, dtype)
    dynamics, steps = (
        build_dynamics(model, method, times, y0, has_K=K is not None),
        len(ts) - 1,
    )
    times = check_resolution(times, steps, lambda: dynamics.depends_on_time(y0))
    y0 = start_if_commuting(dynamics, model, y0, times)
    shape = (steps, *dynamics.scheme.like.shape)
    for name, values in given.items():
        _checks.finite(name, values)
        given[name] = jnp.asarray(values, dtype)
        if given[name].shape != shape:
            raise ValueError(
                f"{name} must have shape (len(ts) - 1, *noise_shape) = {shape}, got "
                f"{given[name].shape}; use jax.vmap for a batch of paths"
            )
    dynamics, y0, times, given = dynamics.with_warnings(y0, y0, times, given)
    ys, report = solve_given(dynamics, y0, times, Noise(**given, standard=False))
    warn_of(report.sentences(1, steps))
    return ys
