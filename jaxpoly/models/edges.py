"""Refusing a derivative where the paths do not have one."""

import functools
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _checks, _trees
from .base import AbstractModel
from .jump_diffusion import JumpDiffusion
from .per_path import unwrapped

M = TypeVar("M", bound=AbstractModel)


def guarded(model: M) -> M:
    """The model, with each derivative at a rough edge an error, or NaN under `jit`."""
    if not _checks.is_traced(model):
        return model
    if isinstance(model, JumpDiffusion):
        model = _trees.replaced(model, model=guarded(model.model))
    for name, (at_edge, edge) in unwrapped(model).rough_edges().items():
        if _checks.is_traced(value := getattr(model, name)):
            message = (
                f"Paths of {type(model).__name__} have no derivative in {name} at "
                f"{edge}: hold {name} fixed, or move it well inside its range"
            )
            value = jax.tree.map(lambda x, m=message, e=at_edge: _guard(m, x, e), value)
            model = eqx.tree_at(lambda m, name=name: getattr(m, name), model, value)
    return model


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guard(message: str, value: Array, at_edge: Array) -> Array:
    return value


@_guard.defjvp
def _guard_jvp(message: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, at_edge = primals
    if not _checks.is_traced(at_edge) and np.any(at_edge):
        raise ValueError(message)
    return value, _trees.nan_unless(~jnp.any(at_edge), tangents[0])
