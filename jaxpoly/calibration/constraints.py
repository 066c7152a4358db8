"""Free coordinates in which every point is a valid model."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import _checks
from ..models.base import AbstractModel

_OFF_THE_BOUNDARY = 1e-2  # how far inside its range a parameter on a bound starts


class _Place(int):
    """A leaf's index, standing in for the leaf."""


class _Coordinate(eqx.Module):
    """The map x ↦ offset + unit · link(x) onto a parameter's range."""

    offset: Array
    unit: Array
    link: Callable[[Array], Array] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return self.offset + self.unit * self.link(x)


def _identity(x: Array) -> Array:
    return x


def _coordinate(
    leaf: Any, bounds: tuple[float, float] | None, least_unit: float | None
) -> tuple[Array, _Coordinate]:
    dtype, x = _checks.float_dtype(None, leaf), np.asarray(leaf, float)
    low, high = bounds or (-math.inf, math.inf)
    if math.isfinite(low) and math.isfinite(high):
        offset, unit, link = (low + high) / 2, (high - low) / 2, jnp.tanh
        x = (x - offset) / (unit or 1)
        x = np.arctanh(np.where(abs(x) < 1, x, np.sign(x) * (1 - _OFF_THE_BOUNDARY)))
    elif math.isfinite(low) or math.isfinite(high):
        offset, unit, link = *((low, 1) if math.isfinite(low) else (high, -1)), jnp.exp
        x = (x - offset) / unit
        x = np.log(np.where(x > 0, x, _OFF_THE_BOUNDARY))
    else:
        size = 1 if least_unit is None else max(abs(x).max(initial=0), least_unit)
        offset, unit, link = 0, size or 1, _identity
        x = x / unit
    x, offset, unit = (jnp.asarray(np.asarray(v, dtype)) for v in (x, offset, unit))
    return x, _Coordinate(offset, unit, link)


class Constraints(eqx.Module):
    """Maps a list of free arrays to a valid pytree. Make it with `unconstrain`."""

    coordinates: dict[int, _Coordinate]
    held: dict[int, Any]
    structure: Any = eqx.field(static=True)

    def __call__(self, free: list[Array]) -> PyTree:
        pairs = zip(sorted(self.coordinates), free, strict=True)
        leaves = self.held | {i: self.coordinates[i](x) for i, x in pairs}
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))

    def moves(self, where: Callable[[PyTree], Any]) -> np.ndarray:
        """For each free array, whether it is one of the leaves that `where` picks."""
        picked = _places(where(_numbered(self.structure)))
        return np.array([place in picked for place in sorted(self.coordinates)])


def unconstrain(
    model: PyTree,
    positive: Callable[[PyTree], Any] | None = None,
    *,
    integers: Collection[int] = (),
    shrink: bool = False,
    sized: tuple[Callable[[PyTree], Any], float] | None = None,
) -> tuple[list[Array], Constraints]:
    """A pytree's parameters as free coordinates, and the map that rebuilds it.

    The parameters are its floats and the leaves whose indices are in `integers`, less
    any model's `constants`. One that `positive` picks, or that a model bounds on one
    side, goes by its logarithm, and one bounded on both sides by artanh. One that a
    model lists as unbounded goes in units of its own size. So does one that the
    function in `sized` picks, with the number in `sized` as the least unit, and with
    `shrink`, any other that is larger than 1.
    """
    leaves, structure = jax.tree.flatten(model)
    places = _numbered(structure)
    bounds, constants = {}, set()
    for each in _models(places):
        constants |= _places([getattr(each, name, None) for name in each.constants])
        for name, (low, high) in each.bounds.items():
            for place in _places(getattr(each, name)):
                _checks.between(name, leaves[place], low, high)
                bounds[place] = low, high
    for place in _places(positive(places) if positive else None):
        low, high = bounds.get(place, (-math.inf, math.inf))
        if low < 0:
            _checks.positive("A parameter that must stay positive", leaves[place])
        bounds[place] = max(low, 0), high
    least = dict.fromkeys(range(len(leaves)), 1.0) if shrink else {}
    least |= dict.fromkeys(bounds, 0.0)
    least |= dict.fromkeys(_places(sized[0](places)), sized[1]) if sized else {}

    free, coordinates, held = [], {}, {}
    for place, leaf in enumerate(leaves):
        real = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        if place in constants or not (real or place in integers):
            held[place] = leaf
        elif jnp.iscomplexobj(leaf):
            raise TypeError("Parameters must be real: hold a complex one as two parts")
        else:
            limits, unit = bounds.get(place), least.get(place)
            x, coordinates[place] = _coordinate(leaf, limits, unit)
            free.append(x)
    if not free:
        raise ValueError(
            "model holds no floats to calibrate: put an SDE's parameters in its args"
        )
    return free, Constraints(coordinates, held, structure)


def _numbered(structure: Any) -> PyTree:
    return structure.unflatten(map(_Place, range(structure.num_leaves)))


def _places(tree: PyTree) -> set[int]:
    return {int(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, _Place)}


def _models(tree: PyTree) -> Iterator[AbstractModel]:
    """Every model in a pytree, and every model that those hold."""

    def is_model(node: Any) -> bool:
        return isinstance(node, AbstractModel)

    for model in filter(is_model, jax.tree.leaves(tree, is_leaf=is_model)):
        yield model
        yield from _models(eqx.tree_flatten_one_level(model)[0])
