"""A model and its start value, checked and in the dtype of the solve."""

import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .. import _checks, _trees
from .._printing import Printed
from ..models.base import AbstractModel
from ..models.edges import guarded
from ..solvers.commuting import NOISE_KINDS
from ..solvers.fields import CALCULI, State


class PerPath(Printed):
    """A start value for each path, along the leading axis of `y0s`.

    Each path has its own noise. With `jax.vmap` over `y0`, all would share one.

    >>> model, key = jp.IGBM(a=0.1, b=0.04, sigma=0.6), jax.random.key(0)
    >>> y0s = jp.PerPath(jnp.linspace(0.01, 0.1, 8))
    >>> jp.simulate(model, y0s, 1, key=key, paths=8, steps=4).ys.shape
    (8, 1)
    """

    y0s: PyTree

    def __init__(self, y0s: Any) -> None:
        y0s = _trees.plain(y0s)
        self.y0s = _stacked(y0s) if _is_list_of_numbers(y0s) else _plain(y0s)
        lengths = {np.shape(y)[:1] for y in jax.tree.leaves(self.y0s)}
        if len(lengths) != 1 or () in lengths:
            raise ValueError(
                "PerPath needs arrays that all have the paths along their first axis, "
                f"got {eqx.tree_pformat(self.y0s)}"
            )

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.y0s)[0])


def first_start(y0: State | PerPath) -> State:
    """The start of path 0."""
    if not isinstance(y0, PerPath):
        return y0
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda y: y[0], y0.y0s)


def working_dtype(
    dtype: DTypeLike | None, model: AbstractModel, *rest: Any
) -> np.dtype:
    """`dtype`, or that of the model's parameters and the other inputs."""
    if not isinstance(model, AbstractModel):
        raise TypeError(
            "model must be one such as jaxpoly.IGBM or jaxpoly.SDE, or a subclass of "
            f"jaxpoly.AbstractModel, got {model!r}"
        )
    held = {k: v for k, v in vars(model).items() if k not in model.constants}
    return _checks.float_dtype(dtype, held, *rest)


def checked_start(
    model: AbstractModel, y0: Any, dtype: np.dtype
) -> tuple[AbstractModel, State | PerPath]:
    """The model and the start value, checked and in `dtype`."""
    _checks.choice("The model's calculus", model.calculus, CALCULI)
    _checks.choice("The model's noise", model.noise, NOISE_KINDS)
    model = _trees.cast(model, dtype)
    if _is_list_of_numbers(y0) and not _takes_a_list(model, y0, dtype):
        y0 = _stacked(y0)
    y0 = _plain(y0)
    if not jax.tree.leaves(y0):
        raise TypeError(
            f"y0 must be a number, an array or a pytree of them, got {y0!r}"
        )
    for leaf in jax.tree.leaves(y0):
        _checks.finite("y0", leaf)
    y0 = jax.tree.map(lambda y: _trees.as_array(y, dtype), y0)
    for start in _extremes(y0) if isinstance(y0, PerPath) else [y0]:
        model.check(start)
    return guarded(model), y0


def _extremes(starts: PerPath) -> list[State]:
    """The starts that hold the lowest and highest value of some component."""
    if _checks.is_traced(starts):
        return [first_start(starts)]
    y0s = jax.tree.map(np.asarray, starts.y0s)
    table = np.hstack([y.reshape(len(y), -1) for y in jax.tree.leaves(y0s)])
    rows = np.union1d(table.argmin(axis=0), table.argmax(axis=0))
    return [jax.tree.map(lambda y, i=i: np.asarray(y[i]), y0s) for i in rows]


def _plain(tree: PyTree) -> PyTree:
    return jax.tree.map(_trees.plain, tree)


def _is_list_of_numbers(value: Any) -> bool:
    """Whether it is a list, perhaps of lists, that could be read as an array."""

    def is_number(x: Any) -> bool:
        return np.isscalar(x) or getattr(x, "ndim", None) == 0

    return isinstance(value, list) and all(
        is_number(x) or _is_list_of_numbers(x) for x in value
    )


def _stacked(numbers: list) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return (jnp if _checks.is_traced(numbers) else np).asarray(numbers)


def _takes_a_list(model: AbstractModel, y0: list, dtype: np.dtype) -> bool:
    """Whether the list is the state's own structure, as the drift's value tells."""
    if all(map(np.isscalar, y0)):
        return False
    t, y = jax.tree.map(lambda _: jax.ShapeDtypeStruct((), dtype), (0, y0))
    with contextlib.suppress(Exception):  # a drift that was written for an array
        drift = jax.eval_shape(lambda t, y: model.drift(t, y, model.args), t, y)
        return jax.tree.structure(drift) == jax.tree.structure(y0)
    return False
