"""Checks on what a caller gives: the model, its start value, and their functions."""

import contextlib
import inspect
from collections.abc import Callable
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .. import _checks, _trees
from .._warnings import warn_of
from ..models.base import NOISE_KINDS, AbstractModel, are_parameters, declares_noise
from ..models.edges import guarded
from ..models.per_path import is_list_of_numbers, of_path, per_path_arrays, stacked
from ..solvers.fields import CALCULI, State

_MOST_COLUMNS = 16  # of per-path numbers whose extremes are checked, one path at a time

_SHARED_NOISE = (
    "The state has {} numbers and the model gives no noise_shape, so one Brownian "
    'motion drives them all. For a noise for each number, give noise="diagonal". If '
    "they do share one, give noise_shape=()."
)


def working_dtype(
    dtype: DTypeLike | None, model: AbstractModel, *rest: Any
) -> np.dtype:
    """`dtype`, or that of the model's parameters and the other inputs."""
    if not isinstance(model, AbstractModel):
        raise TypeError(
            "model must be one such as jaxpoly.IGBM or jaxpoly.SDE, or a subclass of "
            f"jaxpoly.AbstractModel, got {model!r}"
        )
    parameters = compress(jax.tree.leaves(model), are_parameters(model))
    return _checks.float_dtype(dtype, list(parameters), *rest)


def checked_start(
    model: AbstractModel, y0: Any, dtype: np.dtype, paths: int = 1
) -> tuple[AbstractModel, State]:
    """The model and the start value, checked and in `dtype`. They keep any PerPath."""
    _checks.choice("The model's calculus", model.calculus, CALCULI)
    _checks.choice("The model's noise", model.noise, NOISE_KINDS)
    for what, tree in (("starts", y0), ("values of a parameter", model)):
        for length in {len(x) for x in per_path_arrays(tree)} - {paths}:
            raise ValueError(f"PerPath holds {length} {what}, but paths is {paths}")
    model = _trees.cast(model, dtype)
    if is_list_of_numbers(y0) and not _takes_a_list(of_path(model), y0, dtype):
        y0 = stacked(y0)
    y0 = jax.tree.map(_trees.plain, y0)
    if not jax.tree.leaves(y0):
        raise TypeError(
            f"y0 must be a number, an array or a pytree of them, got {y0!r}"
        )
    for leaf in jax.tree.leaves(y0):
        _checks.finite("y0", leaf)
    y0 = jax.tree.map(lambda y: _trees.as_array(y, dtype), y0)
    for each, start in extreme_paths(model, y0):
        each.check(start)
    if (numbers := _trees.size(of_path(y0))) > 1 and not declares_noise(model):
        warn_of([_SHARED_NOISE.format(numbers)])
    return guarded(model), y0


def extreme_indices(tree: PyTree) -> Any:
    """The paths with the lowest and highest of each `PerPath` number in a pytree.

    What holds for these holds for most, so checks that take one path are run on them.
    """
    if not (arrays := per_path_arrays(tree)):
        return np.zeros(1, int)
    numpy = jnp if _checks.is_traced(arrays) else np
    tables = [numpy.asarray(x).reshape(len(x), -1)[:, :_MOST_COLUMNS] for x in arrays]
    ends = [numpy.stack([x.argmin(axis=0), x.argmax(axis=0)], 1) for x in tables]
    return numpy.concatenate(ends)[:_MOST_COLUMNS].ravel()


def extreme_paths(model: AbstractModel, y0: State) -> list[tuple[AbstractModel, State]]:
    """The model and start of each of those paths, or of the first if not yet known."""
    if not (arrays := per_path_arrays((model, y0))):
        return [(model, y0)]
    indices = (
        [0] if _checks.is_traced(arrays) else np.unique(extreme_indices((model, y0)))
    )
    return [of_path((model, y0), int(i)) for i in indices]


def _takes_a_list(model: AbstractModel, y0: list, dtype: np.dtype) -> bool:
    """Whether the list is the state's own structure, as the drift's value tells."""
    if all(map(np.isscalar, y0)):
        return False
    t, y = jax.tree.map(lambda _: jax.ShapeDtypeStruct((), dtype), (0, y0))
    with contextlib.suppress(Exception):  # a drift that was written for an array
        drift = jax.eval_shape(lambda t, y: model.drift(t, y, model.args), t, y)
        return jax.tree.structure(drift) == jax.tree.structure(y0)
    return False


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
