"""Checks on the functions that users pass as payoffs and to trackers."""

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PyTree


def check_arguments(name: str, function: Callable, *arguments: str) -> None:
    """Raise if the function's signature shows that it cannot take these."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{name} must be a function of ({', '.join(arguments)}), but it takes "
            f"({', '.join(signature.parameters)})"
        ) from None


def as_real(name: str, value: PyTree, dtype: DTypeLike) -> PyTree:
    """What a function returned, as arrays in `dtype`."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        raise TypeError(f"{name} must be real: stack its real and imaginary parts")
    if not jax.tree.leaves(value):
        raise TypeError(f"{name} must return an array, got {value!r}")
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), value)
