"""The numbers in a user's model that `fit` may change, each with a name."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import SequenceKey, keystr

from ... import _checks
from ...models.base import AbstractModel
from ...models.sde import SDE


class Leaves:
    """An `SDE`'s `args`, or another model's attributes, as one vector.

    Names are as one would write them: "a", "rates.long", "weights[2]", "args[0]".
    """

    def __init__(self, model: AbstractModel) -> None:
        pairs, self._structure = jax.tree.flatten_with_path(model)
        self._leaves = [leaf for _, leaf in pairs]
        self._labels: dict[int, str] = {}
        for i, (path, leaf) in enumerate(pairs):
            field, is_sde = keystr(path[:1], simple=True), isinstance(model, SDE)
            wanted = field == "args" if is_sde else field not in model.constants
            if wanted and (eqx.is_inexact_array(leaf) or type(leaf) in (int, float)):
                self._labels[i] = _label(path[is_sde:])
        self.values: dict[str, float] = {}
        for i, label in self._labels.items():
            self.values |= _elements(label, np.asarray(self._leaves[i], float))

    def spelled_out(self, fixed: Mapping[str, Any]) -> dict[str, float]:
        """`fixed` by element, where it may also name a whole array."""
        shapes = {label: np.shape(self._leaves[i]) for i, label in self._labels.items()}
        shapes = dict.fromkeys(self.values, ()) | shapes
        elements = {}
        for name, value in fixed.items():
            _checks.choice("A key of fixed", name, shapes)
            _checks.finite(f"fixed {name}", value)
            if np.shape(value) not in ((), shapes[name]):
                raise ValueError(
                    f"fixed {name} must have shape {shapes[name]}, "
                    f"got {np.shape(value)}"
                )
            elements |= _elements(name, np.broadcast_to(value, shapes[name]))
        return elements

    def replaced(self, values: Mapping[str, Any], make: Any) -> Any:
        """The model, with each parameter as `make(its elements' values, old leaf)`."""
        leaves = list(self._leaves)
        for i, label in self._labels.items():
            names = _elements(label, np.zeros(np.shape(leaves[i])))
            leaves[i] = make([values[name] for name in names], leaves[i])
        return self._structure.unflatten(leaves)


def _label(path: tuple) -> str:
    text = "".join(
        str(key) if isinstance(key, SequenceKey) else "." + keystr((key,), simple=True)
        for key in path
    )
    return text[1:] if text.startswith(".") else f"args{text}"


def _elements(label: str, array: np.ndarray) -> dict[str, float]:
    return {
        label + (str(list(index)) if index else ""): float(value)
        for index, value in np.ndenumerate(array)
    }
