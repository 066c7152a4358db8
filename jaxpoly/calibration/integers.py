"""Telling a start that was written as an integer from a count or an index."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .. import _checks
from .._compiler import reads


def used_as_reals(function: Callable[[PyTree], Any], tree: PyTree) -> list[int]:
    """The indices of the integer leaves that `function` reads and takes floats for."""
    leaves, structure = jax.tree.flatten(tree)
    dtype = _checks.float_dtype(None, tree)

    def read(places: list[int]) -> list[int]:
        def traced(*values: Any) -> Any:
            merged = dict(enumerate(leaves)) | dict(zip(places, values, strict=True))
            return function(structure.unflatten(merged.values()))

        try:
            flags = reads(traced, *(np.asarray(leaves[i], dtype) for i in places))
        except Exception:  # one is a count, a shape or an index: find out which
            half = len(places) // 2
            return read(places[:half]) + read(places[half:]) if half else []
        return [place for place, flag in zip(places, flags, strict=True) if flag]

    integers = [i for i, leaf in enumerate(leaves) if _is_integer(leaf)]
    return read(integers) if integers else []


def _is_integer(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return jnp.issubdtype(leaf.dtype, np.signedinteger)
    return type(leaf) is int
