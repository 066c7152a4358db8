"""Keeping compiled code from one call to the next, where that is safe."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .staging import is_library_code
from .xla import tuned_jit

T = TypeVar("T")


def reusing_jit(function: Callable[..., T], model: PyTree) -> Callable[..., T]:
    """`equinox.filter_jit` of a function that is to be given models like this one.

    Later calls reuse its code, unless the model holds a user's functions, which may
    have come to compute something else.
    """
    run = _shared if is_library_code(model) else tuned_jit(lambda *x: _call(*x))

    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        arrays, rest = eqx.partition(leaves, eqx.is_array)
        return run((function, structure, tuple(rest)), arrays)

    return call


def _call(static: tuple, arrays: list) -> PyTree:
    function, structure, rest = static
    return function(*structure.unflatten(eqx.combine(arrays, list(rest))))


_shared = tuned_jit(_call)
