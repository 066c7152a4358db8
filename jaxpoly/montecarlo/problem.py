"""Checks on a model and its start value before a solve, and on a path after it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .. import _checks, _trees
from ..models.base import METHODS, AbstractModel
from ..solvers.fields import State


def checked_problem(
    model: AbstractModel, y0: Any, t0: Any, t1: Any, method: str, dtype: np.dtype
) -> tuple[AbstractModel, State, Array, Array]:
    """The model, start value and end points, checked and all in `dtype`."""
    if not isinstance(model, AbstractModel):
        raise TypeError(f"model must be a jaxpoly.IGBM or jaxpoly.SDE, got {model!r}")
    _checks.choice("method", method, METHODS)
    if isinstance(y0, list) and all(np.isscalar(x) for x in y0):
        y0 = np.asarray(y0)
    if not jax.tree.leaves(y0):
        raise TypeError(
            f"y0 must be a number, an array or a pytree of them, got {y0!r}"
        )
    for leaf in jax.tree.leaves(y0):
        _checks.finite("y0", leaf)
    model = _trees.cast(model, dtype)
    y0, t0, t1 = jax.tree.map(lambda x: _trees.as_array(x, dtype), (y0, t0, t1))
    return model, model._checked_start(y0, t0, t1, method), t0, t1


def has_failed(model: AbstractModel, t: Array, y: State) -> Bool[Array, ""]:
    """Whether a path that ends at `y` has overflowed or left the fields' domain."""
    fields = model._fields("ito")
    values = (
        y,
        fields.drift(t, y),
        fields.noise(t, y, jnp.ones(model.noise_shape, t.dtype)),
    )
    return ~jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(values)]).all()
