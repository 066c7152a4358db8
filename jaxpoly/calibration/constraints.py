"""Free coordinates in which every point is a valid model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import _checks
from ..models.igbm import IGBM

_OFF_THE_BOUNDARY = 1e-2  # where an IGBM's a or σ starts if it is given as zero


def _is_igbm(node: Any) -> bool:
    return isinstance(node, IGBM)


def unconstrain(
    model: PyTree, positive: Callable[[PyTree], Any] | None
) -> tuple[list[Array], Callable[[list[Array]], PyTree]]:
    """The model's floats as free coordinates, and the map that rebuilds it from them.

    An IGBM's a and σ, and the leaves that `positive` picks, go by their logarithms.
    Its b goes in units of its starting size, so that the search is free of units.
    """
    leaves, structure = jax.tree.flatten(model)
    places = structure.unflatten(range(len(leaves)))
    igbms = list(filter(_is_igbm, jax.tree.leaves(places, is_leaf=_is_igbm)))
    picked = set(jax.tree.leaves(positive(places))) if positive else set()
    rates = {place for igbm in igbms for place in (igbm.a, igbm.sigma)}
    levels = {igbm.b for igbm in igbms}

    def coordinate(place: int, leaf: Any) -> tuple[Array, Callable[[Array], Array]]:
        x = jnp.asarray(leaf, _checks.float_dtype(None, leaf))
        if place in rates:
            x = jnp.where(x == 0, _OFF_THE_BOUNDARY, x)
        if place in rates or place in picked:
            _checks.positive("A parameter that must stay positive", x)
            return jnp.log(x), jnp.exp
        unit = float(np.max(np.abs(x)) or 1) if place in levels else 1
        return x / unit, lambda free: free * unit

    coordinates = {
        place: coordinate(place, leaf)
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, float) or eqx.is_inexact_array(leaf)
    }
    if not coordinates:
        raise ValueError(
            "model holds no floats to calibrate: put an SDE's parameters in its args"
        )

    def rebuild(free: list[Array]) -> PyTree:
        merged = dict(enumerate(leaves))
        for (place, (_, back)), x in zip(coordinates.items(), free, strict=True):
            merged[place] = back(x)
        return structure.unflatten(merged.values())

    return [x for x, _ in coordinates.values()], rebuild
