"""A pytree's parameters as one unconstrained vector, in which every point is valid."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .. import _checks
from .._compiler import reads
from ..models.base import AbstractModel, are_parameters

Vector = Float[Array, " parameters"]
Picker = Callable[[PyTree], Any]  # picks leaves, as `where` does in `equinox.tree_at`

_OFF_THE_BOUND = 1e-2  # how far inside its range a parameter on a bound starts


class Links(eqx.Module):
    """The link functions that take each coordinate x to offset + unit · link(x).

    Attributes:
        bounds: How many the parameter has. The link is x for 0, eˣ for 1, tanh x for 2.
        scale: A typical size of x.
    """

    bounds: Int[np.ndarray, " parameters"]
    offset: Vector
    unit: Vector
    scale: Vector

    @jax.jit
    def __call__(self, x: Vector) -> Vector:
        exp = jnp.exp(jnp.where(self.bounds == 1, x, 0))
        return self.offset + self.unit * self._either(x, exp, jnp.tanh(x))

    def size(self, x: Vector) -> Vector:
        """The step that counts as changing each parameter by all of its own size."""
        return self._either(jnp.maximum(self.scale, abs(x)), 1, 1)

    def bend(self, x: Vector) -> Vector:
        """link″ / link′, whose sign is the direction away from the nearest bound."""
        return self._either(0, 1, -2 * jnp.tanh(x))

    def _either(self, none: Any, one: Any, two: Any) -> Vector:
        return jnp.where(self.bounds == 0, none, jnp.where(self.bounds == 1, one, two))


class Coordinates(eqx.Module):
    """Builds the pytree at a point. Make it with `unconstrain`.

    Attributes:
        held: The pytree, with 0 in place of each parameter.
        slots: The index among its leaves, the shape and the dtype of each parameter.
    """

    links: Links
    held: PyTree
    slots: tuple[tuple[int, tuple[int, ...], np.dtype], ...] = eqx.field(static=True)

    def __call__(self, x: Vector) -> PyTree:
        return self._filled(self.held, self.links(x))

    def split(self, vector: Vector) -> list[Array]:
        """A vector as one array for each parameter."""
        return _split(vector, self.slots)

    def shaped(self, vector: Vector) -> PyTree:
        """A vector in the shape of the pytree, with 0 for each array that is held."""
        zeros = jax.tree.map(lambda x: 0.0 if eqx.is_array_like(x) else x, self.held)
        return self._filled(zeros, vector)

    def names(self) -> list[str]:
        """Each coordinate as one would reach it from the pytree: "[0].sigma"."""
        paths = [path for path, _ in jax.tree.leaves_with_path(self.held)]
        return [
            jax.tree_util.keystr(paths[i]) + (str(list(index)) if index else "")
            for i, shape, _ in self.slots
            for index in np.ndindex(shape)
        ]

    def _filled(self, tree: PyTree, vector: Vector) -> PyTree:
        leaves, structure = jax.tree.flatten(tree)
        for (i, *_), value in zip(self.slots, self.split(vector), strict=True):
            leaves[i] = value
        return structure.unflatten(leaves)


def unconstrain(
    tree: PyTree,
    positive: Picker | None = None,
    held: Picker | None = None,
    used_by: Callable[[PyTree], Any] | None = None,
) -> tuple[Vector, Coordinates]:
    """A pytree as a point, and coordinates that keep it within its models' `bounds`.

    `positive` picks more parameters to keep above zero, and `held` some to leave alone.
    An integer is a parameter only if the function `used_by` takes a float in its place.
    """
    leaves, structure = jax.tree.flatten(tree)
    numbered = structure.unflatten(map(_Place, range(len(leaves))))
    fixed, ranges = _places(held and held(numbered)), {}
    places = [i for i in _parameters(tree, used_by) if i not in fixed]
    for model in _models(numbered):
        for name, (low, high) in model.bounds.items():
            for i in _places(getattr(model, name)):
                _checks.between(name, leaves[i], low, high)
                ranges[i] = low, high
    for i in _places(positive and positive(numbered)):
        low, high = ranges.get(i, (-math.inf, math.inf))
        if low < 0:
            _checks.positive("A parameter that must stay positive", leaves[i])
        ranges[i] = max(low, 0), high

    x, *maps = _inverse([leaves[i] for i in places], tuple(map(ranges.get, places)))
    counts = [np.isfinite(ranges.get(i, ())).sum() for i in places]
    links = Links(np.repeat(counts, [np.size(leaves[i]) for i in places]), *maps)
    slots = tuple(
        (i, np.shape(leaves[i]), _checks.float_dtype(None, leaves[i])) for i in places
    )
    rest = [0 if i in places else leaf for i, leaf in enumerate(leaves)]
    return x, Coordinates(links, structure.unflatten(rest), slots)


@jax.jit(static_argnums=1)
def _split(vector: Vector, slots: tuple) -> list[Array]:
    ends = np.cumsum([math.prod(shape) for _, shape, _ in slots])
    pieces = zip(jnp.split(vector, ends[:-1]), slots, strict=True)
    return [x.reshape(shape).astype(dtype) for x, (_, shape, dtype) in pieces]


@jax.jit(static_argnums=1)
def _inverse(leaves: list, ranges: tuple) -> tuple[Vector, ...]:
    """The point that `Links` takes to these parameters, and its last three fields."""

    def one(leaf: Any, bounds: tuple | None) -> tuple[Vector, ...]:
        value, scale = jnp.asarray(leaf, float).ravel(), 1.0
        low, high = bounds or (-math.inf, math.inf)
        count = math.isfinite(low) + math.isfinite(high)
        if count == 2:
            offset, unit = (low + high) / 2, (high - low) / 2
            x = (value - offset) / (unit or 1)
            inside = jnp.sign(x) * (1 - _OFF_THE_BOUND)
            x = jnp.arctanh(jnp.where(abs(x) < 1, x, inside))
        elif count == 1:
            offset, unit = (low, 1.0) if math.isfinite(low) else (high, -1.0)
            x = (value - offset) / unit
            x = jnp.log(jnp.where(x > 0, x, _OFF_THE_BOUND))
        else:
            size = jax.lax.stop_gradient(abs(value).max(initial=0))
            size = jnp.where(size > 0, size, 1)
            # A learning rate is in the user's units, unless a model lists the leaf.
            offset, unit, scale = (0.0, size, 1.0) if bounds else (0.0, 1.0, size)
            x = value / unit
        return x, *(jnp.full_like(x, each) for each in (offset, unit, scale))

    pieces = map(one, leaves, ranges)
    return jax.tree.map(lambda *each: jnp.concatenate(each), *pieces)


def _parameters(tree: PyTree, used_by: Callable[[PyTree], Any] | None) -> list[int]:
    """The indices of the leaves to fit. A start may have been written as an integer."""
    leaves, structure = jax.tree.flatten(tree)
    dtype = _checks.float_dtype(None, tree)

    def is_integer(leaf: Any) -> bool:
        is_array = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, np.signedinteger)
        return is_array or type(leaf) is int

    def read_as_reals(places: list[int]) -> list[int]:
        if used_by is None or not places:
            return []

        def traced(*values: Any) -> Any:
            merged = dict(enumerate(leaves)) | dict(zip(places, values, strict=True))
            return used_by and used_by(structure.unflatten(merged.values()))

        reals = [np.zeros(np.shape(leaves[i]), dtype) for i in places]
        try:
            return np.compress(reads(traced, *reals), places).tolist()
        except Exception:  # one is a count, a shape or an index: bisect to find it
            half = len(places) // 2
            halves = (places[:half], places[half:]) if half else ()
            return [i for part in halves for i in read_as_reals(part)]

    flags = are_parameters(jax.tree.map(lambda x: 0 if is_integer(x) else x, tree))
    places = np.flatnonzero(flags).tolist()
    integers = [i for i in places if is_integer(leaves[i])]
    places = sorted({*places} - {*integers} | {*read_as_reals(integers)})
    if any(jnp.iscomplexobj(leaves[i]) for i in places):
        raise TypeError("Parameters must be real: hold a complex one as two parts")
    if not places:
        raise ValueError(
            "model holds no floats to calibrate: put an SDE's parameters in its args"
        )
    return places


class _Place(int):
    """A leaf's index, standing in for the leaf."""


def _places(tree: PyTree) -> set[int]:
    return {int(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, _Place)}


def _models(tree: PyTree) -> Iterator[AbstractModel]:
    """Every model in a pytree, and every model that those hold."""

    def is_model(node: Any) -> bool:
        return isinstance(node, AbstractModel)

    for model in filter(is_model, jax.tree.leaves(tree, is_leaf=is_model)):
        yield model
        yield from _models(eqx.tree_flatten_one_level(model)[0])
